"""The EM loop, for many starts at once, accelerated without ever going downhill.

Each step goes beyond EM's own point: further along the EM step, and with momentum along the path
of the EM points, as in Nesterov's method. That costs no extra E-step. A step that ends lower is
taken back, and the run gathers momentum anew from a plain step.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from panelmix.likelihood.e_step import Totals
from panelmix.likelihood.objective import FLOOR, Objective

# The steps of one iteration, as multiples of EM's. The plain one settles what the others overshoot.
_STRETCHES = (2.0, 2.0, 1.0)
# The momentum is a half after so many steps uphill, and grows toward one.
_HALF_MOMENTUM = 1.5
# No log parameter goes further than this beyond EM's point, lest a rate be written off too early.
_LONGEST_LEAP = 0.6
# For the same reason a rough climb starts with this floor, which each iteration multiplies by this.
_FIRST_FLOOR, _SINKING = 1.0, 0.75


@dataclass(eq=False)
class Run:
    """One start's path uphill."""

    origin: str
    theta: np.ndarray
    trace: list[float] = field(default_factory=list)
    converged: bool = False
    # Whether it has been taken as far as the search takes its leaders.
    finished: bool = False
    # Once converged, the most that any step was seen to promise or gain.
    slack: float = np.inf
    # What its last EM iteration gained, and where EM left it.
    gain: float = np.inf
    place: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def value(self) -> float:
        return self.trace[-1]

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1


def _places(totals: Totals) -> np.ndarray:
    """Where runs stand, whatever the order of their regimes: roots of their expected counts."""
    first = totals.observed[..., : totals.time.shape[-1]]
    order = np.argsort(first.sum(axis=-1), axis=1)
    counts = np.concatenate([totals.jumps, first], axis=-1)[np.arange(len(order))[:, None], order]
    return np.sqrt(np.fmax(counts, 0)).reshape(len(counts), -1)


class EM:
    """Runs that climb together, as rows of the same products; if `rough`, on the data's sketch.

    A run that has climbed before has its height measured again.
    """

    def __init__(self, objective: Objective, runs: list[Run], rough: bool = False) -> None:
        self.objective, self.runs, self.rough = objective, runs, rough
        self._floor = _FIRST_FLOOR if rough else FLOOR
        self.theta = objective.project(np.array([run.theta for run in runs]), self._floor)
        self.totals = objective.e_step(self.theta, rough)
        self.value = objective.value(self.theta, self.totals)
        self._last, self._uphill, self._stride = self.theta, np.zeros(len(runs)), np.ones(len(runs))
        for run, theta, value in zip(runs, self.theta, self.value.tolist()):
            run.theta, run.gain = theta, np.inf
            run.trace = [min(height, value) for height in run.trace[:-1]] + [value]

    def keep(self, runs: Iterable[Run]) -> None:
        """Go on with none but these."""
        wanted = set(runs)
        kept = np.array([k for k, run in enumerate(self.runs) if run in wanted], np.intp)
        if len(kept) < len(self.runs):
            self.runs, self.totals = [self.runs[k] for k in kept], self.totals[kept]
            self.theta, self.value, self._last = (
                self.theta[kept],
                self.value[kept],
                self._last[kept],
            )
            self._uphill, self._stride = self._uphill[kept], self._stride[kept]

    def _step(self, stretch: float) -> None:
        objective, uphill = self.objective, self._uphill[:, None]
        plain = objective.bounded(
            objective.m_step(self.theta, self.totals, self._stride), self._floor
        )
        leap = uphill / (uphill + _HALF_MOMENTUM) * (plain - self._last)
        if stretch > 1:
            leap += (stretch - 1) * (uphill > 0) * (plain - self.theta)
        # The objective does not need a normalised vector, and a rough climb hands on none.
        within = objective.bounded if self.rough else objective.project
        theta = within(plain + leap.clip(-_LONGEST_LEAP, _LONGEST_LEAP), self._floor)
        totals = objective.e_step(theta, self.rough)
        value = objective.value(theta, totals)
        lower = value < self.value
        if len(back := lower.nonzero()[0]):
            theta[back], value[back] = self.theta[back], self.value[back]
            totals.restore(back, self.totals)
        # Of a plain step, only the part in the effects can overshoot.
        failed = lower & (self._uphill == 0)
        self._stride = np.where(failed, self._stride / 4, np.minimum(1.2 * self._stride, 1))
        self._last, self._uphill = plain, np.where(lower, 0, self._uphill + 1)
        self.theta, self.totals, self.value = theta, totals, value

    def iterate(self) -> None:
        """One accelerated iteration of every run."""
        before, self._floor = self.value, max(_SINKING * self._floor, FLOOR)
        with np.errstate(over="ignore", invalid="ignore"):
            for stretch in _STRETCHES:
                self._step(stretch)
            gains = np.where(np.isfinite(before), self.value - before, np.isfinite(self.value))
        for run, theta, value, gain in zip(
            self.runs, self.theta, self.value.tolist(), gains.tolist()
        ):
            run.theta, run.gain = theta, gain
            run.trace.append(value)

    def climb(self, iterations: int, slow: float, max_iter: int) -> None:
        """Iterate the runs, each until it gains less than `slow`, and note their places."""
        for left in range(iterations, -1, -1):
            going = [run for run in self.runs if run.gain >= slow and run.iterations < max_iter]
            if self.runs and (not left or len(going) < len(self.runs)):
                for run, place in zip(self.runs, _places(self.totals)):
                    run.place = place
            self.keep(going)
            if left and going:
                self.iterate()
