"""A block of subjects. Blocks share nothing, and their totals add up."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from panelmix.histories.event_history import Histories
from panelmix.likelihood.model import Model
from panelmix.likelihood.scheme import Scheme, one_of_each
from panelmix.likelihood.specification import ZERO, Specification
from panelmix.likelihood.totals import Totals

# Starts are evaluated in batches whose arrays stay in the processor's cache.
_BATCH = 2**17


class Clusters(NamedTuple):
    """Each subject's cluster, its history in the block, and its weight."""

    group: np.ndarray
    history: np.ndarray
    weights: np.ndarray


class Block(ABC):
    """Gives each subject's log-likelihood in each regime, and the counts that are then expected.

    Identical histories are kept once.

    Attributes
    ----------
    weights, squared_weights, known : (histories,)
        The sums over the subjects with each history, and its known regime (or None for all).
    history : (subjects,)
        Which is each subject's. Only results by subject need it.
    """

    scheme: Scheme

    def _merge(self, histories: Histories, kind: np.ndarray | None, scale: float) -> np.ndarray:
        """Take subjects of one `kind` for one history. Returns a subject of each."""
        self.history = np.arange(len(histories)) if kind is None else kind
        one, weights = one_of_each(self.history), histories.weights * scale
        self.weights = self.squared_weights = np.bincount(self.history, weights)
        if histories.sampling is not None or scale != 1:
            # Each repeat of a history is an independent subject.
            repeats = 1 if histories.freq is None else np.maximum(histories.freq, 1e-300)
            self.squared_weights = np.bincount(self.history, weights**2 / repeats)
        self.known = None if histories.known is None else histories.known[one]
        group = histories.group
        self.clusters = None if group is None else Clusters(group, self.history, weights)
        return one

    def for_fitting(self) -> Block:
        """Forget what grows with the number of subjects rather than of distinct histories."""
        del self.history
        return self

    @property
    @abstractmethod
    def work(self) -> int:
        """A rough cost of one regime's E-step, in multiplications."""

    @property
    @abstractmethod
    def _footprint(self) -> int:
        """About how many numbers one regime's E-step holds at once."""

    @abstractmethod
    def _totals(self, model: Model, theta: np.ndarray) -> Totals:
        """The E-step for a few starts."""

    @abstractmethod
    def posterior(self, model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regime probabilities (subjects, regimes), and the subjects that no regime allows.

        Those get the regimes that rule out the fewest of their moves, weighed by the rest. But
        whoever has moved is in no regime that never moves.
        """

    @property
    def sketch(self) -> Block:
        """A stand-in whose E-step is quicker, and good enough to tell poor starts from good."""
        return self

    def totals(self, model: Model, theta: np.ndarray, rough: bool = False) -> Totals:
        """The E-step for many starts, (starts, parameters). A `rough` one is the sketch's."""
        block = self.sketch if rough else self
        per_start = model.n_regimes * max(block._footprint, self.scheme.size // 4)
        batch = max(1, _BATCH * (1 + rough) // per_start)
        if len(theta) <= batch:
            return block._totals(model, theta)
        batches = np.array_split(theta, -(-len(theta) // batch))
        passes = [block._totals(model, some).arrays() for some in batches]
        return Totals(*map(np.concatenate, zip(*passes)))

    def _ruled_out(self, n_regimes: int) -> np.ndarray:
        """Regimes other than a history's known one, (regimes, histories)."""
        if self.known is None or n_regimes == 1:  # the Markov fit that a search starts from
            return np.zeros((n_regimes, len(self.weights)), bool)
        return (self.known >= 0) & (self.known != np.arange(n_regimes)[:, None])

    def _weigh(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted posterior and llf, from log chances (starts, regimes, histories).

        The posterior takes the place of `scores`.
        """
        if self.known is not None:
            scores += scores.dtype.type(ZERO) * self._ruled_out(scores.shape[1])
        top = scores.max(axis=1)
        scores -= top[:, None]
        # Smaller posteriors change nothing, and would slow the products with subnormals.
        least = -300 if scores.dtype == float else -40
        posterior = np.exp(scores.clip(least, 0, out=scores), out=scores)
        total = posterior.sum(axis=1)
        top += np.log(total)
        posterior *= np.divide(self.weights.astype(total.dtype), total, out=total)[:, None]
        return posterior, top.astype(float, copy=False) @ self.weights

    def _log_rates(self, model: Model, theta: np.ndarray) -> np.ndarray:
        """(starts × regimes, patterns, moves)."""
        log_rates = model.log_rates(theta)[:, :, None]
        if model.n_effects:
            log_rates = log_rates + model.log_factors(theta, self.scheme.covariates)
        return log_rates.reshape(-1, *log_rates.shape[2:])

    def _rate_totals(
        self,
        model: Model,
        theta: np.ndarray,
        log_rates: np.ndarray,
        jumps: np.ndarray,
        time: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """The fields of `Totals` that follow from the scheme's expected jumps and times."""
        # Patterns go on the last axis, since they may be far more than the moves.
        jumps, exposure, time = (
            array.reshape(len(theta), model.n_regimes, *array.shape[1:]).swapaxes(2, 3)
            for array in (jumps, self.scheme.at_risk(log_rates, time), time)
        )
        score = information = np.empty((len(theta), 0))
        if model.n_effects:
            x = self.scheme.covariates
            exposure *= np.exp(np.ascontiguousarray(model.log_factors(theta, x).swapaxes(2, 3)))
            fitted = np.einsum("smk,smkp->skp", np.exp(model.log_rates(theta)), exposure)
            score = (jumps.sum(axis=1) - fitted) @ x
            x = np.hstack([np.ones((len(x), 1)), x])
            information = np.stack([(fitted * column) @ x for column in x.T], axis=-1)
        return {
            "jumps": jumps.sum(axis=3),
            "exposure": exposure.sum(axis=3),
            "time": time.sum(axis=3),
            "effect_score": score,
            "effect_information": information,
        }


def member_covariates(histories: Histories, spec: Specification) -> np.ndarray:
    """The scaled covariates of membership, (subjects, columns)."""
    if histories.member is None:
        return np.empty((len(histories), 0))
    return spec.member_scaling.apply(histories.member)


def never_moving(model: Model, theta: np.ndarray) -> np.ndarray:
    """The regimes whose rates are all zero."""
    return model.log_rates(theta).max(axis=-1) < ZERO / 2
