"""Starts drawn many at a time: around the Markov fit, or by changing part of a good point."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from panelmix.likelihood.model import Model
from panelmix.search.initial_values import USUAL_ERROR, InitialValues, with_errors

# How often each change is made: with two moving regimes or fewer, and with more regimes.
_CHANGES = {
    "swap": (0.2, 0.15),
    "redraw": (0.1, 0.05),
    "shake": (0.25, 0.1),
    "avoid": (0.3, 0.2),
    "halt": (0.15, 0.05),
    "split": (0, 0.25),
    "replace": (0, 0.2),
}
# How far a point may be moved toward the Markov fit before its change; otherwise by the first.
_REOPENINGS = {
    "swap": (0.05, 0.2, 0.5),
    "redraw": (0.05, 0.2, 0.5),
    "shake": (0.2, 0.2, 0.5, 0.9),
    "avoid": (0.05,),
    "halt": (0.05,),
    "split": (0.2,),
    "replace": (0.2,),
}
# What is left of a rate or a share that a change shuts off, and the share of a new regime.
_SHUT, _NEW_SHARE = 0.01, 0.03


def _trade(values: np.ndarray, one: np.ndarray, other: np.ndarray, part: np.ndarray) -> None:
    """In each start of `values` (starts, regimes, columns), two regimes trade the marked part."""
    a, b = (np.arange(len(values)), one), (np.arange(len(values)), other)
    values[a], values[b] = (
        np.where(part, values[b], values[a]),
        np.where(part, values[a], values[b]),
    )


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
            shares = USUAL_ERROR * np.exp(rng.uniform(-3.4, 1.1, (count, 1)))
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

    def _pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Two regimes for each start: ones that move, if there are two."""
        moving = self.model.structure.moving
        return tuple(np.argsort(self._rng.random((count, len(moving))) - moving, axis=1)[:, :2].T)

    def _part(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each start, some states and the moves out of them; or no state and any moves."""
        rng, spec = self._rng, self.model.spec
        by_move = rng.random((count, 1)) < 0.3
        states = self._some_states(count) & ~by_move
        some = rng.random((count, spec.n_moves)) < rng.uniform(0.05, 0.4, (count, 1))
        return states, np.where(by_move, some[:, self._move_ranks], states[:, spec.source])

    def _change(self, kind: str, point: InitialValues) -> None:
        """Make one kind of change to every start, in place."""
        rng, spec, markov = self._rng, self.model.spec, self.markov.rates
        rates, probs, count = point.rates, point.probs, len(point.rates)
        each, (one, other) = np.arange(count), self._pairs(count)
        if kind == "swap":
            states, moves = self._part(count)
            _trade(
                rates, one, other, moves | states[:, spec.target] & (rng.random((count, 1)) < 0.5)
            )
            _trade(probs, one, other, states)
        elif kind == "redraw":
            (states, moves), fresh = self._part(count), self.random(count)
            np.copyto(rates, fresh.rates, where=moves[:, None])
            np.copyto(probs, fresh.probs, where=states[:, None])
        elif kind == "shake":
            rates *= (self.random(count).rates / markov) ** rng.uniform(0.3, 0.8, (count, 1, 1))
        elif kind == "avoid":
            # One regime neither starts in some states nor enters them.
            states = self._some_states(count)
            rates[each, one] *= np.where(states[:, spec.target], _SHUT, 1)
            probs[each, one] *= np.where(states, _SHUT, 1)
        elif kind == "halt":
            rates[each, one] *= np.where(self._some_states(count)[:, spec.source], _SHUT, 1)
        elif kind == "split":
            # The smallest regime is the likeliest to be wasted, and a large one to hide two.
            sizes = probs[..., spec.started].mean(axis=-1)
            smallest = np.where(self.model.structure.moving, sizes, 2).argmin(axis=1)
            other = np.where(other == smallest, one, other)
            one = np.where(rng.random(count) < 0.5, smallest, one)
            rates[each, one] = rates[each, other] * (self.random(count).rates[:, 0] / markov) ** 0.7
            probs[each, one] = probs[each, other] = probs[each, other] / 2
        else:
            # A small regime with rates of any kind, fast ones above all, takes the place of one.
            noise = 1.5 * self._noise(count, self._move_ranks)[:, 0] + rng.uniform(0, 2, (count, 1))
            rates[each, one], probs[each, one] = markov * np.exp(noise), _NEW_SHARE
        probs /= probs.sum(axis=1, keepdims=True)

    def near(self, thetas: np.ndarray) -> list[InitialValues]:
        """Good points (starts, parameters), each with part of it changed; grouped by the change.

        Local maxima differ in which regime is which within a few states, in which rates are
        zero, or in what one regime is used for.
        """
        rng, found = self._rng, []
        chances = [both[self.model.n_regimes > 2] for both in _CHANGES.values()]
        for kind in np.unique(kinds := rng.choice(list(_CHANGES), len(thetas), p=chances)):
            points = InitialValues.of(self.model, thetas[kinds == kind])
            amounts = rng.choice(_REOPENINGS[kind], len(points.rates))
            found.append(points.reopened(self.markov.rates[0], amounts))
            self._change(kind, found[-1])
        return found

    def swaps(self, best: np.ndarray, most: int) -> InitialValues:
        """Copies of the vector `best`, in each of which two regimes trade all that touches a state.

        Every state and pair has one, unless that makes more than `most`.
        """
        spec, pairs = self.model.spec, combinations(np.flatnonzero(self.model.structure.moving), 2)
        trades = [(state, *pair) for pair in pairs for state in self._leavable]
        state, one, other = self._rng.permutation(trades)[:most].T
        point = InitialValues.of(self.model, np.tile(best, (len(state), 1)))
        point = point.reopened(self.markov.rates[0], 0.2)
        states = state[:, None] == np.arange(spec.n_states)
        _trade(point.rates, one, other, states[:, spec.source] | states[:, spec.target])
        _trade(point.probs, one, other, states)
        return point
