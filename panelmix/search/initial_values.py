"""Where runs begin: at random, at a smaller model's maximum, or near the best so far."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from panelmix.histories.pooled_counts import PooledCounts
from panelmix.likelihood.membership import log_normalize
from panelmix.likelihood.model import Model
from panelmix.likelihood.shrunk import pseudo_jumps
from panelmix.likelihood.specification import ZERO, Specification

# Random starts report about this share of states wrongly: from a thirtieth to three times it.
_USUAL_ERROR = 0.05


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

    @classmethod
    def stack(cls, points: list[InitialValues]) -> InitialValues:
        return cls(*map(np.array, zip(*points)))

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
            errors=(1 - part) * self.errors + part * _USUAL_ERROR / max(n - 1, 1),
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
    return with_errors(point.widened(spec, pooled), spec, _USUAL_ERROR)


def with_errors(
    point: InitialValues, spec: Specification, share: float | np.ndarray
) -> InitialValues:
    """With about this share of each state's reports wrong, spread evenly."""
    true = np.nonzero(spec.misreport)[0]
    return point._replace(errors=share / spec.misreport.sum(axis=1)[true])


class RandomStarts:
    """Draws starts for one model around the Markov fit, `markov`.

    Random numbers go to states by their `ranks`, so that renaming states changes no result.
    """

    def __init__(
        self, model: Model, markov: InitialValues, ranks: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.model, self.markov, self._rng, self._ranks = model, markov, rng, ranks
        spec = model.spec
        self._move_ranks = np.argsort(np.lexsort((ranks[spec.target], ranks[spec.source])))
        self._leavable = spec.leavable[np.argsort(ranks[spec.leavable])]

    def _noise(self, count: int, ranks: np.ndarray) -> np.ndarray:
        return self._rng.standard_normal((count, self.model.n_regimes, len(ranks)))[..., ranks]

    def random(self, count: int) -> InitialValues:
        """The Markov fit, scattered by regime, by state and by move. Starts are the first axis."""
        rng, one, spec = self._rng, np.zeros(1, np.intp), self.model.spec
        # Some maxima are found mostly from next to the Markov fit, and others only from far away.
        size = np.array([0.07, 0.6, 1.0, 1.0, 1.6])[rng.integers(5, size=(count, 1, 1))]
        by_regime, by_state, by_move = size * rng.uniform(0.1, 1.2, (3, count, 1, 1))
        noise = (
            by_regime * self._noise(count, one)
            + by_state * self._noise(count, self._ranks)[..., spec.source]
            + by_move * self._noise(count, self._move_ranks)
        )
        probs = np.exp(0.5 * size * (self._noise(count, one) + self._noise(count, self._ranks)))
        point = InitialValues(*(field[None].repeat(count, axis=0) for field in self.markov))
        point = point._replace(
            rates=point.rates * np.exp(noise),
            probs=probs / probs.sum(axis=1, keepdims=True),
            slopes=np.zeros((*probs.shape[:2], point.slopes.shape[-1])),
        )
        if point.errors.size:
            shares = _USUAL_ERROR * np.exp(rng.uniform(-3.4, 1.1, (count, 1)))
            point = with_errors(point, spec, shares)
        return point

    def _some_states(self, count: int) -> np.ndarray:
        """For each start one or two states, or a run of states along which subjects often move."""
        rng, spec, each = self._rng, self.model.spec, np.arange(count)
        chosen, kind = np.zeros((count, spec.n_states), bool), rng.random(count)
        chosen[each, rng.choice(self._leavable, count)] = True
        chosen[each, rng.choice(self._leavable, count)] |= kind < 0.3
        more = rng.integers(min(len(self._leavable), 20), size=count) * (kind > 0.6)
        strength = self.markov.rates[0] * rng.random((count, spec.n_moves))[:, self._move_ranks]
        for k in range(more.max()):
            move = np.argmax(strength * (chosen[:, spec.source] != chosen[:, spec.target]), axis=1)
            chosen[each, spec.source[move]] |= more > k
            chosen[each, spec.target[move]] |= more > k
        return chosen

    def near(self, best: InitialValues) -> InitialValues:
        """Good points, on the first axis, each with part of it changed.

        Local maxima differ in which regime is which within a few states, in which rates are
        zero, or in what one regime is used for.
        """
        rng, m, spec, markov = self._rng, self.model.n_regimes, self.model.spec, self.markov
        count = len(best.rates)
        fresh = self.random(count)
        point = best.reopened(markov.rates[0], rng.choice([0.05, 0.2, 0.5], count))
        rates, probs, scatter = point.rates, point.probs, fresh.rates / markov.rates
        by_move = rng.random((count, 1)) < 0.3
        states = self._some_states(count) & ~by_move
        some = rng.random((count, spec.n_moves)) < rng.uniform(0.05, 0.4, (count, 1))
        moves = np.where(by_move, some[:, self._move_ranks], states[:, spec.source])
        one, other = np.argsort(rng.random((count, m)), axis=1)[:, :2].T
        kind = rng.integers(4 if m > 2 else 3, size=count)
        swapped, redrawn, shaken, split = (np.flatnonzero(kind == k) for k in range(4))

        for values, new, part in ((rates, fresh.rates, moves), (probs, fresh.probs, states)):
            a, b = (swapped, one[swapped]), (swapped, other[swapped])
            values[a], values[b] = (
                np.where(part[swapped], values[p], values[q]) for p, q in ((b, a), (a, b))
            )
            values[redrawn] = np.where(part[redrawn, None], new[redrawn], values[redrawn])
        rates[shaken] *= scatter[shaken] ** rng.uniform(0.3, 0.8, (len(shaken), 1, 1))

        # The smallest regime is the likeliest to be wasted, and a large one to hide two.
        sizes, aimed = best.probs[..., spec.started].mean(axis=-1), rng.random(count) < 0.5
        one = np.where(aimed, sizes.argmin(axis=1), one)
        # The largest of sizes over exponential draws is each regime with a chance of its size.
        draws = sizes / rng.exponential(size=sizes.shape) * (np.arange(m) != one[:, None])
        a, b = (split, one[split]), (split, np.where(aimed, draws.argmax(axis=1), other)[split])
        rates[a] = rates[b] * scatter[split, 0] ** 0.7
        probs[a] = probs[b] = probs[b] / 2
        return point._replace(probs=probs / probs.sum(axis=1, keepdims=True))
