"""Snapshots in which few gaps share a generator, as with a continuous covariate.

Whole transition matrices would be wasted, so each cell gets just its own chance. Cells lie on the
last axis, where NumPy's loops are long. All gaps have one piece.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from panelmix.likelihood.count_matrix import Counts, indicators
from panelmix.likelihood.gaps import ENTRY, Cells
from panelmix.likelihood.scheme import Expectation
from panelmix.likelihood.snapshots import Snapshot
from panelmix.likelihood.specification import Specification
from panelmix.process.exponentials import ExponentialRows

# From each cell's total over its chance (count, cells) to its expected jumps (moves, count, cells)
# and the shares of its gap that are spent in each state (states, count, cells), times its total.
Visits = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class CellByCell(Snapshot):
    """Gathers each cell's rates, and sums what it expects by pattern."""

    def __init__(self, spec: Specification, cells: Cells) -> None:
        super().__init__(spec, cells)
        self._by_pattern = Counts(indicators(cells.pattern, len(self.covariates)))

    @abstractmethod
    def _chances(self, doses: np.ndarray) -> tuple[np.ndarray, Visits]:
        """The chances (count, cells) under the rates times the spans, (moves, count, cells)."""

    def evaluate(self, log_rates: np.ndarray) -> tuple[np.ndarray, Expectation]:
        cells, moves = self.cells, self.spec.n_moves
        rates = np.exp(np.ascontiguousarray(log_rates.transpose(2, 0, 1)))
        chance, visits = self._chances(rates.take(cells.pattern, axis=2) * cells.span)
        terms, ratios = self._logarithms(chance)

        def expect(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            jumps, shares = visits(ratios(totals))
            both = np.concatenate([jumps, shares[: self.spec.n_states] * cells.span])
            # What follows is quickest with the patterns along memory.
            sums = np.ascontiguousarray(self._by_pattern.totals(both.reshape(-1, len(cells))))
            sums = sums.reshape(len(both), len(totals), -1).transpose(1, 2, 0)
            return sums[..., :moves], sums[..., moves:]

        return terms, expect


class OneRow(CellByCell):
    """The row of the exponential that belongs to the cell's first state."""

    def __init__(self, spec: Specification, cells: Cells) -> None:
        super().__init__(spec, cells)
        self.size = 16 * len(cells) * self._n**2
        # A dated entry's ending holds the rates of these moves.
        self._entering = (self._ending == ENTRY) & (self._target[:, None] == self._last)

    def _chances(self, doses: np.ndarray) -> tuple[np.ndarray, Visits]:
        n, source, target = self._n, self.spec.source, self._target
        shape = doses.shape[1:]
        generators = np.zeros((n, n, *shape), doses.dtype)
        generators[source, target] = doses
        generators[range(n), range(n)] = -generators.sum(axis=1)
        entries = doses * (self._entering / self.cells.span)[:, None]
        endings = np.zeros((n, *shape), doses.dtype)
        endings[self.spec.leavable] = np.add.reduceat(entries, self.spec.row_starts)
        endings += (self._end_states().T * (self._ending != ENTRY))[:, None]
        first = np.tile(self.cells.first, shape[0])
        rows = ExponentialRows(generators.reshape(n, n, -1), first, self._reach)
        final = rows.value.reshape(n, *shape)

        def visits(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gradient = rows.gradient((ratio * endings).reshape(n, -1)).reshape(generators.shape)
            jumps = doses * gradient[source, target] + entries * ratio * final[source]
            return jumps, gradient[range(n), range(n)]

        return (final * endings).sum(axis=0), visits


class TwoStates(CellByCell):
    """Two states, a move each way and no dated entries, for which there is a closed form.

    Events come at the two rates' sum, and after each the state is drawn afresh from the long-run
    shares. Split a gap at a random time: what is expected then depends on whether events fell on
    neither side, on one or on both.
    """

    def __init__(self, spec: Specification, cells: Cells) -> None:
        super().__init__(spec, cells)
        self.size = 10 * len(cells)
        self._leaves, self._arrives = cells.first == 0, cells.last == 0
        self._stays = (cells.first == cells.last).astype(float)

    def _chances(self, doses: np.ndarray) -> tuple[np.ndarray, Visits]:
        events = doses[0] + doses[1] + 1e-300
        shares = doses[::-1] / events
        neither, some = np.exp(-events), -np.expm1(-events)
        last = np.where(self._arrives, shares[0], shares[1])

        def visits(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            one = some / events - neither
            both = some - 2 * one
            if (rare := events.real < 1e-2).any():
                z = events[rare]
                one[rare] = z * np.polyval([-1 / 840, 1 / 144, -1 / 30, 1 / 8, -1 / 3, 1 / 2], z)
                both[rare] = z**2 * np.polyval([1 / 1008, -1 / 180, 1 / 40, -1 / 12, 1 / 6], z)
            starts = np.array([self._leaves, ~self._leaves])[:, None]
            ends = np.array([self._arrives, ~self._arrives])[:, None]
            # The chance of being in a state at the split, with and without events after it.
            then_some = (starts * one + shares * both) * (last * ratio)
            then_none = (starts * neither + shares * one) * ratio
            return doses * (then_some + then_none * ~ends), then_some + then_none * ends

        return neither * self._stays + some * last, visits
