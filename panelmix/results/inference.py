"""The result's estimates, errors and tests, under statsmodels' names."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from panelmix.common.aliases import Matrix
from panelmix.common.labels import as_index, product_index
from panelmix.errors import DataError, warn
from panelmix.fitting.concerns import SURVEY
from panelmix.fitting.fit import UNDETERMINED, Retvals
from panelmix.results import wald
from panelmix.results.intervals import (
    critical_value,
    gamma_interval,
    probability_interval,
    rate_interval,
)
from panelmix.results.regime_inference import RegimeInference, ratio_table

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModelResults
    from statsmodels.stats.contrast import ContrastResults


class Inference(RegimeInference):
    """Part of MixtureResults."""

    use_t = False

    def _series(self, values: np.ndarray, name: str | None = None) -> pd.Series:
        return pd.Series(values, index=self._fit.catalogue.index, name=name, copy=True)

    def _of_kind(self, *kinds: str) -> np.ndarray:
        return self._fit.catalogue["kind"].isin(kinds).to_numpy()

    @property
    def params(self) -> pd.Series:
        """The free parameters, on their natural scale."""
        return self._series(self._fit.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for the estimates that `flags` marks."""
        return self._series(self._fit.errors)

    @property
    def flags(self) -> pd.Series:
        """For each parameter "boundary", "not identified" or ""."""
        return self._series(self._fit.flags, "flag")

    @property
    def tvalues(self) -> pd.Series:
        """Effects over their errors. NaN for rates and probabilities, where 0 is no null."""
        return (self.params / self.bse).where(self._of_kind("beta", "gamma"))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the effects."""
        return self._series(2 * scipy.special.ndtr(-np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals in the columns 0 and 1. They stay within each parameter's range.

        Examples
        --------
        >>> result = pm.datasets.load_icu().mmjp.fit(1)
        >>> result.conf_int().iloc[0].round(3).tolist()
        [0.012, 0.02]
        """
        z, value, error = critical_value(alpha), self._fit.params, self._fit.errors
        bounds = np.array([value - z * error, value + z * error])
        spec, known = self._fit.estimate.model.spec, np.isfinite(error)
        rates = self._of_kind("q") & known & (spec.step is None)
        chances = self._of_kind("q", "jump", "s", "e", "pi") & known & ~rates
        for rows, interval in (
            (rates | self._of_kind("speed") & known, rate_interval),
            (chances, probability_interval),
        ):
            bounds[:, rows] = interval(value[rows], error[rows], z)
        if spec.shrunk:
            # A move never seen has a tiny rate, whose logarithm is all but unknown.
            value, error = value[rates], error[rates]
            bounds[:, rates] = gamma_interval(value, error, error**2 / value, 0 * value, alpha)
        return pd.DataFrame(bounds.T, index=self._fit.catalogue.index)

    def misreporting_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """`misreporting` as a long table by true and seen, with estimate, lower and upper.

        As in `conf_int`, an error that `flags` marks has no interval.

        Examples
        --------
        >>> workers = pm.datasets.load_workers().mmjp(observation="snapshot")
        >>> result = workers.fit(1, misreporting=True, n_starts=1)
        >>> result.misreporting_conf_int()["estimate"].round(2).tolist()
        [0.96, 0.04, 0.1, 0.9]
        """
        fit, z, reports = self._fit, critical_value(alpha), self._fit.estimate.reports
        if reports is None:
            raise DataError("The model has no reporting errors. Fit it with misreporting=True.")
        errors, states = self._of_kind("e"), fit.estimate.states
        true, seen = fit.estimate.model.spec.misreport.nonzero()
        # Each error is a parameter, and a true report is what the errors leave.
        contrasts = np.zeros((*reports.shape, len(true)))
        contrasts[true, seen, range(len(true))], contrasts[true, true, range(len(true))] = 1, -1
        contrasts, value = contrasts.reshape(reports.size, -1), reports.ravel()
        error = fit.require_covariance().errors(contrasts @ fit.jacobian[errors])
        lower, upper = probability_interval(value, error, z)
        unknown = (contrasts != 0) @ (fit.flags[errors] == UNDETERMINED) | (
            (error == 0) & contrasts.any(axis=1)
        )
        lower[unknown], upper[unknown] = np.nan, np.nan
        index = product_index(states.rename("true"), states.rename("seen"))
        return pd.DataFrame({"estimate": value, "lower": lower, "upper": upper}, index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`; NaN in the rows and columns of flagged estimates.

        Examples
        --------
        >>> result = pm.datasets.load_icu().mmjp.fit(1)
        >>> result.cov_params().shape
        (5, 5)
        """
        fit = self._fit
        jacobian = np.where(fit.flags[:, None] == "", fit.jacobian, np.nan)
        matrix = jacobian @ fit.require_covariance().matrix @ jacobian.T
        names = fit.catalogue.index
        return pd.DataFrame((matrix + matrix.T) / 2, index=names, columns=names)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The factor on a rate per unit of each covariate, or against the first period.

        An effect that moves share has their name for `from`, and "" for `to`. In discrete time the
        factor is on the odds of the move against staying.

        Examples
        --------
        >>> workers = pm.datasets.load_workers().mmjp(observation="snapshot")
        >>> workers.fit(1, rates="married").hazard_ratios()["hazard_ratio"].round(2).tolist()
        [1.06, 0.67]
        """
        fit, rows = self._fit, self._of_kind("beta")
        if not rows.any():
            raise DataError("The model has no such effects. Fit it with rates= or periods=.")
        table, states = fit.catalogue[rows], fit.estimate.states
        source, target = states[table["source"]], states[table["target"]]
        if (shared := table["source"].to_numpy() < 0).any():
            source = as_index(np.where(shared, table["group"], source.astype(object)))
            target = as_index(np.where(shared, "", target.astype(object)))
        index = pd.MultiIndex.from_arrays(
            [source, target, table["term"]], names=["from", "to", "term"]
        )
        return ratio_table("hazard_ratio", fit.params[rows], fit.errors[rows], index, alpha)

    def t_test(self, r_matrix: Matrix | str, **kwargs: object) -> ContrastResults:
        """statsmodels' test of each linear hypothesis, such as ``"q[1,A->B] = q[2,A->B]"``.

        Examples
        --------
        >>> result = pm.datasets.load_icu().mmjp.fit(1)
        >>> result.t_test("q[1,on ventilator->left unit] = 0.02").pvalue.round(2).item()
        0.61
        """
        return self._tester(kwargs).t_test(r_matrix, **kwargs)

    def wald_test(self, r_matrix: Matrix | str, **kwargs: object) -> ContrastResults:
        """statsmodels' joint test of linear hypotheses.

        With ``use_f=True`` the denominator has subjects less parameters, or clusters less one.

        Examples
        --------
        >>> result = pm.datasets.load_icu().mmjp.fit(1)
        >>> round(float(result.wald_test("q[1,on ventilator->left unit] = 0.02").pvalue), 2)
        0.61
        """
        return self._tester(kwargs).wald_test(r_matrix, **({"scalar": True} | kwargs))

    def _tester(self, keywords: dict[str, object]) -> LikelihoodModelResults:
        exact = keywords.get("use_f") or keywords.get("use_t")
        freedom = wald.residual_freedom(self._fit) if exact else np.inf
        return wald.tester(self.params, self.cov_params(), freedom)

    @property
    def llf(self) -> float:
        """The log-likelihood, first states included."""
        return self._fit.llf

    @property
    def llf_conditional(self) -> float:
        """The log-likelihood given the first states."""
        return self._fit.llf_conditional

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        if self._fit.surveyed:
            warn(SURVEY.format("AIC does"))
        return self._fit.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with subjects as the sample size."""
        if self._fit.surveyed:
            warn(SURVEY.format("BIC does"))
        return self._fit.bic

    @property
    def nobs(self) -> int:
        """The number of subjects, counting frequency weights."""
        return round(self._fit.pooled.nobs)

    @property
    def df_model(self) -> int:
        """The number of free parameters, first states included."""
        return len(self._fit.params)

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: "nonrobust", "robust" or "cluster"."""
        return self._fit.cov_type

    @property
    def converged(self) -> bool:
        """Whether no step can raise the log-likelihood by more than `tol`."""
        return bool(self._fit.retvals["converged"])

    @property
    def mle_retvals(self) -> Retvals:
        """`converged`, `iterations`, the winner's `llf_trace`, and a table of all `starts`.

        A start that was dropped on a sample or a sketch of the data has its `sample_llf` only.
        """
        return self._fit.retvals.copy()

    @property
    def model(self) -> SimpleNamespace:
        """The names that statsmodels' `summary_col` looks for."""
        names = list(self._fit.catalogue.index)
        return SimpleNamespace(
            endog_names=str(self._fit.options.state),
            exog_names=names,
            data=SimpleNamespace(param_names=names),
        )
