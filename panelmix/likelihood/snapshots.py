"""Snapshots. A cell is a gap between two rows, with the states at both ends.

Where entries are dated, none happened within a gap. A marked state that can be left therefore
gets a copy that cannot, and the moves into it lead there instead.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from panelmix.histories.event_history import offsets_of, ranges
from panelmix.likelihood.gaps import ENTRY, SIGHTING, SURVIVAL, Cells
from panelmix.likelihood.scheme import Adder, Expectation, Joined, Scheme, code
from panelmix.likelihood.specification import ZERO, Specification
from panelmix.likelihood.spectral import Spectrum
from panelmix.process.exponentials import CHUNK, STEP, Exponentials, Multiples, generators_from

# From weights on the entries of transition matrices to the derivative by their generators.
Gradient = Callable[[np.ndarray], np.ndarray]

# An eigendecomposition, with all that follows it, costs at least this many multiplications.
_SPECTRAL_WORK = 60_000
# Its derivatives stand if they agree with a complex step this well, when each rate is measured by
# the root of its expected jumps and a few more.
_AGREEMENT, _FEW = 1e-6, 1e-6


class Snapshot(Scheme):
    """A cell is worth the log of its chance: a state, times transition matrices, times an ending.

    The ending is a unit vector for a sighting, the rates into the state for a dated entry, and
    ones wherever no entry has happened for survival.
    """

    def __init__(self, spec: Specification, cells: Cells) -> None:
        self.spec, self.covariates, self.cells = spec, cells.covariates, cells
        self.n_cells = len(cells)
        copied = np.intersect1d(np.flatnonzero(spec.exact_entry), spec.leavable)
        self._n = n = spec.n_states + len(copied)
        entered = np.arange(spec.n_states)
        entered[copied] = np.arange(spec.n_states, n)
        self._target = entered[spec.target]
        self._alive = np.ones(n)
        self._alive[entered[spec.exact_entry]] = 0
        # Nothing more happens to a subject in a marked state that is never left.
        over = (self._alive[cells.first] == 0) & (cells.first == cells.last)
        self._ending = np.where(over, SIGHTING, cells.ending)
        # A marked state is entered only at a date.
        self._can_happen = (cells.ending != SIGHTING) | (self._alive[cells.last] > 0) | over
        self._last = np.where(self._ending == ENTRY, entered[cells.last], cells.last)
        self._last_pattern = cells.pattern[cells.offsets[1:] - 1]
        self._reach = int(spec.distances[np.isfinite(spec.distances)].max())

        slot = self._lay_out(cells.pattern, self._piece_spans())
        lengths = cells.lengths
        plain = (lengths == 1) & (self._ending == SIGHTING)
        # Where each cell's first piece, and the row of its first state, lie among all matrices.
        row = slot[cells.offsets[:-1]] * n + cells.first
        self._plain = slice(None) if plain.all() else np.flatnonzero(plain)
        self._plain_at = (row * n + self._last)[self._plain]
        self._to_plain = Adder(self._plain_at)

        # The others go longest first, so that those with a further piece are always the first few.
        self._chained = chained = np.flatnonzero(~plain)[
            np.argsort(-lengths[~plain], kind="stable")
        ]
        self._first_row, self._to_first = row[chained], Adder(row[chained])
        self._later = [
            slot[cells.offsets[chained[lengths[chained] > k]] + k] for k in range(1, lengths.max())
        ]
        self._to_later = [Adder(pieces) for pieces in self._later]
        ending, unit = self._ending[chained, None], np.eye(n)[self._last[chained]]
        self._endings = np.select(
            [ending == SIGHTING, ending == ENTRY], [unit, 1 - unit], self._alive
        )
        self._entries = np.flatnonzero(ending == ENTRY)
        self._entered = (self._last_pattern * n + self._last)[chained[self._entries]]
        self._to_entered = Adder(self._entered)

        terms = self._terms_per_matrix()
        squares = 2 * len(self._spans) * terms + 2 * self._spans.size + 3 * lengths[chained].sum()
        self.size = int(squares * n**2 + self._spans.size * terms)

    def _piece_spans(self) -> np.ndarray:
        return self.cells.span

    def _terms_per_matrix(self) -> int:
        return Exponentials.plan(self._spans.shape[1], self._reach)[0]

    def _lay_out(self, pattern: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Put the distinct pieces in rows of one pattern, which share their generator's powers.

        Returns each piece's place in that table.
        """
        spans, at = np.unique(span, return_inverse=True)
        keys = pattern.astype(np.intp) * len(spans) + at
        keys, piece = code(keys, len(self.covariates) * len(spans))
        per_pattern = np.bincount(keys // len(spans), minlength=len(self.covariates))
        width = -(-len(keys) // int((per_pattern > 0).sum()))
        rows = -(-per_pattern // width)
        slot = ranges(offsets_of(rows)[:-1] * width, per_pattern)
        row_pattern = np.repeat(np.arange(len(rows)), rows)
        self._to_pattern = None if (rows == 1).all() else Adder(row_pattern)
        self._row_pattern = slice(None) if self._to_pattern is None else row_pattern
        self._spans = np.zeros((rows.sum(), width), span.dtype)
        self._spans.ravel()[slot] = spans[keys % len(spans)]
        return slot[piece]

    def _generators(self, log_rates: np.ndarray) -> np.ndarray:
        return generators_from(np.exp(log_rates), self.spec.source, self._target, self._n)

    def _transitions(
        self, generators: np.ndarray, spans: np.ndarray
    ) -> tuple[np.ndarray, Gradient]:
        kind = Multiples if Multiples.suit(spans) else Exponentials
        found = kind(generators, spans, self._reach)
        return found.value, found.gradient

    def _time(self, generators: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return np.einsum("...ii->...i", gradient)

    def _expected(
        self, generators: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Jumps and times, from the derivative of llf by each entry of the generators."""
        jumps = (generators * gradient)[..., self.spec.source, self._target]
        return jumps, self._time(generators, gradient)[..., : self.spec.n_states]

    def evaluate(self, log_rates: np.ndarray) -> tuple[np.ndarray, Expectation]:
        n, count = self._n, len(log_rates)
        generators = self._generators(log_rates)
        matrices, gradient_of = self._transitions(
            generators[:, self._row_pattern].reshape(-1, n, n), np.tile(self._spans, (count, 1))
        )
        matrices = matrices.reshape(count, -1, n, n)
        chance = np.empty((count, self.n_cells), matrices.dtype)
        chance[:, self._plain] = matrices.reshape(count, -1).take(self._plain_at, axis=1)
        if len(self._chained):
            chance[:, self._chained], go_back = self._chains(generators, matrices)
        terms, ratios = self._logarithms(chance)

        def expect(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ratio = ratios(totals)
            weights = np.zeros(matrices.shape, matrices.dtype)
            self._to_plain.add(weights.reshape(count, -1), ratio[:, self._plain])
            entries = go_back(ratio[:, self._chained], weights) if len(self._chained) else 0
            gradient = gradient_of(weights).reshape(count, -1, n, n)
            if self._to_pattern is not None:
                gradient = self._to_pattern.add(np.zeros_like(generators), gradient)
            return self._expected(generators, gradient + entries)

        return terms, expect

    def _logarithms(
        self, chance: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The cells' terms, and the function that divides totals by the chances."""
        possible = (chance.real > 1e-280) & self._can_happen
        chance[~possible] = 1
        logs = np.log(chance.real)
        if np.iscomplexobj(chance):
            # For a complex step this is the logarithm, at a tenth of the cost.
            logs = logs + 1j * (chance.imag / chance.real)
        logs[~possible] = ZERO
        return logs, lambda totals: possible * totals / chance

    def _end_states(self) -> np.ndarray:
        """Ones (cells, states) where each cell may end."""
        return np.where(self._ending[:, None] == SURVIVAL, self._alive, np.eye(self._n)[self._last])

    def _chains(
        self, generators: np.ndarray, matrices: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
        """The chances of the cells that are no single entry of a matrix, and the way back.

        Given each cell's total over its chance, the way back adds the derivatives by the matrices
        to an array, and returns those by the generators through the dated entries.
        """
        count, n = len(matrices), self._n
        # Where a subject may be after each piece, and after its last.
        forward = [matrices.reshape(count, -1, n)[:, self._first_row]]
        final = forward[0].copy()
        for pieces in self._later:
            before = forward[-1][:, : len(pieces)]
            forward.append(np.einsum("uci,ucij->ucj", before, matrices[:, pieces]))
            final[:, : len(pieces)] = forward[-1]
        endings = np.tile(self._endings.astype(matrices.dtype), (count, 1, 1))
        columns = generators.swapaxes(2, 3).reshape(count, -1, n)
        endings[:, self._entries] *= columns[:, self._entered]

        def go_back(ratio: np.ndarray, weights: np.ndarray) -> np.ndarray:
            back = ratio[..., None] * endings
            for pieces, adder, before in reversed(list(zip(self._later, self._to_later, forward))):
                after = back[:, : len(pieces)]
                adder.add(weights, before[:, : len(pieces), :, None] * after[:, :, None])
                after[:] = np.einsum("ucij,ucj->uci", matrices[:, pieces], after)
            self._to_first.add(weights.reshape(count, -1, n), back)
            sources = (ratio[..., None] * final * self._endings)[:, self._entries]
            entries = self._to_entered.add(np.zeros_like(columns), sources)
            return entries.reshape(generators.shape).swapaxes(2, 3)

        return np.einsum("uci,uci->uc", final, endings), go_back

    @cached_property
    def _by_pieces(self) -> Scheme:
        """The cells of one piece, whose derivatives are cheaper, apart from the others."""
        single = self.cells.lengths == 1
        return join(self.spec, self.cells, [(type(self), single), (type(self), ~single)])

    def derivatives(
        self, log_rates: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._later and (self.cells.lengths == 1).any():
            return self._by_pieces.derivatives(log_rates, totals)
        stepping = self.spec.n_moves * self.size
        if self._later or self.spec.step or stepping < _SPECTRAL_WORK * len(self.covariates):
            return self._by_complex_steps(log_rates, totals)
        slopes, information, sound = self._by_spectra(log_rates, totals)
        if not sound.all():
            found = self._by_complex_steps(log_rates[~sound], totals[~sound])
            slopes[~sound], information[~sound] = found
        return slopes, information

    def _by_spectra(
        self, log_rates: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives by eigendecompositions, and in which regimes they passed the check."""
        spec, cells, values = self.spec, self.cells, self.direction_values()
        move, regimes = spec.directions[0], len(log_rates)
        terms, expect = self.evaluate(log_rates)
        jumps, time = expect(totals)
        fitted = np.exp(log_rates) * time[..., spec.source]
        inverse = np.exp(-np.maximum(terms, -700)) * (terms > ZERO / 2)
        generators = self._generators(log_rates)
        endings = self._end_states()

        slopes = np.zeros((regimes, self.n_cells, len(move)))
        information = np.zeros((regimes, len(move), len(move)))
        counts = np.minimum(np.maximum(jumps, fitted), totals.sum(axis=1)[:, None, None])
        scale = np.sqrt(counts + _FEW)
        probe = np.random.default_rng(0).uniform(-1, 1, scale.shape) / scale
        pushed = np.zeros_like(log_rates)
        for m, p in zip(*np.nonzero(generators.any(axis=(2, 3)))):
            own = np.flatnonzero(cells.pattern == p)
            gaps = cells.first[own], cells.span[own], endings[own], self._ending[own] == ENTRY
            with np.errstate(all="ignore"):
                spectrum = Spectrum(generators[m, p], spec.source, self._target)
                first, second = spectrum.derivatives(*gaps, totals[m, own] * inverse[m, own])
                first *= inverse[m, own, None]
                rooted = first * np.sqrt(totals[m, own, None])
                local = rooted.T @ rooted - second - np.diag(jumps[m, p] - fitted[m, p])
                pushed[m, p] = local @ probe[m, p]
                if len(move) > spec.n_moves:
                    first = first[:, move] * values[p]
                    local = local[np.ix_(move, move)] * np.outer(values[p], values[p])
                slopes[m, own] = first
                information[m] += local

        # Eigenvectors that nearly coincide give wrong numbers in silence. One exact step tells.
        exact = -self._stepped(log_rates, totals, probe[None])[1][0]
        sound = (np.abs(pushed - exact) <= _AGREEMENT * scale).all(axis=(1, 2))
        return slopes, information, sound

    def _by_complex_steps(
        self, log_rates: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        move, values = self.spec.directions[0], self.direction_values()
        regimes, moves = len(log_rates), self.spec.n_moves
        # If no gap spans two patterns, a step in one log rate serves all the effects on it.
        shared = not self._later
        slopes = np.empty((len(move), regimes, self.n_cells))
        information = np.empty((len(move), regimes, len(move)))
        steps = np.arange(moves if shared else len(move))
        batch = max(1, CHUNK // (4 * regimes * self.size))
        for some in np.split(steps, steps[batch::batch]):
            shifts = values.T[some, :, None] * (move[some, None, None] == np.arange(moves))
            for step, terms, score in zip(some, *self._stepped(log_rates, totals, shifts[:, None])):
                served = np.flatnonzero(move == step) if shared else [step]
                factors = values[:, served].T if shared else np.ones((1, len(values)))
                slopes[served] = terms * factors[:, None, self._last_pattern]
                information[served] = -(factors @ (score[..., move] * values)).swapaxes(0, 1)
        information = information.transpose(1, 0, 2)
        return slopes.transpose(1, 2, 0), (information + information.transpose(0, 2, 1)) / 2

    def _stepped(
        self, log_rates: np.ndarray, totals: np.ndarray, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives of the terms and of their exact score, along (steps, *log_rates.shape)."""
        stepped = log_rates + 1j * STEP * shifts
        flat = stepped.reshape(-1, *log_rates.shape[1:])
        terms, expect = self.evaluate(flat)
        jumps, time = expect(np.tile(totals, (len(shifts), 1)))
        score = (jumps - np.exp(flat) * self.at_risk(flat, time)).reshape(stepped.shape)
        return terms.imag.reshape(*stepped.shape[:2], -1) / STEP, score.imag / STEP


def join(
    spec: Specification,
    cells: Cells,
    shares: list[tuple[Callable[[Specification, Cells], Scheme], np.ndarray]],
) -> Scheme:
    """One scheme for all the cells, from kinds of scheme and the cells that each is to serve."""
    parts = []
    for kind, marked in shares:
        if marked.any():
            own, patterns = cells.take(np.flatnonzero(marked)).compact()
            parts.append((kind(spec, own), np.flatnonzero(marked), patterns))
    if len(parts) == 1 and len(parts[0][2]) == len(cells.covariates):
        return parts[0][0]
    return Joined(spec, cells.covariates, parts)
