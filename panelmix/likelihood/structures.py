"""How the regimes' rates are tied together.

In every structure the log rates are a linear map of the structure's own log parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy

from panelmix.common.aliases import Sparse
from panelmix.likelihood.specification import ZERO, Specification

_TINY = 1e-300

# A reported parameter's kind, regime, source and target.
Key = tuple[str, int | None, int | None, int | None]


def log_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """log(top / bottom), and very low where there is nothing on top."""
    return np.where(top > _TINY, np.log(np.maximum(top / (bottom + 1e-280), _TINY)), ZERO)


class Structure(ABC):
    """Own parameters have the shape (..., size), and rates (..., regimes, moves).

    Attributes
    ----------
    moving : (regimes,)
        The regimes that have rates: all but the first `stayers`.
    is_rate : (size,)
        Which own parameters are measured per unit of time.
    closed_form
        Whether one `update` gives the maximum, when the moves out of a state share an exposure.
    """

    name: str
    closed_form = False
    stayers = 0
    is_rate: np.ndarray

    def __init__(self, spec: Specification, n_regimes: int) -> None:
        self.spec, self.n_regimes = spec, n_regimes
        self.moving = np.arange(n_regimes) >= self.stayers

    @property
    def size(self) -> int:
        return len(self.is_rate)

    @abstractmethod
    def terms(self) -> list[np.ndarray]:
        """Positions (moving regimes, moves) of the own parameters that add up to each log rate."""

    @abstractmethod
    def update(self, own: np.ndarray, jumps: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The M-step, from the expected jumps and exposure of each regime and move."""

    @abstractmethod
    def reorder(self, own: np.ndarray, order: np.ndarray) -> np.ndarray:
        """One set of parameters with the regimes in another order."""

    @abstractmethod
    def reported(self, own: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The free parameters on their natural scale, after adding `shift` to each log rate."""

    @abstractmethod
    def keys(self) -> list[Key]:
        """Kind, regime, source and target of each reported parameter."""

    @abstractmethod
    def exactly(self, log_rates: np.ndarray) -> np.ndarray:
        """The own parameters of positive rates that have this structure. They may be complex."""

    def nearest(self, rates: np.ndarray) -> np.ndarray:
        """The own parameters that come nearest to any rates."""
        return self.update(np.zeros((*rates.shape[:-2], self.size)), rates, np.ones_like(rates))

    def departures(self) -> np.ndarray | None:
        """For each move, which of a regime's departures from proportional rates it takes."""
        return None

    def normalize(self, own: np.ndarray) -> np.ndarray:
        """The usual one of the parameter vectors that give these rates."""
        return own

    def anchors(self, own: np.ndarray) -> np.ndarray:
        """Parameters to hold fixed, so that the others are identified."""
        return np.empty(0, np.intp)

    @cached_property
    def _terms(self) -> list[np.ndarray]:
        return self.terms()

    def log_rates(self, own: np.ndarray) -> np.ndarray:
        rates = np.full((*own.shape[:-1], self.n_regimes, self.spec.n_moves), ZERO, own.dtype)
        rates[..., self.stayers :, :] = sum(own.take(term, axis=-1) for term in self._terms)
        return rates

    @cached_property
    def spread(self) -> Sparse:
        """The linear map as a sparse matrix, (regimes * moves, size)."""
        n_rates = self.n_regimes * self.spec.n_moves
        rows = np.arange(n_rates).reshape(self.n_regimes, -1)[self.moving].ravel()
        columns = np.concatenate([term.ravel() for term in self._terms])
        entries = (np.ones(len(columns)), (np.tile(rows, len(self._terms)), columns))
        return scipy.sparse.csr_array(entries, shape=(n_rates, self.size))


class Unrestricted(Structure):
    """Every regime has its own rates."""

    name = "unrestricted"
    closed_form = True

    def __init__(self, spec: Specification, n_regimes: int) -> None:
        super().__init__(spec, n_regimes)
        self.is_rate = np.ones((n_regimes - self.stayers) * spec.n_moves, bool)

    def terms(self) -> list[np.ndarray]:
        return [np.arange(self.size).reshape(-1, self.spec.n_moves)]

    def update(self, own: np.ndarray, jumps: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return log_ratio(jumps, exposure)[..., self.stayers :, :].reshape(own.shape)

    def reorder(self, own: np.ndarray, order: np.ndarray) -> np.ndarray:
        return self.log_rates(own)[order][self.moving].ravel()

    def reported(self, own: np.ndarray, shift: np.ndarray) -> np.ndarray:
        log_rates = own.reshape(*own.shape[:-1], -1, self.spec.n_moves) + shift[..., None, :]
        return self.spec.natural(log_rates).reshape(own.shape)

    def exactly(self, log_rates: np.ndarray) -> np.ndarray:
        return log_rates[..., self.stayers :, :].reshape(*log_rates.shape[:-2], -1)

    def departures(self) -> np.ndarray:
        return np.arange(self.spec.n_moves)

    def keys(self) -> list[Key]:
        moves = list(zip(self.spec.source.tolist(), self.spec.target.tolist()))
        return [("q", m, i, j) for m in range(self.stayers, self.n_regimes) for i, j in moves]


class MoverStayer(Unrestricted):
    """The first regime never moves."""

    name = "mover-stayer"
    stayers = 1


class Restricted(Structure):
    """One jump matrix for all: log exit rates (regimes, leavable), then log jump shares."""

    name = "restricted"
    closed_form = True

    def __init__(self, spec: Specification, n_regimes: int) -> None:
        super().__init__(spec, n_regimes)
        self._n_exits = n_regimes * len(spec.leavable)
        self.is_rate = np.arange(self._n_exits + spec.n_moves) < self._n_exits

    def _split(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exits = own[..., : self._n_exits].reshape(*own.shape[:-1], self.n_regimes, -1)
        return exits, own[..., self._n_exits :]

    def _join(self, exits: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.concatenate([exits.reshape(*shares.shape[:-1], -1), shares], axis=-1)

    def terms(self) -> list[np.ndarray]:
        exits, shares = self._split(np.arange(self.size))
        return [exits[:, self.spec.row_of], np.tile(shares, (self.n_regimes, 1))]

    def update(self, own: np.ndarray, jumps: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        # Shares given the exit rates, then the reverse. Without rate effects the moves out of a
        # state share their exposure, and this is the closed form.
        spec = self.spec
        exits = np.exp(self._split(own)[0])[..., spec.row_of]
        shares = (jumps.sum(axis=-2) + _TINY) / ((exits * exposure).sum(axis=-2) + 1e-200)
        shares /= spec.row_sums(shares)[..., spec.row_of]
        exits = log_ratio(spec.row_sums(jumps), spec.row_sums(shares[..., None, :] * exposure))
        return self._join(exits, np.log(shares + _TINY))

    def normalize(self, own: np.ndarray) -> np.ndarray:
        exits, shares = self._split(own)
        total = np.log(self.spec.row_sums(np.exp(shares)))
        return self._join(exits + total[..., None, :], shares - total[..., self.spec.row_of])

    def anchors(self, own: np.ndarray) -> np.ndarray:
        by_size = np.lexsort((-self._split(own)[1], self.spec.row_of))
        return self._n_exits + by_size[self.spec.row_starts]

    def reorder(self, own: np.ndarray, order: np.ndarray) -> np.ndarray:
        exits, shares = self._split(own)
        return self._join(exits[order], shares)

    @cached_property
    def _not_last(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.spec.source) == 0)

    def reported(self, own: np.ndarray, shift: np.ndarray) -> np.ndarray:
        exits, shares = self._split(own)
        shares = shares + shift
        top = np.maximum.reduceat(shares.real, self.spec.row_starts, axis=-1)
        shifted = self._join(exits + top[..., None, :], shares - top[..., self.spec.row_of])
        exits, shares = self._split(np.exp(self.normalize(shifted)))
        if self.spec.step is not None:
            exits = exits / (1 + exits)
        return self._join(exits, shares[..., self._not_last])

    def exactly(self, log_rates: np.ndarray) -> np.ndarray:
        exits = np.log(self.spec.row_sums(np.exp(log_rates)))
        return self._join(exits, (log_rates - exits[..., self.spec.row_of])[..., -1, :])

    def departures(self) -> np.ndarray:
        return self.spec.row_of

    def keys(self) -> list[Key]:
        spec = self.spec
        moves = zip(spec.source[self._not_last].tolist(), spec.target[self._not_last].tolist())
        return [
            *(("q", m, i, None) for m in range(self.n_regimes) for i in spec.leavable.tolist()),
            *(("jump", None, i, j) for i, j in moves),
        ]


class Proportional(Structure):
    """One generator, times a speed per regime: log rates, then log speeds."""

    name = "proportional"

    def __init__(self, spec: Specification, n_regimes: int) -> None:
        super().__init__(spec, n_regimes)
        self.is_rate = np.arange(spec.n_moves + n_regimes) < spec.n_moves

    def _split(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return own[..., : self.spec.n_moves], own[..., self.spec.n_moves :]

    def terms(self) -> list[np.ndarray]:
        return list(np.meshgrid(*self._split(np.arange(self.size))))

    def update(self, own: np.ndarray, jumps: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        # Rates given the speeds, then the reverse.
        speeds = np.exp(self._split(own)[1])[..., None]
        rates = log_ratio(jumps.sum(axis=-2), (speeds * exposure).sum(axis=-2))
        expected = (np.exp(rates)[..., None, :] * exposure).sum(axis=-1)
        return np.concatenate([rates, log_ratio(jumps.sum(axis=-1), expected)], axis=-1)

    def normalize(self, own: np.ndarray) -> np.ndarray:
        rates, speeds = self._split(own)
        fastest = speeds.max(axis=-1, keepdims=True)
        return np.concatenate([rates + fastest, speeds - fastest], axis=-1)

    def anchors(self, own: np.ndarray) -> np.ndarray:
        return self.spec.n_moves + self._split(own)[1].argmax(axis=0, keepdims=True)

    def reorder(self, own: np.ndarray, order: np.ndarray) -> np.ndarray:
        rates, speeds = self._split(own)
        return np.concatenate([rates, speeds[order]])

    def reported(self, own: np.ndarray, shift: np.ndarray) -> np.ndarray:
        rates, speeds = self._split(own)
        last = speeds[..., -1:]
        parts = [self.spec.natural(rates + last + shift), np.exp(speeds[..., :-1] - last)]
        return np.concatenate(parts, axis=-1)

    def exactly(self, log_rates: np.ndarray) -> np.ndarray:
        speeds = log_rates[..., 0] - log_rates[..., -1:, 0]
        return np.concatenate([log_rates[..., -1, :], speeds], axis=-1)

    def keys(self) -> list[Key]:
        last, moves = self.n_regimes - 1, zip(self.spec.source.tolist(), self.spec.target.tolist())
        return [
            *(("q", last, i, j) for i, j in moves),
            *(("speed", m, None, None) for m in range(last)),
        ]


STRUCTURES: dict[str, type[Structure]] = {
    "unrestricted": Unrestricted,
    "restricted": Restricted,
    "mover-stayer": MoverStayer,
    "proportional": Proportional,
}
