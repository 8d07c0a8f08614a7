"""A model's parameters as one vector, theta.

In order: the structure's own log parameters, the coefficients of the rate effects, and the
membership coefficients (regimes, states + covariates). Where states are hidden, the log chances
of the true first states follow, then each reporting error's log odds against a true report.
Effects refer to scaled covariates. A leading axis holds many vectors at once, such as the starts
of a search.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from panelmix.common.aliases import Sparse
from panelmix.likelihood.membership import log_normalize
from panelmix.likelihood.shrunk import Shrunk
from panelmix.likelihood.specification import ZERO, Specification
from panelmix.likelihood.structures import STRUCTURES

Marks = np.ndarray | bool


def _log_softmax(logits: np.ndarray) -> np.ndarray:
    return log_normalize(logits[..., None])[0][..., 0]


class Model:
    """A specification, a structure and a number of regimes.

    Under the automatic prior, `strength` holds the regimes' departures from the pooled rates.
    """

    def __init__(
        self, spec: Specification, structure: str, n_regimes: int, strength: float = np.inf
    ) -> None:
        self.spec, self.n_regimes, self.strength = spec, n_regimes, strength
        self.structure = STRUCTURES[structure if n_regimes > 1 else "unrestricted"](spec, n_regimes)
        if spec.shrunk:
            self.structure = Shrunk(self.structure, strength)
        self.n_effects, self.n_coefficients = len(spec.effects[0]), len(spec.coefficients[0])
        self.n_hidden = (spec.n_states + int(spec.misreport.sum())) * spec.hidden
        self._n_member = spec.n_member
        self._member_at = self.structure.size + self.n_coefficients
        self._hidden_at = self._member_at + n_regimes * spec.n_member
        self.size = self._hidden_at + self.n_hidden

    def split(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Own parameters, rate effects and membership coefficients."""
        own, at = self.structure.size, self._member_at
        member = theta[..., at : self._hidden_at]
        shape = (*theta.shape[:-1], self.n_regimes, self._n_member)
        return theta[..., :own], theta[..., own:at], member.reshape(shape)

    def hidden(self, theta: np.ndarray) -> np.ndarray:
        """The rest: true first states, then errors in the order of ``spec.misreport``."""
        return theta[..., self._hidden_at :]

    def join(
        self, own: np.ndarray, effects: np.ndarray, member: np.ndarray, hidden: np.ndarray
    ) -> np.ndarray:
        member = member.reshape(*own.shape[:-1], -1)
        return np.concatenate([own, effects, member, hidden], axis=-1)

    def log_rates(self, theta: np.ndarray) -> np.ndarray:
        """(..., regimes, moves), where the scaled covariates are zero."""
        return self.structure.log_rates(theta[..., : self.structure.size])

    def by_move(self, effects: np.ndarray) -> np.ndarray:
        """Coefficients as (..., moves, columns), with zeros where there is no effect."""
        matrix = np.zeros((*effects.shape[:-1], *self.spec.acts.shape), effects.dtype)
        matrix[..., self.spec.acts] = effects[..., self.spec.coefficient_of]
        return matrix

    def effect_matrix(self, theta: np.ndarray) -> np.ndarray:
        """The rate effects as (..., moves, columns)."""
        return self.by_move(self.split(theta)[1])

    def log_factors(self, theta: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """What covariates (patterns, columns) add to the log rates: (..., 1, patterns, moves)."""
        factors = (covariates @ self.effect_matrix(theta).swapaxes(-1, -2))[..., None, :, :]
        # A trial step may be wild, but must not overflow.
        return np.where(factors.real > 100, 100, factors)

    def log_initial(self, theta: np.ndarray) -> np.ndarray:
        """Where states are hidden, the log chances (..., states) of the true first state."""
        logits = self.hidden(theta)[..., : self.spec.n_states]
        return _log_softmax(np.where(self.spec.first, logits, ZERO))

    def log_reports(self, theta: np.ndarray) -> np.ndarray:
        """Where states are hidden, the log chances (..., true, seen) of each report."""
        n = self.spec.n_states
        logits = np.full((*theta.shape[:-1], n, n), ZERO, theta.dtype)
        logits[..., range(n), range(n)] = 0
        logits[..., self.spec.misreport] = self.hidden(theta)[..., n:]
        return _log_softmax(logits)

    def first_states(self, theta: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The chances of the first states: the `shares` seen, unless states are hidden."""
        return np.exp(self.log_initial(theta)) if self.spec.hidden else shares

    def _marked(
        self, own: Marks, effects: bool, intercepts: Marks, slopes: bool, first: Marks, errors: bool
    ) -> np.ndarray:
        n = self.spec.n_states
        member, hidden = np.empty((self.n_regimes, self.spec.n_member), bool), np.full(n, first)
        member[:, :n], member[:, n:] = intercepts, slopes
        hidden = np.append(hidden, np.full(self.spec.misreport.sum(), errors))[: self.n_hidden]
        own = np.broadcast_to(own, self.structure.size)
        return self.join(own, np.full(self.n_coefficients, effects), member, hidden)

    @cached_property
    def is_log(self) -> np.ndarray:
        """The logarithms of rates and probabilities: those that can reach a boundary."""
        return self._marked(True, False, True, False, True, True)

    @cached_property
    def is_rate(self) -> np.ndarray:
        return self._marked(self.structure.is_rate, False, False, False, False, False)

    @cached_property
    def is_error(self) -> np.ndarray:
        return self._marked(False, False, False, False, False, True)

    @cached_property
    def can_vanish(self) -> np.ndarray:
        """Those whose estimate may be zero. The automatic prior keeps the others from it."""
        free = not self.spec.shrunk
        return self._marked(free, False, free, False, True, True)

    @cached_property
    def in_use(self) -> np.ndarray:
        """All but what belongs to first states that never occur, or say nothing of the regimes."""
        several, spec = self.n_regimes > 1, self.spec
        return self._marked(True, True, spec.started & several, several, spec.first, True)

    def normalize(self, theta: np.ndarray) -> np.ndarray:
        """The usual one of the vectors that give the same model."""
        own, effects, member = self.split(theta)
        n, hidden = self.spec.n_states, self.hidden(theta)
        slopes = member[..., n:] - member[..., -1:, n:]
        member = np.concatenate([log_normalize(member[..., :n])[0], slopes], axis=-1)
        if self.n_hidden:
            first = np.where(self.spec.first, self.log_initial(theta), 0)
            hidden = np.concatenate([first, hidden[..., n:]], axis=-1)
        return self.join(self.structure.normalize(own), effects, member, hidden)

    def free(self, theta: np.ndarray) -> np.ndarray:
        """Parameters that identify the model near `theta`.

        Of each set of shares the largest is held fixed, so any other can go to zero.
        """
        free = self.in_use.copy()
        own, _, member = self.split(theta)
        free[self.structure.anchors(own)] = False
        n = self.spec.n_states
        free_member = self.split(free)[2]
        free_member[member[:, :n].argmax(axis=0), np.arange(n)] = False
        free_member[-1, n:] = False
        if self.n_hidden:
            self.hidden(free)[self.log_initial(theta).argmax()] = False
        return free

    def reorder(self, theta: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same model with its regimes in another order."""
        own, effects, member = self.split(theta)
        own = self.structure.reorder(own, order)
        return self.normalize(self.join(own, effects, member[order], self.hidden(theta)))

    @property
    def n_expanded(self) -> int:
        """The size of theta if every regime had its own rates, and every move its own effects.

        Derivatives come in those coordinates.
        """
        return self.n_regimes * self.spec.n_moves + self.n_effects + self.size - self._member_at

    @cached_property
    def contract(self) -> Sparse:
        """The sparse matrix that takes derivatives from the expanded coordinates to theta's."""
        entries = np.ones(self.n_effects), (self.spec.coefficient_of, np.arange(self.n_effects))
        shared = scipy.sparse.csr_array(entries, shape=(self.n_coefficients, self.n_effects))
        rest = scipy.sparse.identity(self.size - self._member_at)
        return scipy.sparse.block_diag([self.structure.spread.T, shared, rest], format="csr")

    def positions(self, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where regime m's log rates, the effects and its membership lie, when expanded."""
        moves, member = self.spec.n_moves, self.spec.n_member
        effects_at = self.n_regimes * moves
        return (
            m * moves + np.arange(moves),
            effects_at + np.arange(self.n_effects),
            effects_at + self.n_effects + m * member + np.arange(member),
        )
