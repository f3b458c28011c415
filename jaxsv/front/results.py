"""The result of a fit."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsv._version import __version__
from jaxsv.engines.registry import choose_engine
from jaxsv.front.evaluation import volatility
from jaxsv.front.inputs import label
from jaxsv.front.problems import FitWarning
from jaxsv.front.summary import Summary
from jaxsv.functional import Key
from jaxsv.models.markov import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COVARIANCES = {"hessian": "Hessian", "opg": "outer product of scores", "sandwich": "sandwich"}


def element_names(model: Model) -> list[str]:
    """A name for each number in the parameters: "mu", or "phi[0]" and "phi[1]"."""
    return [
        name + (str(list(at)) if at else "")
        for name, domain in model.parameters.items()
        for at in np.ndindex(domain.shape)
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A model fitted by `jaxsv.fit`, in the units of its returns.

    Attributes:
        params: the estimates by name. If `converged` is false, only where the search stopped.
        std_errors: 0 for a fixed parameter; NaN, with a note, for one that has none.
        cov_params: the estimates' covariance matrix, of the kind `cov_type`.
        loglik: the log-density of the returns, with all constants.
        loglik_error: the grid's estimated error, a Monte Carlo standard error, or 0 for Laplace.
        converged: whether the likelihood is finite and accurate, and its gradient small.
        fixed: the names of the parameters that were held.
        at_bound: the names of those that ran to a bound of the search.
        notes: everything that `fit` warned about.
    """

    model: Model
    returns: pd.Series
    params: dict[str, Any]
    std_errors: dict[str, Any]
    cov_params: pd.DataFrame
    cov_type: str
    loglik: float
    loglik_error: float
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
        """Akaike's criterion, -2 loglik + 2 k. NaN unless the fit converged."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 loglik + k log(nobs). NaN unless the fit converged."""
        return self._criterion(math.log(self.nobs))

    def _criterion(self, penalty: float) -> float:
        domains = self.model.parameters
        free = sum(domains[name].size for name in domains if name not in self.fixed)
        return penalty * free - 2 * self.loglik if self.converged else math.nan

    def volatility(self, kind: str = "smoothed", *, level: float = 0.95) -> pd.DataFrame:
        """`jaxsv.volatility` at the estimates, whose own uncertainty the band leaves out."""
        if not self.converged:
            message = "the fit did not converge: this is the volatility where its search stopped"
            warnings.warn(message, FitWarning, stacklevel=2)
        problem = self.model, self.params, self.returns, kind
        return volatility(*problem, level=level, method=self.method, key=self.key, **self.options)

    def plot(
        self, kind: str = "smoothed", *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the volatility and its band over the absolute returns, and return the figure."""
        from jaxsv.front.plots import plot_volatility  # matplotlib takes half a second to import

        return plot_volatility(self.returns, self.volatility(kind, level=level), ax)

    def summary(self) -> Summary:
        """The estimates and their context, as a table for a terminal or a notebook."""
        engine, index = choose_engine(self.model, self.method, self.options), self.returns.index
        sample = f"{self.nobs:,} returns"
        if missing := len(index) - self.nobs:
            sample += f" and {missing:,} missing"
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            sample += f", {label(index, 0)} to {label(index, -1)}"
        noise = f" (Monte Carlo s.e. {self.loglik_error:.3f})" if engine.simulated else ""
        facts = {
            "Model": repr(self.model),
            "Data": sample if self.returns.name is None else f"{self.returns.name}: {sample}",
            "Likelihood": engine.describe(self.model),
            "Converged": "yes" if self.converged else "NO: these numbers are not estimates",
            "Log-likelihood": f"{self.loglik:.3f}{noise}",
            "AIC, BIC": f"{self.aic:.3f}, {self.bic:.3f}",
            "Standard errors": COVARIANCES[self.cov_type],
        }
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
            "jaxsv": __version__,
            "model": {"family": type(self.model).__name__, **vars(self.model)},
            "method": self.method,
            "converged": self.converged,
            "nobs": self.nobs,
            "params": self.params,
            "std_errors": self.std_errors,
            "cov_type": self.cov_type,
            "loglik": self.loglik,
            "loglik_error": self.loglik_error,
            "aic": self.aic,
            "bic": self.bic,
            "fixed": self.fixed,
            "at_bound": self.at_bound,
            "notes": self.notes,
        }
        return _jsonable(findings)

    def __repr__(self) -> str:
        state = f"loglik={self.loglik:.3f}" if self.converged else "NOT converged"
        return f"<Fit of {self.model} by {self.method}: {state}>"


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _jsonable(item) for name, item in value.items()}
    if isinstance(value, tuple | np.ndarray):
        return [_jsonable(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)
