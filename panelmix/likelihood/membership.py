"""The chance of each regime: a multinomial logit on the first state and subject covariates.

Without covariates it has one free intercept per first state and regime: the paper's s.
Coefficients have the shape (..., regimes, states + covariates).
"""

from __future__ import annotations

import numpy as np

from panelmix.likelihood.specification import Specification
from panelmix.likelihood.structures import log_ratio


def log_normalize(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log probabilities over the regimes, on axis -2, and the log of the sum removed."""
    top = logits.real.max(axis=-2, keepdims=True)
    total = np.log(np.exp(logits - top).sum(axis=-2, keepdims=True))
    return logits - top - total, (top + total)[..., 0, :]


def regime_probs(coefficients: np.ndarray, covariates: np.ndarray, n_states: int) -> np.ndarray:
    """Probabilities (..., profiles, states, regimes) for scaled covariates (profiles, columns)."""
    effects = np.einsum("...mk,pk->...pm", coefficients[..., n_states:], covariates)
    logits = coefficients[..., None, :, :n_states] + effects[..., None]
    return np.exp(log_normalize(logits)[0]).swapaxes(-1, -2)


class Members:
    """The subjects of one block, grouped by what decides their prior."""

    def __init__(
        self, first: np.ndarray, covariates: np.ndarray, weights: np.ndarray, n_states: int
    ) -> None:
        self.n_states = n_states
        if covariates.shape[1]:
            self.design = np.hstack([first[:, None] == np.arange(n_states), covariates])
            self.weights, self.group = weights, np.arange(len(first))
        else:
            states, self.group = np.unique(first, return_inverse=True)
            self.design = (states[:, None] == np.arange(n_states)).astype(float)
            self.weights = np.bincount(self.group, weights)
        self.squares = self.weights @ self.design**2

    def prior(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Probabilities (..., regimes, groups), and the weighted log normaliser (...)."""
        logits = coefficients @ self.design.T
        top = logits.max(axis=-2, keepdims=True)
        probs = np.exp(logits - top)
        total = probs.sum(axis=-2, keepdims=True)
        return probs / total, (top + np.log(total))[..., 0, :] @ self.weights

    def expected(self, probs: np.ndarray) -> np.ndarray:
        """The totals of the design that the prior expects in each regime."""
        return (probs * self.weights) @ self.design

    def information(self, probs: np.ndarray) -> np.ndarray:
        """The complete-data information of the flattened coefficients."""
        m, v = len(probs), self.design.shape[1]
        information = np.zeros((m, v, m, v))
        # Sums over pairs need no 1 - p, which would lose all precision near the boundary.
        for a in range(m):
            for b in range(a):
                block = (self.design.T * (self.weights * probs[a] * probs[b])) @ self.design
                information[a, :, a] += block
                information[b, :, b] += block
                information[a, :, b] = information[b, :, a] = -block
        return information.reshape(m * v, m * v)


def update(
    spec: Specification,
    coefficients: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    squares: np.ndarray,
    stride: np.ndarray,
) -> np.ndarray:
    """The M-step for a batch of starts.

    Intercepts take a step of iterative scaling, which without covariates is the closed form.
    Effects take `stride` times a gradient step, scaled by a bound on the curvature.
    """
    n = spec.n_states
    step = np.empty_like(coefficients)
    seen = spec.started & (expected[..., :n].sum(axis=-2, keepdims=True) > 0)
    step[..., :n] = np.where(seen, log_ratio(observed[..., :n], expected[..., :n]), 0)
    if coefficients.shape[-1] > n:
        slope = (observed - expected)[..., n:] / (squares[:, None, n:] + 1e-300)
        step[..., n:] = 2 * stride[:, None, None] * slope
    return coefficients + step
