"""Checks against what happened, which the accessor and Statistics share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelmix.api.fit_method import Fitting
from panelmix.common.aliases import Duration, Durations, States, Time, Times
from panelmix.common.fit_options import COMPETING_STRUCTURES, FIT_KEYWORDS
from panelmix.common.labels import as_list, locate_target
from panelmix.errors import DataError

if TYPE_CHECKING:
    from panelmix.evaluation.backtest import Backtest
    from panelmix.evaluation.selection import Candidate


class OutOfSample(Fitting):
    """Part of the accessor and of Statistics."""

    def _backtest(
        self,
        cutoff: Times,
        horizon: Durations,
        n_regimes: int | Iterable[int],
        structures: str | Iterable[str],
        keywords: dict[str, object],
    ) -> tuple[Backtest, list[Candidate]]:
        from panelmix.evaluation.backtest import Backtest
        from panelmix.evaluation.selection import candidates

        names = as_list(keywords.pop("structure", structures))
        panel, request = self._prepare(keywords, "start")
        models = candidates([1, *as_list(n_regimes)], names, request.misreporting)
        return Backtest(panel, cutoff, horizon, request), models

    def backtest(
        self,
        cutoff: Times,
        horizon: Durations,
        n_regimes: int | Iterable[int] = 2,
        structures: str | Iterable[str] = COMPETING_STRUCTURES,
        *,
        target: States = None,
        **keywords: object,
    ) -> pd.DataFrame:
        """Fit up to the cutoff, forecast over the horizon, and score against what happened.

        Several cutoffs are pooled, and several horizons add a level to the index. Further
        keywords are those of `fit`.

        Returns
        -------
        DataFrame
            A row per model, Markov first: mean `log_loss` and `brier` score, weighted for
            censoring (lower is better); the subjects `scored`, those `censored` before the
            horizon, and those whose outcome the model had `ruled_out`; `df_model`; and the log
            loss less Markov's, `vs_markov`, with `vs_markov_se`. With a `target` state, also its
            `auc`, and the numbers `expected` and `observed` in it at the horizon.

        Examples
        --------
        >>> icu = pm.datasets.load_icu().mmjp(absorbing="left unit")
        >>> scores = icu.backtest([7, 14], 7, n_regimes=1, target="left unit")
        >>> scores.loc["markov", ["scored", "expected", "observed"]].round().tolist()
        [646.0, 260.0, 262.0]
        """
        from panelmix.evaluation.scores import scores

        backtest, models = self._backtest(cutoff, horizon, n_regimes, structures, keywords)
        table = scores(
            backtest,
            models,
            None if target is None else locate_target(backtest.histories.states, target),
        )
        several = len(backtest.horizons) > 1
        return table if several else table.droplevel("horizon")

    def backtest_forecasts(
        self,
        cutoff: Times,
        horizon: Durations,
        n_regimes: int | Iterable[int] = 2,
        structures: str | Iterable[str] = COMPETING_STRUCTURES,
        *,
        target: States = None,
        **keywords: object,
    ) -> pd.DataFrame:
        """The forecasts behind `backtest`, for the subjects whose outcome is known.

        Returns
        -------
        DataFrame
            A row per `cutoff`, `horizon`, `subject`, `model` and `state` (with `target`, those
            states only): the state at the cutoff, `from`; the `forecast` chance of being in
            `state`; the `outcome`, 1 or 0; and the subject's `weight` in the scores. With
            `freq_weights`, the row stands for `count` subjects, which the weight includes.

        Examples
        --------
        >>> rows = pm.datasets.load_icu().mmjp.backtest_forecasts(7, 7, 1, target="left unit")
        >>> ventilated = rows[rows["from"] == "on ventilator"]
        >>> ventilated[["forecast", "outcome"]].mean().round(2).tolist()
        [0.23, 0.23]
        """
        backtest, models = self._backtest(cutoff, horizon, n_regimes, structures, keywords)
        every = np.arange(len(backtest.histories.states))
        return backtest.forecasts(
            models, every if target is None else locate_target(backtest.histories.states, target)
        )

    def observed_transitions(
        self,
        horizon: Duration,
        method: str = "cohort",
        origin: Time | None = None,
        alpha: float = 0.05,
        **options: object,
    ) -> pd.DataFrame:
        """The transition matrix over the horizon as it was observed, without a model.

        Parameters
        ----------
        method : "cohort" or "aalen-johansen"
            Count the subjects whose state is known at both ends; or use every stay in between,
            which allows for withdrawals and late entry.
        origin : time or date, optional
            By default cohorts start at the first row and after every horizon, and are pooled.
        **options
            Data options, on the accessor only.

        Returns
        -------
        DataFrame
            By (from, to): `count`, `at_risk`, `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> icu = pm.datasets.load_icu().mmjp
        >>> table = icu.observed_transitions(10, "aalen-johansen", origin=0)
        >>> table.loc["on ventilator", "estimate"].round(3).tolist()
        [0.186, 0.41, 0.404]
        """
        from panelmix.evaluation.observed_transitions import observed_transitions

        if strange := [name for name in options if name in FIT_KEYWORDS]:
            raise DataError(f"observed_transitions fits no model, so it takes no {strange[0]}=.")
        return observed_transitions(self._prepare(options)[0], horizon, method, origin, alpha)
