"""Subjects whose true states are hidden: misreported, or only partly known.

The schemes for snapshots and discrete time give the chance of each pair of true states across a
gap, and turn the expected pairs into expected jumps. The passes in between are a hidden Markov
model's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmix.histories.event_history import Histories
from panelmix.histories.states import STOPPED
from panelmix.likelihood.choose_scheme import scheme_for
from panelmix.likelihood.forward_backward import Filter, Smoother, waves_of
from panelmix.likelihood.gaps import ENTRY, SURVIVAL, Gaps, find_gaps, missed_waves, sequence_codes
from panelmix.likelihood.membership import log_normalize
from panelmix.likelihood.model import Model
from panelmix.likelihood.report_chances import Readings
from panelmix.likelihood.scheme import code
from panelmix.likelihood.specification import ZERO, Specification
from panelmix.likelihood.subject_block import Block, member_covariates, never_moving
from panelmix.likelihood.totals import Totals

# For a history that no regime allows, each impossible step counts with this chance.
_STRIKE = 1e-60


@dataclass
class HiddenEStep:
    """One E-step in full, for those who need more than its totals."""

    totals: Totals
    log_rates: np.ndarray
    cell_totals: np.ndarray
    prior: np.ndarray
    forward: Filter
    backward: Smoother


def sightings(histories: Histories) -> np.ndarray:
    """The rows that show a state, or a set of them."""
    return ~missed_waves(histories, True) & (histories.state != STOPPED)


def hidden_chances(model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chances of the true first states (starts, states), and of reports (starts, true, seen)."""
    if model.spec.hidden:
        return np.exp(model.log_initial(theta)), np.exp(model.log_reports(theta))
    # New data may be partly known where the fitted data were not.
    n = model.spec.n_states
    return np.full((len(theta), n), 1 / n), np.tile(np.eye(n), (len(theta), 1, 1))


class HiddenBlock(Block):
    """Histories as sequences of readings, with a kind of gap before each.

    Attributes
    ----------
    cell_of : (from, to, kinds + 1)
        The scheme's cell for each pair of true states. The two numbers after the last cell stand
        for chances of 0 and of 1. The last kind is a censored gap, which any pair may span.
    member : (histories, columns)
    """

    def __init__(self, histories: Histories, spec: Specification, weight_scale: float) -> None:
        gaps = find_gaps(histories, spec, partly_known=True)
        h, censored = gaps.histories, len(gaps.kinds)
        kind = np.full(len(h.time), censored)
        kind[gaps.closes] = gaps.kind
        shown = sightings(h)
        rows = np.flatnonzero(shown | (kind != censored))
        kind, offsets = kind[rows], np.searchsorted(rows, h.offsets)
        fresh = kind == censored
        fresh[offsets[:-1]] = False
        entry = np.append(gaps.kinds.ending == ENTRY, False)[kind]
        self.readings, reading = Readings.of(h, rows, entry, fresh)
        self._find_cells(spec, gaps, reading, kind)

        member = member_covariates(histories, spec)
        keys = [sequence_codes(kind * len(self.readings) + reading, offsets), *member.T]
        keys += [] if histories.known is None else [histories.known]
        # Sorted like this, equal histories are neighbours, and the longest come first.
        order = np.lexsort([*keys, -np.diff(offsets)])
        differs = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
        history = np.empty(len(order), np.intp)
        history[order] = np.append(0, np.cumsum(differs))
        one = self._merge(histories, history, weight_scale)
        self.member = member[one]
        self.waves = waves_of(offsets[one], np.diff(offsets)[one], reading, kind)
        self._n_rows = int(np.diff(offsets)[one].sum())
        # For each sighting, its wave. Like `history`, it serves only results by subject.
        self.wave = (np.arange(len(rows)) - np.repeat(offsets[:-1], np.diff(offsets)))[shown[rows]]

    def _find_cells(
        self, spec: Specification, gaps: Gaps, reading: np.ndarray, kind: np.ndarray
    ) -> None:
        """Give a cell to each pair of true states that some gap's readings leave possible."""
        n, kinds, size = spec.n_states, len(gaps.kinds), len(self.readings)
        keys = (kind[1:] * size + reading[:-1]) * size + reading[1:]
        keys = code(keys[kind[1:] < kinds], kinds * size**2)[0]
        support = self.readings.support(spec.misreport)
        needed = np.zeros((kinds, n, n), bool)
        pairs = support[keys // size % size, :, None] & support[keys % size, None]
        np.logical_or.at(needed, keys // size**2, pairs)
        needed &= np.isfinite(spec.distances)
        # Survival leaves the state unseen, so the last one stands in for it.
        needed[gaps.kinds.ending == SURVIVAL] &= np.eye(n, dtype=bool)
        which, first, last = np.nonzero(needed)
        self.scheme = scheme_for(spec, gaps.between(which, first, last))
        self._cell_at = np.ravel_multi_index((first, last, which), (n, n, kinds + 1))
        self.cell_of = np.full((n, n, kinds + 1), len(which))
        self.cell_of.ravel()[self._cell_at] = np.arange(len(which))
        self.cell_of[..., kinds] += 1

    def for_fitting(self) -> Block:
        del self.wave
        return super().for_fitting()

    @property
    def work(self) -> int:
        n = len(self.cell_of)
        return (8 + n) * n * self._n_rows + 4 * self.scheme.size

    @property
    def _footprint(self) -> int:
        return self._n_rows * len(self.cell_of)

    def _prior(self, model: Model, theta: np.ndarray) -> np.ndarray:
        """Given the true first state: (starts, regimes, states, histories or 1)."""
        coefficients, n = model.split(theta)[2], model.spec.n_states
        logits = coefficients[..., :n, None]
        if self.member.shape[1]:
            logits = logits + (coefficients[..., n:] @ self.member.T)[:, :, None]
        return np.exp(log_normalize(logits.swapaxes(1, 2))[0]).swapaxes(1, 2)

    def _moves(self, terms: np.ndarray, starts: int) -> np.ndarray:
        chances = np.hstack([np.exp(terms), np.tile([0.0, 1.0], (len(terms), 1))])
        return chances.take(self.cell_of, axis=1).reshape(starts, -1, *self.cell_of.shape)

    def _totals(self, model: Model, theta: np.ndarray) -> Totals:
        return self.run(model, theta, every_wave=False).totals

    def run(self, model: Model, theta: np.ndarray, every_wave: bool = True) -> HiddenEStep:
        """The E-step for a few starts."""
        log_rates, prior = self._log_rates(model, theta), self._prior(model, theta)
        terms, expect = self.scheme.evaluate(log_rates)
        initial, reports = hidden_chances(model, theta)
        shows, expect_reports = self.readings.evaluate(reports)
        start = prior * initial[:, None, :, None]
        forward = Filter(self.waves, start, self._moves(terms, len(theta)), shows[:, None])
        posterior, llf = self._weigh(forward.scores)
        backward = Smoother(forward, posterior, every_wave)

        cell_totals = backward.pairs.reshape(len(terms), -1)[:, self._cell_at]
        observed = backward.smoothed[0]
        first = observed.sum(axis=1, keepdims=True)
        observed, expected = (
            np.concatenate([weights.sum(axis=3), weights.sum(axis=2) @ self.member], axis=2)
            for weights in (observed, prior * first)
        )
        first = first.sum(axis=(1, 3))
        squares = np.tile(self.weights @ self.member**2, (len(theta), 1))
        totals = Totals(
            llf=llf,
            observed=observed,
            expected=expected,
            squares=np.hstack([first, squares]),
            first=first,
            reports=expect_reports(backward.readings.sum(axis=1)),
            **self._rate_totals(model, theta, log_rates, *expect(cell_totals)),
        )
        return HiddenEStep(totals, log_rates, cell_totals, prior, forward, backward)

    def _follow(self, model: Model, theta: np.ndarray) -> tuple[Filter, np.ndarray, np.ndarray]:
        """One vector's forward pass and posterior, and the histories that no regime allows."""
        ruled_out, theta = self._ruled_out(model.n_regimes), theta[None]
        moves = self._moves(self.scheme.evaluate(self._log_rates(model, theta))[0], 1)
        initial, reports = hidden_chances(model, theta)
        shows = self.readings.evaluate(reports)[0][:, None]
        prior, initial = self._prior(model, theta), initial[:, None, :, None]
        forward = Filter(self.waves, prior * initial, moves, shows)
        impossible = (ruled_out | (forward.scores[0] < ZERO / 2)).all(axis=0)
        if impossible.any():
            moving = ~never_moving(model, theta)[..., None, None, None]
            start = np.maximum(prior, _STRIKE) * np.maximum(initial, _STRIKE)
            forward = Filter(self.waves, start, np.maximum(moves, _STRIKE * moving), shows)
        scores = np.where(ruled_out, -np.inf, forward.scores[0])
        posterior = np.exp(scores - scores.max(axis=0))
        return forward, posterior / posterior.sum(axis=0), impossible

    def posterior(self, model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, posterior, impossible = self._follow(model, theta)
        return posterior.T[self.history], impossible[self.history]

    def filtered(self, model: Model, theta: np.ndarray) -> np.ndarray:
        """The joint chances (subjects, regimes, states) at each subject's last row."""
        forward, posterior, _ = self._follow(model, theta)
        return (forward.latest()[0] * posterior[:, None]).transpose(2, 0, 1)[self.history]

    def true_states(self, model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each sighting, the true states' chances, and its state in the likeliest path."""
        forward, posterior, _ = self._follow(model, theta)
        smoothed = Smoother(forward, posterior[None], every_wave=True).smoothed
        chances = np.hstack([wave[0].sum(axis=0) for wave in smoothed]).T
        path = forward.likeliest(self._ruled_out(model.n_regimes))
        history = self.history[np.cumsum(self.wave == 0) - 1]
        at = np.cumsum([0, *map(len, path)])[self.wave] + history
        return chances[at], np.concatenate(path)[at]
