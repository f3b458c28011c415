"""The result of a fit."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsv.estimators.registry import choose_method
from jaxsv.front.evaluation import check_regimes, regime_probabilities, volatility
from jaxsv.front.problems import FitWarning
from jaxsv.front.refits import monte_carlo_errors
from jaxsv.front.runtime import front_door
from jaxsv.front.sample import Sample
from jaxsv.front.summary import Summary, describe_returns, report_of
from jaxsv.front.weights import Weights
from jaxsv.models.markov import Model
from jaxsv.models.scalar_state import steady_state
from jaxsv.numerics.keys import Key

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COVARIANCES = {
    "hessian": "Hessian",
    "opg": "outer product of scores",
    "sandwich": "sandwich",
    "newey_west": "Newey-West",
}


@dataclass(frozen=True, eq=False)
class JTest:
    """The test of a moment estimator's over-identifying restrictions.

    Attributes:
        statistic: it is chi-squared with `df` degrees of freedom if the model is right.
        pvalue: NaN if `df` is 0, when the moments identify the parameters exactly.
        t_ratios: each moment of the data less that of the model, over its standard error. They show
            where the model fails. NaN for a moment that is matched exactly.
    """

    statistic: float
    df: int
    pvalue: float
    t_ratios: pd.Series

    def __str__(self) -> str:
        if not self.df:
            return "none: exactly identified"
        return f"{self.statistic:.3f} on {self.df} degrees of freedom, p-value {self.pvalue:.3g}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A model fitted by `jaxsv.fit`, in the units of its returns.

    Attributes:
        params: the estimates by name. If `converged` is false, only where the search stopped.
        std_errors: 0 for a fixed parameter; NaN, with a note, for one that has none.
        cov_params: the estimates' covariance matrix, of the kind `cov_type`.
        loglik: the log-density of the returns, with all constants. NaN for a moment estimator.
        loglik_error: the grid's estimated error, a Monte Carlo standard error, or 0 for Laplace.
        weights: the diagnostics of an importance sampler at the estimates, or None.
        quasi: whether `loglik` is a quasi-likelihood, which must not be compared with others.
        j_test: the over-identification test of a moment estimator, or None.
        nparams: the number of freely estimated numbers.
        converged: whether the likelihood is finite and accurate, and its gradient small.
        fixed: the names of the parameters that were held.
        at_bound: the names of those that ran to a bound of the search.
        notes: everything that `fit` warned about.
    """

    model: Model
    returns: pd.Series
    x_mean: pd.DataFrame | None
    x_vol: pd.DataFrame | None
    params: dict[str, Any]
    std_errors: dict[str, Any]
    cov_params: pd.DataFrame
    cov_type: str
    loglik: float
    loglik_error: float
    weights: Weights | None
    quasi: bool
    j_test: JTest | None
    nparams: int
    converged: bool
    method: str
    options: dict[str, Any]
    key: Key
    fixed: tuple[str, ...]
    at_bound: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def nobs(self) -> int:
        """The number of returns that are not missing."""
        return int(self.returns.count())

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 k. NaN for a failed or a quasi-likelihood fit."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 loglik + k log(nobs). NaN where `aic` is."""
        return self._criterion(math.log(self.nobs))

    def _criterion(self, penalty: float) -> float:
        comparable = self.converged and not self.quasi
        return penalty * self.nparams - 2 * self.loglik if comparable else math.nan

    def volatility(self, kind: str = "smoothed", *, level: float = 0.95) -> pd.DataFrame:
        """`jaxsv.volatility` at the estimates, whose own uncertainty the band leaves out."""
        return self._at_estimates(volatility, kind, level=level)

    def regime_probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """`jaxsv.regime_probabilities` at the estimates."""
        return self._at_estimates(regime_probabilities, kind)

    def _at_estimates(self, verb: Any, kind: str, **more: Any) -> pd.DataFrame:
        if not self.converged:
            message = "the fit did not converge: these are the states where its search stopped"
            warnings.warn(message, FitWarning, stacklevel=3)
        how: Any = {"x_mean": self.x_mean, "x_vol": self.x_vol, "key": self.key}
        if self.j_test is None:  # a moment estimator has no states, so "auto" gives them
            how |= {"method": self.method, **self.options}
        return verb(self.model, self.params, self.returns, kind, **how, **more)

    def regimes(self) -> pd.DataFrame:
        """A row for each regime: its `steady_state` probability and `expected_duration` in days."""
        check_regimes(self.model)
        with front_door():
            params = {name: np.asarray(value) for name, value in self.params.items()}
            transition = self.model.transition(params)  # type: ignore[arg-type]
            columns = {
                "steady_state": np.asarray(steady_state(transition)),
                "expected_duration": np.asarray(1 / (1 - jnp.diag(transition))),
            }
        return pd.DataFrame(columns).rename_axis("regime")

    def monte_carlo_errors(self, repeats: int = 10) -> dict[str, Any]:
        """How far each estimate moves with the key: its standard deviation over `repeats` refits.

        It is 0 for a method that draws nothing.

        Raises:
            NumericalError: this fit, or one of the refits, did not converge.
        """
        return monte_carlo_errors(self, Sample(self.returns, self.x_mean, self.x_vol), repeats)

    def plot(
        self, kind: str = "smoothed", *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the volatility and its band over the absolute returns, and return the figure."""
        from jaxsv.front.plots import plot_volatility  # matplotlib takes half a second to import

        return plot_volatility(self.returns, self.volatility(kind, level=level), ax)

    def summary(self) -> Summary:
        """The estimates and their context, as a table for a terminal or a notebook."""
        engine = choose_method(self.model, self.method, self.options)
        noise = f" (Monte Carlo s.e. {self.loglik_error:.3f})" if engine.simulated else ""
        facts = {
            "Model": repr(self.model),
            "Data": describe_returns(self.returns),
            "Estimator" if self.j_test else "Likelihood": engine.describe(self.model),
            "Converged": "yes" if self.converged else "NO: these numbers are not estimates",
        }
        if self.j_test:
            facts["J test"] = str(self.j_test)
            if len(ratios := self.j_test.t_ratios.dropna()):
                worst = str(ratios.abs().idxmax())
                facts["Largest t ratio"] = f"{ratios[worst]:.2f}, for {worst}"
        elif self.quasi:
            facts["Log quasi-likelihood"] = f"{self.loglik:.3f}{noise}"
        else:
            facts["Log-likelihood"] = f"{self.loglik:.3f}{noise}"
            facts["AIC, BIC"] = f"{self.aic:.3f}, {self.bic:.3f}"
        if self.weights:
            facts["Importance weights"] = str(self.weights)
        facts["Standard errors"] = COVARIANCES[self.cov_type]
        if stationary := self.model.limits.get("stationary"):
            with front_door():
                value = float(stationary(jax.device_put(self.params)))
            facts["Persistence"] = f"{value:.5f}" + " (not stationary)" * (value >= 1)
        if self.model.regime_count > 1:
            steady, durations = self.regimes().to_numpy().T
            facts["Steady state"] = ", ".join(f"{share:.3f}" for share in steady)
            facts["Expected durations"] = ", ".join(f"{days:.1f}" for days in durations)
        remarks = dict.fromkeys(self.fixed, "fixed") | dict.fromkeys(self.at_bound, "at bound")
        columns = {
            "estimate": np.concatenate([np.ravel(value) for value in self.params.values()]),
            "std. error": np.concatenate([np.ravel(value) for value in self.std_errors.values()]),
            "remark": [remarks.get(name.partition("[")[0], "") for name in self.cov_params.index],
        }
        return Summary(facts, pd.DataFrame(columns, self.cov_params.index), self.notes)

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain values that JSON can hold, with None for NaN."""
        findings = {
            "method": self.method,
            "converged": self.converged,
            "nobs": self.nobs,
            "params": self.params,
            "std_errors": self.std_errors,
            "cov_type": self.cov_type,
            "loglik": self.loglik,
            "loglik_error": self.loglik_error,
            "weights": self.weights and vars(self.weights),
            "quasi": self.quasi,
            "j_test": self.j_test
            and vars(self.j_test) | {"t_ratios": self.j_test.t_ratios.to_dict()},
            "aic": self.aic,
            "bic": self.bic,
            "fixed": self.fixed,
            "at_bound": self.at_bound,
            "notes": self.notes,
        }
        return report_of(self.model, **findings)

    def __repr__(self) -> str:
        measure = f"J={self.j_test.statistic:.3f}" if self.j_test else f"loglik={self.loglik:.3f}"
        state = measure if self.converged else "NOT converged"
        return f"<Fit of {self.model} by {self.method}: {state}>"
