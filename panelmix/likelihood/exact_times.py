"""Exact jump times. A cell is "jumps of one kind" or "time in one state", per pattern."""

from __future__ import annotations

import numpy as np
import scipy

from panelmix.common.aliases import Sparse
from panelmix.histories.event_history import Histories
from panelmix.likelihood.count_matrix import count_matrix
from panelmix.likelihood.scheme import Expectation, Scheme, code, with_patterns
from panelmix.likelihood.specification import ZERO, Specification


class Exact(Scheme):
    """Jump cells are worth the log rate, and time cells minus the exit rate."""

    def __init__(
        self,
        spec: Specification,
        covariates: np.ndarray,
        jump_keys: np.ndarray,
        time_keys: np.ndarray,
    ) -> None:
        self.spec, self.covariates = spec, covariates
        # The move after the last stands for any that the model lacks, as new data may hold.
        self._jump_pattern, self._move = np.divmod(jump_keys, spec.n_moves + 1)
        self._time_pattern, self._state = np.divmod(time_keys, spec.n_states)
        self._foreign = self._move == spec.n_moves
        self._move[self._foreign] = 0
        self.n_cells = len(jump_keys) + len(time_keys)
        self.size = 4 * len(covariates) * spec.n_moves

    @classmethod
    def count(cls, histories: Histories, spec: Specification) -> tuple[Scheme, Sparse]:
        """The scheme of these histories, and their counts (subjects, cells)."""
        h, pattern, covariates = with_patterns(histories, spec)
        n, moves = spec.n_states, spec.n_moves
        # Rows without a jump, or without a state, go to one spare cell that is then dropped.
        move_of = np.full((n + 2, n + 2), -1, np.int32)
        move_of[2:, 2:] = np.where(np.eye(n), -1, moves)
        move_of[spec.source + 2, spec.target + 2] = np.arange(moves)
        keys, parts = [], []
        for kind, width, values in (
            (move_of.take(h.pair_codes()), moves + 1, None),
            (np.maximum(h.state, -1), n, h.durations()),
        ):
            if pattern is None:
                matrix = count_matrix(h.offsets, kind + 1, values, width + 1)
                distinct = np.flatnonzero(np.bincount(matrix.indices))
                matrix = matrix[:, distinct[distinct > 0]]
            else:
                key = np.where(kind < 0, 0, pattern * width + kind + 1)
                distinct, cells = code(key, len(covariates) * width + 1)
                matrix = count_matrix(h.offsets, cells, values, len(distinct))
                matrix = matrix[:, int(distinct[0] == 0) :]
            keys.append(distinct[distinct > 0] - 1)
            parts.append(matrix)
        return cls(spec, covariates, *keys), scipy.sparse.hstack(parts, format="csr")

    def evaluate(self, log_rates: np.ndarray) -> tuple[np.ndarray, Expectation]:
        exits = self.spec.state_sums(np.exp(log_rates))
        jump_terms = log_rates[:, self._jump_pattern, self._move]
        jump_terms[:, self._foreign] = ZERO
        terms = np.concatenate([jump_terms, -exits[:, self._time_pattern, self._state]], axis=1)

        def expect(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            jumps, time = np.zeros(log_rates.shape), np.zeros(exits.shape)
            jumps[:, self._jump_pattern, self._move] = totals[:, : len(self._move)]
            time[:, self._time_pattern, self._state] = totals[:, len(self._move) :]
            return jumps, time

        return terms, expect

    def hazards(self, totals: np.ndarray) -> np.ndarray:
        jumps, time = np.split(totals, [len(self._move)])
        exits = np.bincount(self.spec.source[self._move], jumps, self.spec.n_states)[self._state]
        rates = exits / np.bincount(self._state, time)[self._state].clip(1e-300)
        return np.append(np.full(len(jumps), np.nan), rates)

    def derivatives(
        self, log_rates: np.ndarray, totals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        move = self.spec.directions[0]
        source = self.spec.source[move]
        values = self.direction_values()
        pulls = np.exp(log_rates)[:, :, move] * values
        jump_slopes = (self._move[:, None] == move) * values[self._jump_pattern]
        time_slopes = -pulls[:, self._time_pattern] * (self._state[:, None] == source)
        slopes = np.concatenate([np.tile(jump_slopes, (len(pulls), 1, 1)), time_slopes], axis=1)
        time = self.evaluate(log_rates)[1](totals)[1]
        information = (pulls * time[:, :, source]).transpose(0, 2, 1) @ values
        return slopes, information * (move[:, None] == move)
