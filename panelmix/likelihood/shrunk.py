"""Rates under the automatic prior: pooled rate × the regime's speed × its departure."""

from __future__ import annotations

import numpy as np

from panelmix.likelihood.specification import Specification
from panelmix.likelihood.structures import Key, Structure

# Between ordered states, each further step makes a move this much less likely ...
_DECAY = 0.2
# ... but never less likely than this against the nearest, lest a long leap be ruled out.
_LEAST_WEIGHT = 1e-6


def pseudo_jumps(spec: Specification) -> np.ndarray:
    """Where the one pseudo-stay in each state ends: (moves,)."""
    steps = np.abs(spec.source - spec.target) * spec.ordered
    steps = steps - np.minimum.reduceat(steps, spec.row_starts)[spec.row_of]
    weights = np.maximum(_DECAY**steps, _LEAST_WEIGHT)
    return weights / spec.row_sums(weights)[spec.row_of]


def _best_shift(jumps: np.ndarray | float, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The x that maximises ``jumps * x - up * exp(x) - down * exp(-x)``."""
    root = np.abs(jumps) + np.sqrt(np.square(jumps) + 4 * up * down)
    return np.log(np.where(np.greater(jumps, 0), root / (2 * up), 2 * down / root))


class Shrunk(Structure):
    """Another structure's rates, as log pooled rates, speeds and departures.

    The parts are more than the rates need, and the prior tells them apart: each adds
    ``pseudo_jumps * own - pseudo_exposure * exp(own)`` to the objective. Departures have
    `strength` of both. With an infinite one there are none, and a single moving regime has
    neither speed nor departures.
    """

    def __init__(self, base: Structure, strength: float) -> None:
        super().__init__(base.spec, base.n_regimes)
        spec, movers = base.spec, int(base.moving.sum())
        self.base, self.name, self.moving, self.stayers = base, base.name, base.moving, base.stayers
        self._speeds = movers * (movers > 1)
        # The moves of one regime that share a departure, numbered in order.
        self._groups = base.departures() if self._speeds and np.isfinite(strength) else None
        self.strength = np.inf if self._groups is None else strength
        self.n_departures = 0 if self._groups is None else movers * (int(self._groups[-1]) + 1)
        towards_one = np.append(np.ones(self._speeds), np.full(self.n_departures, strength))
        self.pseudo_jumps = np.append(pseudo_jumps(spec), towards_one)
        self.pseudo_exposure = np.append(np.full(spec.n_moves, spec.mean_stay), towards_one)
        self.is_rate = np.arange(len(self.pseudo_jumps)) < spec.n_moves

    def _split(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views: pooled rates (..., 1, moves), speeds (..., movers, 1), departures by mover."""
        moves, lead = self.spec.n_moves, own.shape[:-1]
        departures = own[..., moves + self._speeds :]
        width = self.n_departures // max(self._speeds, 1)
        return (
            own[..., None, :moves],
            own[..., moves : moves + self._speeds, None],
            departures.reshape(*lead, self._speeds, width),
        )

    def _grouped(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., moves) over the moves that share a departure."""
        return (
            values
            if values.shape[-1] * self._speeds == self.n_departures
            else self.spec.row_sums(values)
        )

    def terms(self) -> list[np.ndarray]:
        pooled, speeds, departures = self._split(np.arange(self.size))
        parts = [pooled] + [speeds] * bool(self._speeds)
        parts += [] if self._groups is None else [departures[:, self._groups]]
        return [np.broadcast_to(part, (self.moving.sum(), self.spec.n_moves)) for part in parts]

    def update(self, own: np.ndarray, jumps: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        # Each part in turn, given the others: (jumps + pseudo-jumps) / (expected + pseudo).
        own, k = own.copy(), self.strength
        pooled, speeds, departures = self._split(own)
        jumps, exposure = jumps[..., self.moving, :], exposure[..., self.moving, :]
        if self._groups is not None:
            expected = self._grouped(exposure * np.exp(pooled + speeds))
            departures[...] = np.log((self._grouped(jumps) + k) / (expected + k))
            exposure = exposure * np.exp(departures[..., self._groups])
        if self._speeds:
            expected = (exposure * np.exp(pooled)).sum(axis=-1, keepdims=True)
            speeds[...] = np.log((jumps.sum(axis=-1, keepdims=True) + 1) / (expected + 1))
            exposure = exposure * np.exp(speeds)
        total = jumps.sum(axis=-2) + self.pseudo_jumps[self.is_rate]
        pooled[..., 0, :] = np.log(total / (exposure.sum(axis=-2) + self.spec.mean_stay))
        return self._rebalanced(own)

    def _rebalanced(self, own: np.ndarray) -> np.ndarray:
        """Shift weight between the parts, in place, as the prior prefers. No rate changes.

        Where there are many events, the updates above would take long to do so.
        """
        if not self._speeds:
            return own
        pooled, speeds, departures = self._split(own)
        k, stay, pseudo = self.strength, self.spec.mean_stay, self.pseudo_jumps[self.is_rate]
        if self._groups is not None:
            shift = _best_shift(
                self._grouped(pseudo) - k * self._speeds,
                stay * self._grouped(np.exp(pooled)),
                k * np.exp(departures).sum(axis=-2, keepdims=True),
            )
            pooled += shift[..., self._groups]
            departures -= shift
            spread = k * np.exp(departures).sum(axis=-1, keepdims=True)
            shift = _best_shift(1 - k * departures.shape[-1], np.exp(speeds), spread)
            speeds += shift
            departures -= shift
        shift = _best_shift(
            pseudo.sum() - self._speeds,
            stay * np.exp(pooled).sum(axis=-1, keepdims=True),
            np.exp(speeds).sum(axis=-2, keepdims=True),
        )
        pooled += shift
        speeds -= shift
        return own

    def nearest(self, rates: np.ndarray) -> np.ndarray:
        own = np.zeros((*rates.shape[:-2], self.size))
        pooled, speeds, departures = self._split(own)
        rates = np.maximum(rates[..., self.moving, :], 1e-30)
        pooled[...] = np.log(rates.mean(axis=-2, keepdims=True))
        if self._speeds:
            totals = rates.sum(axis=-1, keepdims=True)
            speeds[...] = np.log(totals / totals.mean(axis=-2, keepdims=True))
        if self._groups is not None:
            departures[...] = np.log(self._grouped(rates) / self._grouped(np.exp(pooled + speeds)))
        return self._rebalanced(self._rebalanced(own))

    def reorder(self, own: np.ndarray, order: np.ndarray) -> np.ndarray:
        if not self._speeds:
            return own
        pooled, speeds, departures = self._split(own)
        order = order[self.moving] - (~self.moving).sum()
        return np.concatenate([pooled[0], speeds[order, 0], departures[order].ravel()])

    def exactly(self, log_rates: np.ndarray) -> np.ndarray:
        return self.nearest(np.exp(log_rates))

    def reported(self, own: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return self.base.reported(self.base.exactly(self.log_rates(own)), shift)

    def keys(self) -> list[Key]:
        return self.base.keys()
