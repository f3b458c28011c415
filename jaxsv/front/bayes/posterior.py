"""The result of sampling."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsv.estimators.mcmc.evidence import Evidence, log_evidence
from jaxsv.front.bayes.chains import Stream, evenly, pooled, subkey
from jaxsv.front.bayes.predictive import MOST, Predictive, replicate
from jaxsv.front.bayes.states import LatentStates, Table
from jaxsv.front.evaluation import KINDS, check_regimes
from jaxsv.front.inputs import level_of
from jaxsv.front.problems import HEAVY_TAIL, FitWarning, NumericalError
from jaxsv.front.runtime import front_door
from jaxsv.front.sample import Sample
from jaxsv.front.summary import Summary, describe_returns, report_of
from jaxsv.models.markov import Model, parameters_of
from jaxsv.numerics.errors import check_choice, check_count
from jaxsv.numerics.keys import Key, key_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Draws made by `jaxsv.sample`, in the units of its returns.

    Attributes:
        draws: arrays by name, of shape (chains, draws, ...). A fixed parameter's are all alike.
        priors: the prior of each free parameter, in words.
        limits: the conditions to which those are confined, such as "stationary".
        fixed: the names of the parameters that were held.
        converged: whether every R-hat is at most 1.01, and every effective size at least 400.
        interrupted: whether an interrupt left fewer draws than were asked for.
        notes: everything that `sample` warned about.
    """

    model: Model
    returns: pd.Series
    x_mean: pd.DataFrame | None
    x_vol: pd.DataFrame | None
    draws: dict[str, np.ndarray]
    priors: dict[str, str]
    limits: tuple[str, ...]
    method: str
    options: dict[str, Any]
    key: Key
    fixed: tuple[str, ...]
    converged: bool
    interrupted: bool
    notes: tuple[str, ...]
    _diagnostics: pd.DataFrame
    _states: LatentStates

    @property
    def paths(self) -> dict[str, np.ndarray] | None:
        """With `paths=True`, "volatility" and any "regime", of shape (chains, draws, days)."""
        return self._states.paths()

    def to_frame(self) -> pd.DataFrame:
        """The draws, with a row for each chain and draw, and a column for each number."""
        shape = self._states.run.record.failed.shape
        index = pd.MultiIndex.from_product([range(n) for n in shape], names=["chain", "draw"])
        domains = parameters_of(self.model, self._states.run.target.data)
        columns = np.hstack([self.draws[name].reshape(len(index), -1) for name in domains])
        names = Sample(self.returns, self.x_mean, self.x_vol).element_names(domains)
        return pd.DataFrame(columns, index, names)

    def _table(self, level: float) -> pd.DataFrame:
        draws, level = self.to_frame(), level_of(level)
        shares = (1 - level) / 2, 0.5, (1 + level) / 2
        columns = {"mean": draws.mean(), "sd": draws.std()}
        columns |= {f"{100 * share:g}%": draws.quantile(share) for share in shares}
        table = pd.DataFrame(columns).join(self._diagnostics)
        held = ~table.index.isin(self._diagnostics.index)
        table.loc[held, "mean"], table.loc[held, ["sd", "mcse"]] = draws.iloc[0][held], 0.0
        return table.assign(remark=np.where(held, "fixed", ""))

    def summary(self, *, level: float = 0.95) -> Summary:
        """Each parameter's posterior and its diagnostics, for a terminal or a notebook.

        `mcse` is the Monte Carlo error of the mean. `ess_bulk`, `ess_tail` and `r_hat` are those of
        Vehtari and others (2021). The numbers are in `.table`.
        """
        run = self._states.run
        chains, draws = run.record.failed.shape
        facts = {
            "Model": repr(self.model),
            "Data": describe_returns(self.returns),
            "Sampler": run.sampler.describe(run.target, run.tuning),
            "Draws": f"{chains} x {draws:,}, acceptance {run.record.acceptance.mean():.0%}",
            "Converged": "yes" if self.converged else "NO: see the notes",
            **{f"Prior of {name}": words for name, words in self.priors.items()},
        }
        if self.limits:
            facts["Confined to"] = ", ".join(self.limits)
        return Summary(facts, self._table(level), self.notes, FORMATS)

    def volatility(self, kind: str = "smoothed", *, level: float = 0.95) -> pd.DataFrame:
        """The volatility exp(h / 2) on each day, with the parameters' uncertainty.

        Args:
            kind: "smoothed" is its posterior. "filtered" and "predicted" average the filter over
                draws of the parameters. Those have seen all the returns, so these are not what
                could have been known on the day.
            level: the probability between the columns `lower` and `upper`, with equal tails.

        Returns:
            The columns `mean`, `lower` and `upper`. `attrs` gives the `method` and its `draws`.
        """
        check_choice("kind", kind, KINDS)
        return self._by_day(self._states.volatility(kind, level_of(level)), kind=kind, level=level)

    def regime_probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """The probability of each regime on each day. `kind` is as in `volatility`."""
        check_regimes(self.model)
        check_choice("kind", kind, KINDS)
        return self._by_day(self._states.regimes(kind), kind=kind).rename_axis(columns="regime")

    def _by_day(self, found: Table, **more: Any) -> pd.DataFrame:
        table = pd.DataFrame(found[0], self.returns.index, copy=True)
        table.attrs.update(found[1], **more)
        return table

    def plot(
        self, kind: str = "smoothed", *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw `volatility` over the absolute returns, and return the figure."""
        from jaxsv.front.plots import plot_volatility

        return plot_volatility(self.returns, self.volatility(kind, level=level), ax)

    def predictive(self, draws: int = 200, *, key: Key = 0) -> Predictive:
        """Replicates of the series: new volatility and returns, at evenly spaced draws."""
        check_count("draws", draws, 1, MOST)
        run = self._states.run
        positions = pooled(run.record.position, evenly(run.record.failed.size, draws))
        return replicate(run.target, positions, key, self.returns.index)

    def marginal_likelihood(self, draws: int = 2000, *, key: Key = 0) -> Evidence:
        """log p(y) under the priors, by importance sampling with `draws` new points.

        Returns:
            The logarithm as `value`, its Monte Carlo standard `error`, and the weights' `pareto_k`.
            The difference of two models' values is the log of their Bayes factor.

        Raises:
            NumericalError: it could not be computed.
        """
        check_count("draws", draws, 100, MOST)
        run = self._states.run
        with front_door():
            key = subkey(key_of(key), Stream.EVIDENCE)
            found = log_evidence(run.target, run.record.position, key, int(draws))
        if not math.isfinite(found.value):
            raise NumericalError(
                "the marginal likelihood could not be computed; sample with more draws, or narrow"
                " the priors"
            )
        if found.failed:
            message = (
                f"the density could not be computed at {found.failed} points, which count as 0"
            )
            warnings.warn(f"{message}; narrow the priors", FitWarning, stacklevel=2)
        if found.pareto_k > HEAVY_TAIL:
            message = (
                "the marginal likelihood's weights have a heavy tail (Pareto k"
                f" {found.pareto_k:.2f}), so its error of {found.error:.2g} may be far too small;"
                " raise draws=, here and in sample"
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        elif not self.converged:
            message = "the chains did not converge, so the marginal likelihood may miss a mode"
            warnings.warn(f"{message}; sample with more draws", FitWarning, stacklevel=2)
        return found

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxsv[arviz]'") from error
        record, paths = self._states.run.record, self.paths or {}
        groups: dict[str, Any] = {
            "posterior": {name: self.draws[name] for name in self.priors} | paths,
            "sample_stats": {"acceptance_rate": record.acceptance, "diverging": record.failed},
            "observed_data": {"returns": self.returns.to_numpy()},
        }
        dims = {name: ["time"] for name in ("returns", *paths)}
        coords = {"time": self.returns.index.to_numpy()}
        for name, table in Sample(self.returns, self.x_mean, self.x_vol).regressors.items():
            dims[name], coords[f"x{name[4:]}"] = [f"x{name[4:]}"], table.columns.to_numpy()
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def to_dict(self) -> dict[str, Any]:
        """The findings, without the draws, as plain values that JSON can hold."""
        record = self._states.run.record
        return report_of(
            self.model,
            method=self.method,
            converged=self.converged,
            interrupted=self.interrupted,
            nobs=int(self.returns.count()),
            chains=record.failed.shape[0],
            draws=record.failed.shape[1],
            acceptance=float(record.acceptance.mean()),
            failed_steps=int(record.failed.sum()),
            priors=self.priors,
            limits=self.limits,
            summary=self._table(0.95).drop(columns="remark").to_dict("index"),
            fixed=self.fixed,
            notes=self.notes,
        )

    def __repr__(self) -> str:
        chains, draws = self._states.run.record.failed.shape
        state = "" if self.converged else ", NOT converged"
        return f"<Posterior of {self.model} by {self.method}: {chains} x {draws:,} draws{state}>"
