"""How to sample: on how many subjects starts are screened, and how many starts at once.

Work is counted in multiplications of one regime's E-step, as `Block.work` does.
"""

import numpy as np

from panelmix.likelihood.model import Model
from panelmix.likelihood.objective import Objective
from panelmix.likelihood.sample import MOST_DRAWN, Sample

# Up to this work a step costs less than Python's own overhead, so a subsample saves nothing.
SCREENING_WORK = 60_000
# Up to this, more rounds on all subjects take about a second; worth it if there are rivals.
AFFORDABLE_WORK = 1_000_000
# Beyond this, fitting every smaller model to all subjects would dominate the fit.
NESTING_WORK = 10_000_000
# One E-step over a round of starts, which keeps a round near a tenth of a second.
ROUND_WORK = 3_000_000

# Fewer subjects than these show maxima that the whole data lack.
FEWEST_SUBJECTS, SUBJECTS_PER_RATE = 1_000, 40
# A round needs a few starts to show rivals. One pattern of rates seldom has any; otherwise they
# grow with the parameters.
FEWEST_STARTS, STARTS_FOR_ONE_MOVER, STARTS_PER_PARAMETER, USUAL_STARTS = 6, 8, 2, (24, 64)
# A model that only starts a larger one needs a good point, not the best.
STARTS_FOR_A_GLANCE = 6
# The share by which a subsample's estimates move off zero: it may lack a move by chance.
REOPENING, SLIGHT_REOPENING = 0.02, 1e-3
# How many of the subsample's maxima go on to all subjects, if that is affordable and if not.
CONFIRMED = {True: 4, False: 2}
# How far below a larger model's maximum a glance at a smaller one may end, and still call for
# its full search, which seldom adds more than a few units.
NEAR_ENOUGH = 20


def screening_fraction(data: Sample) -> float:
    """The share of the subjects on which starts are screened. Half would save too little."""
    least = max(FEWEST_SUBJECTS, SUBJECTS_PER_RATE * len(data.spec.directions[0]))
    fraction = max(SCREENING_WORK / data.work, least / data.pooled.subjects)
    return min(fraction if fraction < 0.5 else 1.0, MOST_DRAWN / data.pooled.subjects)


def one_pattern(model: Model) -> bool:
    """Whether all who move share one pattern of rates."""
    return model.structure.moving.sum() == 1 or model.structure.name == "proportional"


def round_size(objective: Objective) -> int:
    """How many starts to screen at once: fewer for a small model, or when each is dear."""
    model = objective.model
    most = np.clip(STARTS_PER_PARAMETER * model.in_use.sum(), *USUAL_STARTS)
    if one_pattern(model):
        most = STARTS_FOR_ONE_MOVER
    return int(np.clip(ROUND_WORK / (objective.data.work * model.n_regimes), FEWEST_STARTS, most))


def shortfall(model: Model, fraction: float) -> float:
    """A generous bound on how far a subsample's estimate lies below the maximum on all subjects.

    The mean is half a unit per parameter, over the fraction. This is six times that, and 50.
    """
    return NEAR_ENOUGH if fraction == 1 else 50 + 3 * model.size / fraction
