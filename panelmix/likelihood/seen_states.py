"""Subjects whose states are seen as they are. In each regime, llf is linear in their counts."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from panelmix.common.aliases import Sparse
from panelmix.histories.event_history import Histories
from panelmix.likelihood.choose_scheme import scheme_for
from panelmix.likelihood.count_matrix import Counts, alike_rows, identical_rows, indicators
from panelmix.likelihood.exact_times import Exact
from panelmix.likelihood.gaps import count_gaps
from panelmix.likelihood.membership import Members
from panelmix.likelihood.model import Model
from panelmix.likelihood.scheme import Expectation, Scheme, one_of_each
from panelmix.likelihood.specification import ZERO, Specification
from panelmix.likelihood.subject_block import Block, member_covariates, never_moving
from panelmix.likelihood.totals import Totals


@dataclass
class EStep:
    """One E-step in full, for those who need more than its totals."""

    totals: Totals
    log_rates: np.ndarray
    cell_totals: np.ndarray
    posterior: np.ndarray | None
    prior: np.ndarray


def _count(histories: Histories, spec: Specification) -> tuple[Scheme, Sparse]:
    """The scheme of these histories, and their counts (subjects, cells)."""
    if not histories.snapshot:
        return Exact.count(histories, spec)
    cells, counts = count_gaps(histories, spec)
    return scheme_for(spec, cells), counts


class SeenBlock(Block):
    """Histories as rows of counts: the scheme's cells, then the membership design."""

    def __init__(self, histories: Histories, spec: Specification, weight_scale: float) -> None:
        self.scheme, matrix = _count(histories, spec)
        first, member = histories.state[histories.first], member_covariates(histories, spec)
        parts = [matrix, indicators(first, spec.n_states), scipy.sparse.csr_array(member)]
        matrix = scipy.sparse.hstack(parts, format="csr")
        kind = identical_rows(matrix, histories.known)
        one = self._merge(histories, kind, weight_scale)
        self.counts, self.first = Counts(matrix if kind is None else matrix[one]), first[one]
        self.members = Members(self.first, member[one], self.weights, spec.n_states)

    @property
    def work(self) -> int:
        return self.counts.size + 8 * self.counts.n_rows + 4 * self.scheme.size

    @property
    def _footprint(self) -> int:
        return self.counts.n_rows

    @cached_property
    def _pooled(self) -> np.ndarray:
        return self.counts.totals(self.weights[None])

    @cached_property
    def sketch(self) -> SeenBlock:
        """In single precision, with histories that differ only a little in their times as one."""
        sketch, matrix, cells = copy.copy(self), self.counts.matrix(), self.scheme.n_cells
        hazards = np.full(matrix.shape[1], np.nan)
        hazards[:cells] = self.scheme.hazards(self._pooled[0, :cells])
        if (kind := alike_rows(matrix, hazards, self.known)) is not None:
            sketch.weights = np.bincount(kind, self.weights)
            shares = self.weights / sketch.weights[kind], (kind, np.arange(len(kind)))
            matrix = scipy.sparse.csr_array(shares) @ matrix
            sketch.known = None if self.known is None else self.known[one_of_each(kind)]
        sketch.counts = Counts(matrix.astype(np.float32))
        return sketch

    def _terms(self, model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, Expectation]:
        """The log rates, what each column of counts is worth, and the scheme's E-step."""
        log_rates = self._log_rates(model, theta)
        terms, expect = self.scheme.evaluate(log_rates)
        member = model.split(theta)[2].reshape(len(terms), -1)
        return log_rates, np.concatenate([terms, member], axis=1), expect

    def _totals(self, model: Model, theta: np.ndarray) -> Totals:
        return self.run(model, theta).totals

    def run(self, model: Model, theta: np.ndarray) -> EStep:
        """The E-step for a few starts. With one regime it keeps no posterior."""
        shape = (len(theta), model.n_regimes, -1)
        log_rates, terms, expect = self._terms(model, theta)
        if model.n_regimes == 1:
            posterior, llf = None, terms @ self._pooled[0]
            totals = np.repeat(self._pooled, len(theta), axis=0)
        else:
            llf = 0
            if self.counts.single:
                # Relative to the highest regime's, terms are small and lose little in rounding.
                top = terms.reshape(shape).max(axis=1, keepdims=True)
                llf = top[:, 0] @ self._pooled[0]
                terms = (terms.reshape(shape) - top).astype(np.float32).reshape(terms.shape)
            posterior, rest = self._weigh(self.counts.scores(terms).reshape(shape))
            totals = self.counts.totals(posterior.reshape(len(terms), -1)).astype(float, copy=False)
            llf += rest
        cell_totals, observed = totals[:, : self.scheme.n_cells], totals[:, self.scheme.n_cells :]
        prior, normaliser = self.members.prior(model.split(theta)[2])
        result = Totals(
            llf=llf - normaliser,
            observed=observed.reshape(shape),
            expected=self.members.expected(prior),
            squares=self.members.squares[None].repeat(len(theta), axis=0),
            first=np.empty((len(theta), 0)),
            reports=np.empty((len(theta), 0, 0)),
            **self._rate_totals(model, theta, log_rates, *expect(cell_totals)),
        )
        return EStep(result, log_rates, cell_totals, posterior, prior)

    def posterior(self, model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms, cells = self._terms(model, theta[None])[1], self.scheme.n_cells
        impossible = terms < ZERO / 2
        impossible[:, cells + model.spec.n_states :] = False
        penalties = impossible.astype(float)
        penalties[never_moving(model, theta), :cells] *= 1e12
        strikes = self.counts.scores(penalties)
        scores = self.counts.scores(np.where(impossible, 0, terms))
        strikes[self._ruled_out(model.n_regimes)] = np.inf
        fewest = strikes.min(axis=0)
        scores[strikes > fewest] = -np.inf
        posterior = np.exp(scores - scores.max(axis=0))
        return (posterior / posterior.sum(axis=0)).T[self.history], fewest[self.history] > 0
