"""Forecasts for a set of units: starting states, regimes or subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from panelmix.common.aliases import States
from panelmix.common.labels import locate_target, product_index
from panelmix.errors import DataError, check_choice, show
from panelmix.process import long_run
from panelmix.process.schedule import SLACK, Schedule


def check_lengths(values: ArrayLike, option: str, step: float | None = None) -> np.ndarray:
    """One length of time or several, as a flat array of floats."""
    try:
        lengths = np.atleast_1d(np.asarray(values))
        usable = lengths.dtype.kind in "iufO" and lengths.ndim == 1 and len(lengths) > 0
        lengths = lengths.astype(float)
    except (TypeError, ValueError):
        usable = False
    if not usable or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise DataError(f"{option} must be finite and 0 or more, not {show(values)}.")
    if step is not None:
        for length in lengths[np.abs(lengths / step - np.rint(lengths / step)) > SLACK][:1]:
            raise DataError(
                f"{option} must be a whole number of steps of {step:g} in discrete time, "
                f"not {length:g}."
            )
    return lengths


def check_length(value: float, option: str, step: float | None = None) -> float:
    """One length of time."""
    if np.ndim(value):
        raise DataError(f"{option} must be one number, not {show(value)}.")
    return float(check_lengths(value, option, step)[0])


def pooled(values: np.ndarray, row: np.ndarray | None, rows: int) -> np.ndarray:
    """Values (units, ...) summed into each unit's row. Without `row`, each has its own."""
    if row is None:
        return values
    adder = scipy.sparse.csr_array(
        (np.ones(len(row)), (row, np.arange(len(row)))), (rows, len(row))
    )
    return (adder @ values.reshape(len(row), np.prod(values.shape[1:], dtype=int))).reshape(
        rows, *values.shape[1:]
    )


def newcomer_mass(by: str | None, probs: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """`Cohort.mass` for the units of `Cohort.of`."""
    _, n, m = probs.shape
    if by is None:
        return (initial[:, None] * probs).swapaxes(1, 2)
    if by == "state":
        return (probs[..., None] * np.eye(n)[:, None]).reshape(-1, m, n)
    return (probs[:, 0].sum(axis=-1)[:, None, None] * np.eye(m * n)).reshape(-1, m, n)


def term_structure(curves: pd.DataFrame) -> pd.DataFrame:
    """Passage curves at increasing times as cumulative, marginal and conditional chances."""
    cumulative = curves.to_numpy().T
    earlier = np.pad(cumulative[:, :-1], [(0, 0), (1, 0)])
    marginal = np.maximum(cumulative - earlier, 0)
    # Once next to nobody is left, the ratio would be rounding error.
    conditional = np.minimum(marginal / np.where(earlier < 1 - 1e-9, 1 - earlier, np.nan), 1)
    columns = {"cumulative": cumulative, "marginal": marginal, "conditional": conditional}
    index = product_index(curves.columns, curves.index)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


@dataclass(frozen=True)
class Cohort:
    """Units about to move on from their `start` times, each with its own covariate pattern.

    Attributes
    ----------
    mass : (units, regimes, states)
        Each unit's joint distribution of regime and state; all zero if it has no state.
    row : (units,), optional
        The label to which each unit adds, if they are averaged. Its mass includes its weight.
    """

    labels: pd.Index
    states: pd.Index
    schedule: Schedule
    mass: np.ndarray
    pattern: np.ndarray
    start: np.ndarray
    row: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        by: str | None,
        schedule: Schedule,
        probs: np.ndarray,
        initial: np.ndarray,
        states: pd.Index,
        regimes: pd.Index,
        origin: float = 0.0,
    ) -> Cohort:
        """Newcomers by starting state, by regime and starting state, or (None) all together.

        `probs` is (patterns, states, regimes). Each pattern's sum to its share of the newcomers.
        """
        labels = pd.Index(["all"]) if by is None else states.rename("from")
        if by is not None and check_choice("by", by, ("state", "regime")) == "regime":
            labels = product_index(regimes.rename("regime"), labels)
        mass = newcomer_mass(by, probs, initial)
        pattern, row = np.divmod(np.arange(len(mass)), len(labels))
        start = np.full(len(mass), origin)
        return cls(labels, states, schedule, mass, pattern, start, row if len(probs) > 1 else None)

    @property
    def present(self) -> np.ndarray:
        """The labels that stand for someone with a state."""
        return self.pooled(self.mass.sum(axis=(1, 2))) > 0

    def take(self, units: slice) -> Cohort:
        """Some units, each with a label of its own."""
        names = ("labels", "mass", "pattern", "start")
        return replace(self, **{name: getattr(self, name)[units] for name in names})

    def pooled(self, values: np.ndarray) -> np.ndarray:
        return pooled(values, self.row, len(self.labels))

    def marked(self, target: States) -> np.ndarray:
        """A mask of the target state or states."""
        return np.isin(np.arange(len(self.states)), locate_target(self.states, target))

    def after(self, length: float | np.ndarray) -> Cohort:
        """The cohort some time later."""
        mass = self.schedule.advance(self.mass, self.pattern, self.start, length)
        return replace(self, mass=mass, start=self.start + length)

    def absorbed_in(self, target: np.ndarray) -> Cohort:
        return replace(self, schedule=self.schedule.absorbed_in(target))

    def passed(self, target: States, times: np.ndarray) -> np.ndarray:
        """The chance (units, times, regimes) of being in a regime and having reached the target."""
        stopped = self.absorbed_in(marked := self.marked(target))
        return np.stack([stopped.after(time).mass[..., marked].sum(axis=-1) for time in times], 1)

    def occupancy(self, length: float | np.ndarray) -> np.ndarray:
        return self.schedule.occupancy(self.mass, self.pattern, self.start, length)

    def distribution(self, horizon: float) -> pd.DataFrame:
        return self._table(self.after(horizon).mass.sum(axis=1)).clip(0, 1)

    def expected_exposure(self, horizon: float) -> pd.DataFrame:
        return self._table(self.occupancy(horizon).sum(axis=1))

    def first_passage(self, target: States, times: np.ndarray) -> pd.DataFrame:
        curves = np.clip(self._by_label(self.passed(target, times).sum(axis=-1)), 0, 1)
        return pd.DataFrame(curves.T, index=pd.Index(times, name="time"), columns=self.labels)

    def mean_passage_time(self, target: States) -> pd.Series:
        marked = self.marked(target)
        stopped = self.absorbed_in(marked)
        lead = self._until_last_cut()
        before = stopped.occupancy(lead)[..., ~marked].sum(axis=(1, 2))
        mass = stopped.after(lead).mass
        means = stopped._last_period(lambda generator: long_run.mean_passage(generator, marked))
        later = (mass * np.where(mass > 0, means[self.pattern], 0)).sum(axis=(1, 2))
        later *= self.schedule.step or 1
        return pd.Series(
            self._by_label(before + later), index=self.labels, name="mean_passage_time"
        )

    def long_run_shares(self) -> pd.Series | pd.DataFrame:
        mass = self.after(self._until_last_cut()).mass
        limits = self._last_period(long_run.limit)
        shares = np.zeros((len(mass), len(self.states)))
        for m, i in np.ndindex(mass.shape[1:]):
            shares += mass[:, m, i, None] * limits[self.pattern, m, i]
        table = self._table(shares)
        return table if any(self.labels.names) else table.iloc[0].rename("long_run_shares")

    def _until_last_cut(self) -> np.ndarray:
        last = replace(self.schedule, cuts=self.schedule.cuts[-1:])
        return last.until_cuts(self.start).max(axis=1, initial=0)

    def _last_period(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        last = self.schedule.generators[:, -1]
        return np.array([[function(generator) for generator in regimes] for regimes in last])

    def _by_label(self, values: np.ndarray) -> np.ndarray:
        values = self.pooled(values)
        values[~self.present] = np.nan
        return values

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        name = "to" if self.labels.names[-1] == "from" else "state"
        return pd.DataFrame(self._by_label(values), self.labels, self.states.rename(name))
