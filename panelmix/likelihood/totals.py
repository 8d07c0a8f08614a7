"""What an E-step returns: expected counts, which add up over blocks of subjects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from panelmix.common.aliases import Selector

S = TypeVar("S", bound="Sums")


@dataclass
class Sums:
    """Arrays that add up over blocks."""

    def arrays(self) -> list[np.ndarray]:
        return list(vars(self).values())

    def __add__(self: S, other: S | int) -> S:
        if isinstance(other, int):  # the 0 that sum() starts from, or a part without subjects
            return self
        return type(self)(*(a + b for a, b in zip(self.arrays(), other.arrays())))

    __radd__ = __add__


@dataclass
class Totals(Sums):
    """What an E-step returns. Every array has the starts on its first axis.

    Attributes
    ----------
    llf : (starts,)
        Given the first states, unless they are hidden.
    jumps, exposure : (starts, regimes, moves)
        Expected jumps, and the time at risk of each, times the covariates' factor. In discrete
        time that is steps at risk, times the factor and the chance of staying. Either way the
        score of a log rate is ``jumps - rate * exposure``.
    time : (starts, regimes, states)
        In discrete time, steps.
    observed, expected : (starts, regimes, membership coefficients)
        Totals of the membership design under the posterior and the prior.
    squares : (starts, membership coefficients)
    effect_score : (starts, moves, covariates)
    effect_information : (starts, moves, 1 + covariates, 1 + covariates)
    first, reports : (starts, states) and (starts, true, seen)
        Where states are hidden, the expected true first states and reports. Otherwise empty.
    """

    llf: np.ndarray
    jumps: np.ndarray
    exposure: np.ndarray
    time: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    squares: np.ndarray
    effect_score: np.ndarray
    effect_information: np.ndarray
    first: np.ndarray
    reports: np.ndarray

    def __getitem__(self, starts: Selector) -> Totals:
        return Totals(*(array[starts] for array in self.arrays()))

    def restore(self, starts: np.ndarray, earlier: Totals) -> None:
        """Give these starts their earlier values."""
        for array, values in zip(self.arrays(), earlier.arrays()):
            if array.size:
                array[starts] = values[starts]
