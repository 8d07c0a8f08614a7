"""The interface of an observation scheme: which counts sum a subject up, and what each is worth."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd

from panelmix.histories.event_history import Histories
from panelmix.likelihood.specification import Specification

# From cell totals (count, cells) to expected jumps (count, patterns, moves) and times
# (count, patterns, states).
Expectation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Scheme(ABC):
    """In every regime, a subject's log-likelihood is its counts times the cells' terms.

    Attributes
    ----------
    covariates : (patterns, columns)
        The distinct scaled rate covariates and periods. Without any there is one empty pattern.
    size : int
        About how many numbers one regime's evaluation works through.
    """

    spec: Specification
    covariates: np.ndarray
    n_cells: int
    size: int

    @abstractmethod
    def evaluate(self, log_rates: np.ndarray) -> tuple[np.ndarray, Expectation]:
        """The terms (count, cells) for log rates (count, patterns, moves), and their E-step."""

    @abstractmethod
    def derivatives(
        self, log_rates: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives along the specification's directions, for each regime.

        Returns
        -------
        slopes : (regimes, cells, directions)
            Of the terms.
        information : (regimes, directions, directions)
            Minus the second derivatives of ``totals @ terms``.
        """

    def hazards(self, totals: np.ndarray) -> np.ndarray:
        """From totals (cells,), the crude exit rate of each cell that is a time; otherwise NaN."""
        return np.full(self.n_cells, np.nan)

    def at_risk(self, log_rates: np.ndarray, time: np.ndarray) -> np.ndarray:
        """For each move, what its rate multiplies in the score: (..., patterns, moves)."""
        if self.spec.step is not None:
            time = time / (1 + self.spec.state_sums(np.exp(log_rates)))
        return time[..., self.spec.source]

    def direction_values(self) -> np.ndarray:
        """How far each direction shifts its move's log rate: (patterns, directions)."""
        ones = np.ones((len(self.covariates), 1))
        return np.hstack([ones, self.covariates])[:, self.spec.directions[1]]


class Joined(Scheme):
    """Cells shared out among schemes, each of which works only on the patterns that it needs."""

    def __init__(
        self,
        spec: Specification,
        covariates: np.ndarray,
        parts: list[tuple[Scheme, np.ndarray, np.ndarray]],
    ) -> None:
        """Each part is a scheme, and the positions of its cells and of its patterns."""
        self.spec, self.covariates, self._parts = spec, covariates, parts
        self.n_cells = sum(scheme.n_cells for scheme, _, _ in parts)
        self.size = sum(scheme.size for scheme, _, _ in parts)

    def evaluate(self, log_rates: np.ndarray) -> tuple[np.ndarray, Expectation]:
        terms, expectations = np.empty((len(log_rates), self.n_cells)), []
        for scheme, cells, patterns in self._parts:
            terms[:, cells], expectation = scheme.evaluate(log_rates[:, patterns])
            expectations.append(expectation)

        def expect(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            jumps = np.zeros_like(log_rates)
            time = np.zeros((*jumps.shape[:2], self.spec.n_states))
            for (_, cells, patterns), expectation in zip(self._parts, expectations):
                found = expectation(totals[:, cells])
                jumps[:, patterns] += found[0]
                time[:, patterns] += found[1]
            return jumps, time

        return terms, expect

    def derivatives(
        self, log_rates: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        regimes, directions = len(log_rates), len(self.spec.directions[0])
        slopes = np.empty((regimes, self.n_cells, directions))
        information = np.zeros((regimes, directions, directions))
        for scheme, cells, patterns in self._parts:
            slopes[:, cells], own = scheme.derivatives(log_rates[:, patterns], totals[:, cells])
            information += own
        return slopes, information


class Adder:
    """Adds values into the positions `index`, which may repeat, along axis 1."""

    def __init__(self, index: np.ndarray) -> None:
        order = np.argsort(index, kind="stable")
        self._places, self._starts = np.unique(index[order], return_index=True)
        self._order = slice(None) if (np.diff(index) >= 0).all() else order

    def add(self, target: np.ndarray, values: np.ndarray) -> np.ndarray:
        values = values[:, self._order]
        if len(self._starts) < values.shape[1]:
            values = np.add.reduceat(values, self._starts, axis=1)
        target[:, self._places] += values
        return target


def one_of_each(codes: np.ndarray) -> np.ndarray:
    """For each code from 0 up, a position at which it stands."""
    one = np.empty(codes.max(initial=-1) + 1, np.intp)
    one[codes] = np.arange(len(codes))
    return one


def code(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique(keys, return_inverse=True)`` for keys below `size`, but quicker."""
    if size > 4 * len(keys) + 1000:
        codes, distinct = pd.factorize(keys, sort=True)
        return distinct, codes
    seen = np.zeros(size, bool)
    seen[keys] = True
    return np.flatnonzero(seen), (np.cumsum(seen, dtype=np.int32) - 1).take(keys)


def with_patterns(
    histories: Histories, spec: Specification
) -> tuple[Histories, np.ndarray | None, np.ndarray]:
    """Histories split at the periods, each row's pattern (or None), and their covariates."""
    if not spec.acts.size:
        return histories, None, np.empty((1, 0))
    histories = histories.split_at(spec.cuts)
    raw = np.empty((1, 0)) if histories.patterns is None else histories.patterns
    periods = len(spec.cuts) + 1
    # A step that starts at a cut, but for rounding, starts after it.
    period = np.searchsorted(spec.cuts - 1e-6 * (spec.step or 0), histories.time, side="right")
    keys, pattern = code(histories.row_patterns() * periods + period, len(raw) * periods)
    covariates = spec.rate_covariates(raw[keys // periods], keys % periods)
    return histories, pattern.astype(np.intp), covariates
