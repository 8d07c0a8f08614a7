"""Where the rounds after the first start: near the leaders, at random, or by swapping regimes."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from panelmix.search.multistart import Multistart, Start
from panelmix.search.random_starts import RandomStarts
from panelmix.search.screening import one_pattern

# The share of a large round that starts near the leaders; the rest is random.
_NEAR_SHARE = 0.65
# Smaller rounds than this would seldom come upon the right swap, so this many are tried in turn.
_SWAPS = 24
# That is done again once the record has risen by this much.
_NEW_RECORD = 1.0


def later_starts(
    runs: Multistart, starts: RandomStarts, size: int, counts: Iterable[int]
) -> Iterator[list[Start]]:
    """For each of `counts`, about that many starts, given the runs so far.

    Where rounds are small, each is of one kind. Among starts near the top, the few random ones
    would be dropped before they could show what they are worth.
    """
    model, turns = runs.objective.model, itertools.count()

    def near(count: int) -> list[Start]:
        """Half of them near the best, and the others near each leader in turn."""
        leaders = np.array([run.theta for run in runs.leaders()])
        chosen = [next(turns) % len(leaders) if k % 2 else 0 for k in range(count)]
        return [("near the best", points) for points in starts.near(leaders[chosen])]

    swapped, at_random = -np.inf, itertools.cycle([False, True])
    for k, count in enumerate(counts):
        if size >= _SWAPS or one_pattern(model):
            n_near = round(_NEAR_SHARE * count)
            yield [*near(n_near), ("random", starts.random(count - n_near))]
        elif k and runs.best.value > swapped + _NEW_RECORD:
            swapped = runs.best.value
            yield [("near the best", starts.swaps(runs.best.theta, _SWAPS))]
        elif not k or next(at_random):
            yield [("random", starts.random(2 * count))]
        else:
            yield near(count)
