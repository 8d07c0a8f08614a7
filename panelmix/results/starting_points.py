"""Who a forecast is for, and when it starts: `by`, `origin` and `data`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from panelmix.common.aliases import Duration, Durations, Frame, States, Time
from panelmix.common.labels import as_list, flags, locate_target
from panelmix.common.parts import Parts
from panelmix.errors import DataError, ForecastWarning, check_choice, listing, warn
from panelmix.fitting.fitted_model import At
from panelmix.histories.panel import collect
from panelmix.process.cohort import Cohort, newcomer_mass
from panelmix.results import by_subject
from panelmix.results.model_views import ModelViews
from panelmix.results.scenarios import ONE_VALUE, Newcomers, Scenario
from panelmix.results.unseen_moves import Forecast, UnseenMoves

BY = ("state", "regime", "holder", "subject")
_DEFAULT = ("D", "SD", "default", "Default")
ScenarioTable: TypeAlias = pd.DataFrame | pd.Series | None


@dataclass(frozen=True)
class Outset:
    """A cohort, and how its start depends on the parameters.

    Attributes
    ----------
    masses
        From vectors theta, of which the first is the estimate, and a slice of the units, to
        their `Cohort.mass` as (units, vectors, regimes, states).
    by_history
        Whether that depends on all parameters, and not on the membership coefficients alone.
    """

    cohort: Cohort
    masses: Callable[[np.ndarray, slice], np.ndarray]
    by_history: bool


class StartingPoints(ModelViews):
    """Part of MixtureResults."""

    def _length(self, value: Duration, option: str) -> float:
        return self._fit.estimate.clock.length(value, option)

    def _times(self, times: Durations) -> np.ndarray:
        if not len(lengths := np.array([self._length(t, "times") for t in as_list(times)])):
            raise DataError("times must hold at least one time.")
        return lengths

    def _target(self, target: States) -> np.ndarray:
        return flags(self._states, self._states[locate_target(self._states, target)])

    def _newcomers(
        self, at: At, scenario: ScenarioTable, origin: Time | None, membership: bool = True
    ) -> tuple[Newcomers, float]:
        """Their covariates and their start: by default the scenario's first time, or the data's."""
        clock, path = self._fit.estimate.clock, Scenario.read(self._fit, scenario)
        start = self._fit.pooled.earliest if path.relative or path.path.empty else path.times[0]
        start = start if origin is None else clock.point(origin, "origin")
        path = path.from_origin(start)
        path.warn_if_over(start, clock)
        return Newcomers.at(self._fit, at, path, start, membership), float(start)

    def _onward(
        self, parts: Parts, at: At, scenario: ScenarioTable, origin: Time | None
    ) -> tuple[float | None, Scenario]:
        """The subjects' origin, if they share one, and the covariates from then on."""
        estimate, path = self._fit.estimate, Scenario.read(self._fit, scenario)
        start = None if origin is None else estimate.clock.point(origin, "origin")
        if scenario is not None:
            ends = parts.total(by_subject.ends) if start is None else [start]
            if path.relative:
                path = path.from_origin(start := max(ends))
            else:
                path.warn_if_over(max(ends), estimate.clock)
        return start, path.for_subjects(estimate, at)

    def _outset(
        self,
        by: str | None,
        at: At,
        scenario: ScenarioTable,
        origin: Time | None,
        data: Frame | None = None,
        **options: object,
    ) -> Outset:
        estimate = self._fit.estimate
        if by is not None:
            check_choice("by", by, BY)
        self._fit.options.update(
            {k: v for k, v in options.items() if k != "regime"},
            ("by", "at", "scenario", "origin", "data"),
        )
        if by in ("holder", "subject"):
            parts = self._subjects(data, options)
            build = self._holders if by == "holder" else self._each_subject
            return build(parts, *self._onward(parts, at, scenario, origin))
        if data is not None or options:
            raise DataError("data= and its options go with by='subject' or by='holder'.")
        newcomers, start = self._newcomers(at, scenario, origin, membership=by != "regime")
        if len(newcomers.member) > 1 and not isinstance(at, str):
            raise DataError(ONE_VALUE)
        schedule, probs = newcomers.schedule(estimate, start), newcomers.probs(estimate)
        cohort = Cohort.of(
            by, schedule, probs, estimate.initial, self._states, self._regimes, start
        )

        def masses(thetas: np.ndarray, units: slice) -> np.ndarray:
            each = np.split(newcomers.probs(estimate, thetas), len(thetas), axis=-1)
            return np.stack([newcomer_mass(by, p, estimate.initial)[units] for p in each], axis=1)

        return Outset(cohort, masses, False)

    def _each_subject(self, parts: Parts, origin: float | None, scenario: Scenario) -> Outset:
        histories, estimate = collect(parts), self._fit.estimate

        def masses(thetas: np.ndarray, units: slice) -> np.ndarray:
            some = histories.take(np.arange(len(histories))[units])
            return by_subject.positions(some, estimate, origin, thetas).mass

        return Outset(by_subject.cohort(histories, estimate, origin, scenario), masses, True)

    def _holders(self, parts: Parts, origin: float | None, scenario: Scenario) -> Outset:
        """A unit for each state and each group of subjects that face the same rates."""
        estimate, states = self._fit.estimate, self._states
        timed = bool(len(estimate.model.spec.cuts) + len(scenario.times))

        def groups(thetas: np.ndarray) -> by_subject.Positions:
            found = parts.gather(by_subject.holders, estimate, origin, thetas, timed)
            mass, rates, start = map(np.concatenate, zip(*found))
            held = np.maximum(mass.sum(axis=(0, 2), keepdims=True), 1e-300)
            return by_subject.Positions(mass / held, rates, start)

        first = groups(estimate.theta[None])
        state, group = np.nonzero(first.mass.any(axis=(1, 2)).T)
        if not len(group):
            raise DataError("No subject has a state at the origin. Choose another origin=.")
        own = np.eye(len(states))[state, None, None]
        units = by_subject.Positions(
            first.mass[group] * own, first.rates[group], first.start[group]
        )
        cohort = replace(units.cohort(states.rename("from"), estimate, scenario), row=state)
        return Outset(cohort, lambda thetas, some: (groups(thetas).mass[group] * own)[some], True)

    @cached_property
    def _unseen(self) -> UnseenMoves:
        return UnseenMoves(self._fit)

    @cached_property
    def _said(self) -> set[str]:
        """The warnings that this result gives only once, and has given."""
        return set()

    @property
    def _may_rest_on_zero(self) -> bool:
        unshrunk = self._fit.shrinkage is None
        return unshrunk and "zero" not in self._said and self._unseen.doubtful

    def _warn_once(self, cause: str, messages: list[str]) -> None:
        if messages and cause not in self._said:
            self._said.add(cause)
            warn(messages[0], ForecastWarning)

    def _checked(self, cohort: Cohort, forecast: Forecast) -> pd.DataFrame | pd.Series:
        """The forecast, with a warning if it rests on rates of zero."""
        found = forecast(cohort)
        if self._may_rest_on_zero:
            self._warn_once("zero", self._unseen.doubts(cohort, forecast, found))
        return found

    def _check_order(self, curves: pd.DataFrame, target: np.ndarray) -> None:
        """Say so if, among ordered states, a further one reaches the end of the scale sooner."""
        if not self._fit.estimate.model.spec.ordered or curves.columns.names != ["from"]:
            return
        if (np.diff(target.astype(int)) >= 0).all():
            curves = curves.loc[:, ~target]
        elif (np.diff(target.astype(int)) <= 0).all():
            curves = curves.loc[:, ~target].iloc[:, ::-1]
        else:
            return
        curves = curves.dropna(axis=1)
        far, near = curves.to_numpy()[:, :-1], curves.to_numpy()[:, 1:]
        # A difference that no printed table would show is a tie.
        wrong = np.argwhere(far > np.maximum(1.01 * near, near + 1e-5))
        # An order that runs the other way throughout is an order too, unless it leads to default.
        if (far >= near).all() and not flags(self._states[target], _DEFAULT).any():
            return
        for t, k in wrong[-1:]:
            pairs = [
                f"{curves.columns[k]} above {curves.columns[k + 1]}" for k in np.unique(wrong[:, 1])
            ]
            message = (
                f"The chances of reaching {listing(self._states[target])} are out of order: "
                f"{', '.join(pairs[:5])}. By {curves.index[t]:g}, {curves.columns[k]} has "
                f"{far[t, k]:.3%} and {curves.columns[k + 1]} {near[t, k]:.3%}. That is common "
                "with few events: compare their intervals, or merge those states."
            )
            self._warn_once("order", [message])
