"""What a fit maximises, with the E-step, the M-step and the derivatives that the search uses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from panelmix.likelihood import membership, prior
from panelmix.likelihood.e_step import Block, Totals
from panelmix.likelihood.maximization import effect_step, hidden_counts, update_hidden, update_odds
from panelmix.likelihood.model import Model
from panelmix.likelihood.prior import PooledShrinkage
from panelmix.likelihood.sample import Sample
from panelmix.likelihood.shrunk import Shrunk

# While searching, nothing falls below this expected count, so that a slope can be seen there.
FLOOR = 1e-10
# Nor does a rate exceed this many jumps per gap between snapshots.
CEILING = 1e6


@dataclass(frozen=True)
class Derivatives:
    """The objective near one point.

    `counts` are the expected events behind each parameter: its complete-data information.
    """

    value: float
    gradient: np.ndarray
    information: np.ndarray
    counts: np.ndarray


class Objective:
    """The log-likelihood given the first states, plus the log prior of any shrinkage.

    Hidden first states cannot be given. There it is the whole log-likelihood, less what the
    reported ones would add, so that models with and without misreporting can be compared.
    """

    def __init__(
        self, data: Sample, model: Model, shrinkage: PooledShrinkage | None = None
    ) -> None:
        self.data, self.model, self.shrinkage = data, model, shrinkage
        pooled, spec = data.pooled, model.spec
        exposure = pooled.exposure.sum() * pooled.weight_scale / (spec.step or 1)
        self.events = (pooled.pairs.sum() + pooled.first.sum()) * pooled.weight_scale
        floors = np.where(model.is_rate, FLOOR / exposure, FLOOR / self.events)
        self.lower = np.where(model.is_log, np.log(floors), -np.inf)
        # True states are named by the report that is likeliest in them.
        self.upper = np.where(model.is_error, 0, np.inf)
        if spec.snapshot and spec.step is None:
            self.upper[model.is_rate] = np.log(CEILING * pooled.pairs.sum() / pooled.exposure.sum())
        self._offset = data.first_state_llf if spec.hidden else 0.0

    def bounded(self, theta: np.ndarray, floor: float = FLOOR) -> np.ndarray:
        """Each parameter within its own bounds. Those that can vanish may have a higher `floor`."""
        return theta.clip(self.lower + math.log(floor / FLOOR) * self.model.can_vanish, self.upper)

    def project(self, theta: np.ndarray, floor: float = FLOOR) -> np.ndarray:
        """The nearest vector within the bounds."""
        return self.bounded(self.model.normalize(np.maximum(theta, self.lower)), floor)

    def e_step(self, theta: np.ndarray, rough: bool = False) -> Totals:
        """For many starts. A `rough` one is that of the blocks' sketches."""
        return self.data.total(Block.totals, self.model, theta, rough)

    def llf(self, totals: Totals) -> np.ndarray:
        """The value of each start without any prior."""
        return totals.llf - self._offset

    def value(self, theta: np.ndarray, totals: Totals) -> np.ndarray:
        """The value of each start; -inf if it cannot be computed."""
        value = self.llf(totals)
        if self.shrinkage is not None:
            value = value + self.shrinkage.value(self.model, theta)
        elif self.model.spec.shrunk:
            value = value + prior.log_prior(self.model, theta)
        return np.where(np.isfinite(value), value, -np.inf)

    def _rate_counts(self, theta: np.ndarray, totals: Totals) -> tuple[np.ndarray, np.ndarray]:
        """Jumps and exposure, with any that are added to each regime."""
        if self.shrinkage is None:
            return totals.jumps, totals.exposure
        model, moving = self.model, self.model.structure.moving[:, None]
        exposure = moving * self.shrinkage.exposure
        if model.spec.step is not None:
            exposure = exposure * model.spec.staying(model.log_rates(theta))
        return totals.jumps + moving * self.shrinkage.jumps, totals.exposure + exposure

    def m_step(self, theta: np.ndarray, totals: Totals, stride: np.ndarray) -> np.ndarray:
        """Closed forms given the effects, and `stride` times a step in the effects.

        With a stride of 0, or without effects, the objective cannot fall. The answer has yet
        to be projected.
        """
        model, spec = self.model, self.model.spec
        own, effects, member = model.split(theta)
        jumps, exposure = self._rate_counts(theta, totals)
        if model.n_effects and stride.any():
            step, means = effect_step(spec, totals, effects, spec.shrunk / prior.EFFECT_SPREAD**2)
            step *= stride[:, None]
            effects = effects + step
            exposure = exposure * np.exp((model.by_move(step) * means).sum(axis=-1))[:, None]
        if spec.step is None or model.n_effects:
            own = model.structure.update(own, jumps, exposure)
        else:
            added = 0 if self.shrinkage is None else self.shrinkage.exposure
            own = update_odds(model.structure, own, jumps, totals.time[..., spec.source] + added)
        observed, expected = totals.observed, totals.expected
        if spec.shrunk:
            more = prior.pseudo_subjects(model, theta)
            observed, expected = observed + more[0], expected + more[1]
        member = membership.update(spec, member, observed, expected, totals.squares, stride)
        return model.join(own, effects, member, update_hidden(model, theta, totals))

    def _contracted(self, *parts: np.ndarray) -> np.ndarray:
        """Sum rates, effects, membership and hidden parts into theta's coordinates, by start."""
        joined = np.hstack([part.reshape(len(part), -1) for part in parts])
        return (self.model.contract @ joined.T).T

    def counts(self, theta: np.ndarray, totals: Totals) -> np.ndarray:
        """The expected events behind each parameter, (starts, parameters)."""
        model, n = self.model, self.model.spec.n_states
        jumps, exposure = self._rate_counts(theta, totals)
        rates = np.maximum(jumps, np.exp(model.log_rates(theta)) * exposure)
        member = np.maximum(totals.observed, totals.expected)
        member[..., n:] = totals.squares[:, None, n:] / 4
        effects = rates.sum(axis=1)[:, model.spec.effects[0]] + 1
        member[..., :n] += model.spec.shrunk
        hidden = np.maximum(*hidden_counts(model, theta, totals))
        counts = self._contracted(rates, effects, member, hidden)
        if isinstance(model.structure, Shrunk):
            counts[:, : model.structure.size] += model.structure.pseudo_jumps
        # A rate that drifts off has ever more expected jumps, but no more evidence.
        return np.minimum(counts, self.events)

    def _gradient(self, theta: np.ndarray, totals: Totals) -> np.ndarray:
        """Of the likelihood and any pooled shrinkage, for each start."""
        model = self.model
        jumps, exposure = self._rate_counts(theta, totals)
        effects = totals.effect_score[:, model.spec.acts] if model.n_effects else theta[:, :0]
        return self._contracted(
            jumps - np.exp(model.log_rates(theta)) * exposure,
            effects,
            totals.observed - totals.expected,
            np.subtract(*hidden_counts(model, theta, totals)),
        )

    def gradient(self, theta: np.ndarray, totals: Totals) -> np.ndarray:
        """At one vector, from the totals of its E-step."""
        gradient = self._gradient(theta[None], totals)[0]
        return (
            gradient + prior.prior_gradient(self.model, theta)
            if self.model.spec.shrunk
            else gradient
        )

    def derivatives(self, theta: np.ndarray, within: float = 1e-13) -> Derivatives:
        """At `theta`, or at the last point asked for if that is `within` this distance."""
        model = self.model
        found = self.data.curvature(model, theta, within)
        information = model.contract @ (model.contract @ found.information).T
        if self.shrinkage is not None:
            information += self.shrinkage.information(model, theta)
        elif model.spec.shrunk:
            information += prior.prior_information(model, theta)
        return Derivatives(
            float(self.value(theta[None], found.totals)[0]),
            self.gradient(theta, found.totals),
            information,
            self.counts(theta[None], found.totals)[0],
        )
