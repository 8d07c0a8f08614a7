"""Where runs begin: at the crude rates, or at another model's estimate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from panelmix.histories.pooled_counts import PooledCounts
from panelmix.likelihood.membership import log_normalize
from panelmix.likelihood.model import Model
from panelmix.likelihood.shrunk import pseudo_jumps
from panelmix.likelihood.specification import ZERO, Specification

# Runs begin with about this share of states reported wrongly.
USUAL_ERROR = 0.05


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(values, out=np.full(values.shape, ZERO), where=values > 0)


class InitialValues(NamedTuple):
    """Parameters free of any structure. A leading axis on every field holds several points.

    Attributes
    ----------
    rates : (regimes, moves)
    effects : (rate effects,)
    probs : (regimes, states)
    slopes : (regimes, membership covariates)
    first, errors : (states,) and (reporting errors,)
        The chances of the true first states, and the odds of each error against a true report.
    """

    rates: np.ndarray
    effects: np.ndarray
    probs: np.ndarray
    slopes: np.ndarray
    first: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, model: Model, theta: np.ndarray) -> InitialValues:
        _, effects, member = model.split(theta)
        n = model.spec.n_states
        probs = np.exp(log_normalize(member[..., :n])[0])
        hidden = np.exp(model.hidden(theta))
        rates = np.exp(model.log_rates(theta))
        return cls(rates, effects, probs, member[..., n:], hidden[..., :n], hidden[..., n:])

    def widened(self, spec: Specification, pooled: PooledCounts) -> InitialValues:
        """With zeros for the effects and errors of `spec` that this point has none of."""
        n_effects, n_errors = len(spec.coefficients[0]), int(spec.misreport.sum())
        slopes = np.zeros((len(self.rates), len(spec.member_scaling)))
        # A state that only partly known rows may start in has not been counted.
        first = np.where(spec.first & (pooled.first == 0), pooled.first.max(), pooled.first)
        return self._replace(
            effects=self.effects if len(self.effects) else np.zeros(n_effects),
            slopes=self.slopes if self.slopes.size else slopes,
            first=self.first
            if len(self.first)
            else (first / first.sum())[: spec.n_states * spec.hidden],
            errors=self.errors if len(self.errors) else np.zeros(n_errors),
        )

    def theta(self, model: Model) -> np.ndarray:
        """The vector with these rates, or the structure's nearest."""
        intercepts = np.where(model.spec.started, _log(self.probs), 0)
        member = np.concatenate([intercepts, self.slopes], axis=-1)
        hidden = _log(np.concatenate([self.first, self.errors], axis=-1))[..., : model.n_hidden]
        return model.join(model.structure.nearest(self.rates), self.effects, member, hidden)

    def take(self, regimes: np.ndarray) -> InitialValues:
        """These regimes. One that is taken twice shares its probability between the copies."""
        probs = self.probs[regimes] / np.bincount(regimes)[regimes, None]
        return self._replace(rates=self.rates[regimes], probs=probs, slopes=self.slopes[regimes])

    def grown(self, model: Model) -> InitialValues:
        """The same likelihood, with as many regimes as `model` has."""
        point = self
        if not model.structure.moving[0] and self.rates[0].any():
            point = self.take(np.arange(-1, len(self.rates)).clip(0))
            point.rates[0], point.probs[0], point.probs[1] = 0, 0, self.probs[0]
        return point.take(np.arange(model.n_regimes).clip(max=len(point.rates) - 1))

    def reopened(self, markov: np.ndarray, amount: float | np.ndarray) -> InitialValues:
        """Moved off the boundary, toward the pooled rates and equal shares: each by its amount."""
        part, n = np.asarray(amount)[..., None], self.first.shape[-1]
        each = part[..., None]
        return self._replace(
            rates=(1 - each) * np.minimum(self.rates, 20 * markov.max()) + each * markov,
            probs=(1 - each) * self.probs + each / self.probs.shape[-2],
            first=(1 - part) * self.first + part / max(n, 1),
            errors=(1 - part) * self.errors + part * USUAL_ERROR / max(n - 1, 1),
        )


def crude(pooled: PooledCounts, spec: Specification) -> InitialValues:
    """Changes over time at risk: the Markov estimate for exact times, a guess for snapshots."""
    jumps = pooled.jumps[spec.source, spec.target]
    time = pooled.exposure[spec.source]
    rates = jumps / np.maximum(time, 1e-300)
    if spec.snapshot or spec.shrunk:
        # A move that is never seen between waves may still be on the way to another state.
        stay = pooled.exposure.sum() / pooled.jumps.sum()
        added = 0.2 if spec.snapshot else pseudo_jumps(spec)
        rates = (jumps + added / pooled.weight_scale) / (time + stay / pooled.weight_scale)
    if spec.step is not None:
        chances = rates * spec.step
        rates = chances / np.maximum(1 - spec.row_sums(chances), 0.02)[spec.row_of]
    none = np.empty(0)
    point = InitialValues(rates[None], none, np.ones((1, spec.n_states)), none, none, none)
    return with_errors(point.widened(spec, pooled), spec, USUAL_ERROR)


def with_errors(
    point: InitialValues, spec: Specification, share: float | np.ndarray
) -> InitialValues:
    """With about this share of each state's reports wrong, spread evenly."""
    true = np.nonzero(spec.misreport)[0]
    return point._replace(errors=share / spec.misreport.sum(axis=1)[true])
