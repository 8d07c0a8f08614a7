"""exp(Q t) for stacks of generators and times, and its gradient.

The method is uniformisation with squaring. With mu at least every exit rate, R = I + Q / mu is
a stochastic matrix and exp(Q t) = sum over n of Poisson(n; mu t) R^n. No term is negative, so
nothing cancels: tiny probabilities keep their relative accuracy, and defective generators need
no care. One generator's powers serve all its times in a single product. Long times are halved
until the series is short, and the result is squared back.

Every step is analytic in Q, so a complex perturbation of Q gives exact derivatives.
"""

from __future__ import annotations

import numpy as np
import scipy

# Entries of a working array, beyond which work is done in chunks.
CHUNK = 2**21

# The size of a complex step. Nothing is subtracted, so it can be far below rounding error.
STEP = 1e-20

_MOST_STATES = 50
# From so many times on, powers beat squarings; up to this power, rounding does not build up.
_MANY_TIMES, _MOST_MULTIPLES = 6, 64


def generators_from(
    rates: np.ndarray, source: np.ndarray, target: np.ndarray, n: int
) -> np.ndarray:
    """Generators (..., n, n) from the rates (..., moves) of the moves source -> target."""
    generators = np.zeros((*rates.shape[:-1], n, n), rates.dtype)
    generators[..., source, target] = rates
    generators[..., range(n), range(n)] = -generators.sum(axis=-1)
    return generators


def _times_real(real: np.ndarray, other: np.ndarray) -> np.ndarray:
    """``real @ other``, without making a complex copy of `real`."""
    return (real @ np.ascontiguousarray(other).view(float)).view(other.dtype)


def _poisson(means: np.ndarray, most: int) -> np.ndarray:
    """The chances (count, 0 to most, means) of each number of events; `most` is a power of two."""
    weights = np.empty((len(means), most + 1, means.shape[1]))
    weights[:, 0], weights[:, 1] = 1, means
    for k in (2**j for j in range(most.bit_length() - 1)):
        np.multiply(weights[:, 1 : k + 1], weights[:, k, None], out=weights[:, k + 1 : 2 * k + 1])
    weights *= np.exp(-means)[:, None]
    weights *= _inverse_factorials(most + 1)[:, None]
    # This keeps slow subnormal numbers out of the products.
    weights[weights < 1e-260] = 0
    return weights


class Powers:
    """R^0 to R^terms for R = I + Q / mu, by doubling: `value` is (count, terms + 1, n, n).

    Without `mu`, the matrices given are R.
    """

    def __init__(self, generators: np.ndarray, mu: np.ndarray | None, terms: int) -> None:
        count, n, _ = generators.shape
        self._mu = 1.0 if mu is None else mu[:, None, None]
        self._doublings = [2**j for j in range(terms.bit_length() - 1)]
        self.value = powers = np.empty((count, terms + 1, n, n), generators.dtype)
        powers[:, 0] = np.eye(n)
        powers[:, 1] = generators if mu is None else powers[:, 0] + generators / self._mu
        stacked = powers.reshape(count, -1, n)[:, n:]
        for k in self._doublings:
            np.matmul(stacked[:, : k * n], powers[:, k], out=stacked[:, k * n : 2 * k * n])

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """The derivative of ``(weights * value).sum()`` by the generators. Overwrites `weights`."""
        count, _, n, _ = self.value.shape
        stacked, back = (array.reshape(count, -1, n)[:, n:] for array in (self.value, weights))
        for k in reversed(self._doublings):
            outer = back[:, k * n : 2 * k * n]
            back[:, : k * n] += outer @ np.ascontiguousarray(self.value[:, k].transpose(0, 2, 1))
            back[:, (k - 1) * n : k * n] += stacked[:, : k * n].transpose(0, 2, 1) @ outer
        return back[:, :n] / self._mu


class Exponentials:
    """exp(Q t) for each generator at each of its times.

    Parameters
    ----------
    generators : (count, states, states)
    times : (count, times)
    reach : int
        The most jumps that a path between two states needs. The series runs well past it.

    Attributes
    ----------
    value : (count, times, states, states)
    """

    def __init__(self, generators: np.ndarray, times: np.ndarray, reach: int) -> None:
        count, n, _ = generators.shape
        terms, longest = self.plan(times.shape[1], reach)
        fastest = -np.einsum("uii->ui", generators.real).min(axis=1)
        self._mu = np.maximum(fastest, 1e-6 / max(times.max(initial=0), 1e-100))
        spans = self._mu[:, None] * times
        halvings = np.maximum(np.frexp(spans / longest)[1], 0)
        spans = np.ldexp(spans, -halvings)
        if (spans == spans[0]).all():  # as for complex steps from one generator
            spans = spans[:1]

        self._weights = _poisson(spans, terms)
        self._powers = Powers(generators, self._mu, terms)
        powers = self._powers.value
        value = _times_real(self._weights.transpose(0, 2, 1), powers.reshape(count, -1, n * n))
        value = value.reshape(-1, n, n)
        self._squarings = []
        for level in range(halvings.max(initial=0)):
            which = np.flatnonzero(halvings > level)
            half = value[which]
            whole = half @ half
            if level % 4 == 3:
                # Squaring doubles any error in the row sums.
                whole /= whole.sum(axis=-1, keepdims=True)
            value[which] = whole
            self._squarings.append((which, half))
        self.value = value.reshape(count, -1, n, n)

    @staticmethod
    def plan(times: int, reach: int) -> tuple[int, float]:
        """The number of terms, a power of two, and the largest mu t that they sum to precision."""
        if reach > 4:
            return (32 if reach <= 20 else 64), 1.0
        # With many times to a generator, terms are cheap and squarings dear.
        return (32, 5.0) if times > 8 else (16, 1.0)

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """The derivative of ``(weights * value).sum()`` by each entry of each generator."""
        count, _, n, _ = self.value.shape
        back = weights.astype(self.value.dtype, copy=bool(self._squarings))
        back = back.reshape(-1, n, n)
        for which, half in reversed(self._squarings):
            turned, outer = np.ascontiguousarray(half.transpose(0, 2, 1)), back[which]
            back[which] = outer @ turned + turned @ outer
        back = _times_real(self._weights, back.reshape(count, -1, n * n))
        return self._powers.gradient(back.reshape(count, -1, n, n))


class Multiples:
    """As `Exponentials`, for distinct whole multiples of one time: powers of one matrix."""

    def __init__(self, generators: np.ndarray, times: np.ndarray, reach: int) -> None:
        unit = times[times > 0].min()
        steps = np.rint(times / unit).astype(np.intp)
        self._at = np.arange(len(times))[:, None], steps
        self._first = Exponentials(generators, np.full((len(times), 1), unit), reach)
        self._powers = Powers(self._first.value[:, 0], None, 2 ** int(steps.max() - 1).bit_length())
        self.value = self._powers.value[self._at]

    @staticmethod
    def suit(times: np.ndarray) -> bool:
        """Whether there are many times, all of them small multiples of the shortest."""
        if times.shape[1] < _MANY_TIMES:
            return False
        steps = times / times[times > 0].min()
        most = min(2 * times.shape[1], _MOST_MULTIPLES)
        return bool(steps.max() <= most and (steps == np.rint(steps)).all())

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        back = np.zeros_like(self._powers.value)
        back[self._at] = weights.reshape(self.value.shape)
        return self._first.gradient(self._powers.gradient(back)[:, None])


class ExponentialRows:
    """One row of exp(Q) for each of many generators, which lie on the last axis.

    Parameters
    ----------
    generators : (states, states, count)
    rows : (count,)
    reach : int
        As for `Exponentials`.

    Attributes
    ----------
    value : (states, count)
    """

    # The largest exit rates that so many terms sum to precision. Faster ones need squaring.
    _PLANS = ((0.25, 12), (1.0, 17), (3.0, 26), (8.0, 42))

    def __init__(self, generators: np.ndarray, rows: np.ndarray, reach: int) -> None:
        n, self._rows = len(generators), rows
        fastest = -np.einsum("iic->ic", generators.real).min(axis=0)
        plan = np.searchsorted([longest for longest, _ in self._PLANS], fastest)
        self.value = np.empty(generators.shape[1:], generators.dtype)
        self._series = []
        for k, (_, terms) in enumerate(self._PLANS):
            planned = np.flatnonzero(plan == k)
            # Batches that stay in the processor's cache.
            for at in range(0, len(planned), batch := 2**14 // n):
                which = planned[at : at + batch]
                shifted = generators.take(which, axis=2)
                shifted[range(n), range(n)] += fastest[which]
                series = np.zeros((terms + reach, n, len(which)), generators.dtype)
                series[0, rows[which], np.arange(len(which))] = np.exp(-fastest[which])
                for order in range(1, len(series)):
                    np.einsum("ic,ijc->jc", series[order - 1], shifted, out=series[order])
                self.value[:, which] = np.tensordot(_inverse_factorials(len(series)), series, 1)
                self._series.append((which, shifted, series))
        self._stiff = stiff = np.flatnonzero(plan == len(self._PLANS))
        if len(stiff):
            stack = np.ascontiguousarray(generators[..., stiff].transpose(2, 0, 1))
            self._whole = Exponentials(stack, np.ones((len(stiff), 1)), reach)
            self.value[:, stiff] = self._whole.value[np.arange(len(stiff)), 0, rows[stiff]].T

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """The derivative of ``(weights * value).sum()`` by each entry of each generator."""
        n, stiff = len(weights), self._stiff
        gradient = np.empty((n, *weights.shape), self.value.dtype)
        for which, shifted, series in self._series:
            back = _inverse_factorials(len(series))[1:, None, None] * weights[:, which]
            for order in range(len(back) - 1, 0, -1):
                back[order - 1] += np.einsum("ijc,jc->ic", shifted, back[order])
            gradient[..., which] = np.einsum("kic,kjc->ijc", series[:-1], back)
        if len(stiff):
            whole = np.eye(n)[self._rows[stiff], :, None] * weights[:, stiff].T[:, None]
            gradient[..., stiff] = self._whole.gradient(whole).transpose(1, 2, 0)
        return gradient


def _inverse_factorials(count: int) -> np.ndarray:
    return 1 / np.cumprod(np.maximum(np.arange(float(count)), 1))


def _expm(stack: np.ndarray) -> np.ndarray:
    """SciPy's exponential, kept from its shortcut for triangular matrices.

    That loses half the digits when two rates of a progressive chain nearly coincide.
    """
    stack[..., 0, -1] += 1e-300
    stack[..., -1, 0] += 1e-300
    value = scipy.linalg.expm(stack)
    return np.where(value.real < 1e-200, 0, value)


def exponentials(generators: np.ndarray, times: np.ndarray) -> np.ndarray:
    """exp(Q t) for generators (..., states, states) and times that broadcast to (...)."""
    n = generators.shape[-1]
    shape = np.broadcast_shapes(generators.shape[:-2], np.shape(times))
    stack = np.broadcast_to(generators, (*shape, n, n)).reshape(-1, n, n)
    spans = np.broadcast_to(np.asarray(times, float), shape).reshape(-1, 1)
    if n > _MOST_STATES:
        # The stack of powers would be large.
        return _expm(stack * spans[..., None]).reshape(*shape, n, n)
    value = np.empty_like(stack)
    size = max(1, CHUNK // (32 * n * n))
    for at in range(0, len(stack), size):
        part = slice(at, at + size)
        value[part] = Exponentials(stack[part], spans[part], n - 1).value[:, 0]
    return value.reshape(*shape, n, n)


def integrals(generators: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The integral of exp(Q s) over s from 0 to t, with the shapes of `exponentials`."""
    n = generators.shape[-1]
    spans = np.asarray(times, float)[..., None, None]
    scaled = generators * spans
    block = np.zeros((*scaled.shape[:-2], 2 * n, 2 * n))
    block[..., :n, :n] = scaled
    block[..., :n, n:] = np.eye(n)
    return _expm(block)[..., :n, n:] * spans
