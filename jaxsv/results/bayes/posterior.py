"""The result of sampling."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsv.backend.programs import program
from jaxsv.core.errors import (
    InputError,
    NumericalError,
    check_choice,
    check_count,
    check_size,
    public_methods,
)
from jaxsv.inputs.series import counted, level_of, params_of
from jaxsv.mcmc.evidence import Evidence, log_evidence
from jaxsv.mcmc.target import Target
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.bayes.chains import evenly, pooled
from jaxsv.results.bayes.coordinates import coordinates_of
from jaxsv.results.bayes.predictive import MOST, Predictive, prior_draws, replicate
from jaxsv.results.bayes.problem import checked_target
from jaxsv.results.bayes.states import LatentStates, Table
from jaxsv.results.problems import HEAVY_TAIL
from jaxsv.results.result import Result
from jaxsv.results.states import KINDS, check_regimes
from jaxsv.results.summary import Summary, report_of
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
HIGHEST_R_HAT, FEWEST_EFFECTIVE = 1.01, 400
NEAR_R_HAT, NEAR_EFFECTIVE = 1.05, 100  # chains within these have nearly converged
PRIOR_DRAWS = 100_000  # for a plot


class Chains(NamedTuple):
    """How the sampling went."""

    sampler: str
    acceptance: Float[np.ndarray, "chains draws"]
    failed: Bool[np.ndarray, "chains draws"]
    diagnostics: pd.DataFrame  # a row for each free number


@program
def _positions(target: Target, params: Any) -> Any:
    return jax.vmap(target.position)(params)


@public_methods
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """Draws made by `jaxsv.sample`, in the units of its returns.

    Attributes:
        draws: arrays by name, of shape (chains, draws, ...). A fixed parameter's are all alike.
        priors: the prior of each free parameter, in words.
        limits: the conditions to which those are confined, such as "stationary".
        converged: whether every R-hat is at most 1.01, and every effective size at least 400.
        interrupted: whether an interrupt left fewer draws than were asked for.
    """

    draws: dict[str, np.ndarray]
    priors: dict[str, str]
    limits: tuple[str, ...]
    interrupted: bool
    _chains: Chains
    _given_priors: list[Any] | None  # None if a file could not hold them
    _states: LatentStates

    @property
    def paths(self) -> dict[str, np.ndarray] | None:
        """With `paths=True`, "volatility" and any "regime", of shape (chains, draws, days)."""
        return self._states.paths()

    def to_frame(self) -> pd.DataFrame:
        """The draws, with a row for each chain and draw, and a column for each number."""
        shape = self._chains.failed.shape
        index = pd.MultiIndex.from_product([range(n) for n in shape], names=["chain", "draw"])
        return self._columns(pooled(self.draws, slice(None))).set_axis(index)

    def _columns(self, params: dict[str, np.ndarray]) -> pd.DataFrame:
        ordered = {name: params[name] for name in self.draws}
        shapes = {name: values[0] for name, values in ordered.items()}
        names = self._sample.element_names(shapes, self.model)
        return pd.DataFrame(self._flat(ordered, 1), columns=names)

    @property
    def _flat_params(self) -> dict[Any, float]:
        return self.to_frame().mean().to_dict()

    def _sets(self, draws: int | None, usual: int, key: Key) -> tuple[dict[str, Any], str]:
        total = self._chains.failed.size
        if count := min(draws or usual, total):
            return pooled(
                self.draws, evenly(total, count)
            ), f"over {count:,} draws of the posterior"
        means = {name: values.mean((0, 1)) for name, values in self.draws.items()}
        means |= {name: self.draws[name][0, 0] for name in self.fixed}
        try:
            params_of(self.model.parameters, {name: means[name] for name in self.model.parameters})
        except InputError:  # a range that is not convex
            free = self.to_frame()[self._chains.diagnostics.index]
            nearest = np.argmin((((free - free.mean()) / free.std()) ** 2).sum(axis=1))
            return pooled(self.draws, [nearest]), "at the draw nearest the posterior means"
        return {
            name: np.asarray(mean)[None] for name, mean in means.items()
        }, "at the posterior means"

    @property
    def _shortfall(self) -> str:
        table = self._chains.diagnostics
        if table.isna().to_numpy().any():
            return "the draws are too few, or stuck, so the results are not reliable"
        r_hat, size = table["r_hat"].max(), table[["ess_bulk", "ess_tail"]].to_numpy().min()
        near = r_hat <= NEAR_R_HAT and size >= NEAR_EFFECTIVE
        return (
            f"the largest R-hat is {r_hat:.3f} (the aim is {HIGHEST_R_HAT}) and the least effective"
            f" size is {int(size):,} (the aim is {FEWEST_EFFECTIVE}), so the results are"
            f" {'somewhat imprecise' if near else 'not reliable'}; sample with more draws"
        )

    def _target(self) -> Target:
        """Call this inside the front door."""
        if self._given_priors is None:
            raise InputError(
                "NumPyro's priors are not stored; pass them again, as load(priors=...)"
            )
        fixed = {name: self.draws[name][0, 0] for name in self.fixed}
        return checked_target(self.model, self._estimation, self._given_priors, fixed)

    def update(self, y: Any, *, x_mean: Any = None, x_vol: Any = None) -> Self:
        """As on a fit. The draws stay as they are: the new returns revise the states alone."""
        new = super().update(y, x_mean=x_mean, x_vol=x_vol)
        if len(new.returns) == len(self.returns):
            return self
        states = dataclasses.replace(
            self._states, sample=new._sample, window=new._window, origin=None
        )
        return new._replaced(_states=states)

    def _table(self, level: float) -> pd.DataFrame:
        draws, level = self.to_frame(), level_of(level)
        shares = (1 - level) / 2, 0.5, (1 + level) / 2
        columns = {"mean": draws.mean(), "sd": draws.std()}
        columns |= {f"{100 * share:g}%": draws.quantile(share) for share in shares}
        table = pd.DataFrame(columns).join(self._chains.diagnostics)
        held = ~table.index.isin(self._chains.diagnostics.index)
        table.loc[held, "mean"], table.loc[held, ["sd", "mcse"]] = draws.iloc[0][held], 0.0
        return table.assign(remark=np.where(held, "fixed", ""))

    def summary(self, *, level: float = 0.95) -> Summary:
        """Each parameter's posterior and its diagnostics, for a terminal or a notebook.

        `mcse` is the Monte Carlo error of the mean. `ess_bulk`, `ess_tail` and `r_hat` are those of
        Vehtari and others (2021). The numbers are in `.table`.
        """
        chains, draws = self._chains.failed.shape
        facts = self._facts | {
            "Sampler": self._chains.sampler,
            "Draws": f"{chains} x {draws:,}, acceptance {self._chains.acceptance.mean():.0%}",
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

    def plot_traces(self, names: Any = None, *, ax: Any = None) -> "Figure":
        """Draw each chain of the free parameters, or of those `names`. `ax` has axes for each."""
        from jaxsv.plots.sampling import plot_traces

        return plot_traces(self._chosen(names), ax)

    def plot_priors(self, names: Any = None, *, ax: Any = None) -> "Figure":
        """Draw their posteriors against their priors, with the same arguments."""
        from jaxsv.plots.sampling import plot_priors

        chosen = self._chosen(names)
        with api_settings():
            prior = prior_draws(self._target(), PRIOR_DRAWS, key_of(self.key))
        return plot_priors(chosen, self._columns(prior), ax)

    def _chosen(self, names: Any) -> pd.DataFrame:
        free = list(self._chains.diagnostics.index)
        wanted = free if names is None else [names] if isinstance(names, str) else list(names)
        for name in wanted:
            check_choice("free parameter", name, dict.fromkeys([*self.priors, *free]))
        return self.to_frame()[[n for n in free if n in wanted or n.partition("[")[0] in wanted]]

    def predictive(self, draws: int = 200, *, key: Key = 0) -> Predictive:
        """Replicates of the series: new volatility and returns, at evenly spaced draws."""
        check_count("draws", draws, 1, MOST)
        check_size("series", draws, len(self.returns), "lower draws=")
        params = pooled(self.draws, evenly(self._chains.failed.size, draws))
        with api_settings():
            data = self._sample.data(self.model)
        return replicate(self.model, data, params, key, self.returns.index)

    def marginal_likelihood(self, draws: int = 2000, *, key: Key = 0) -> Evidence:
        """log p(y) under the priors, by importance sampling with `draws` new points.

        Returns:
            The logarithm as `value`, its Monte Carlo standard `error`, and the weights' `pareto_k`.
            The difference of two models' values is the log of their Bayes factor.

        Raises:
            NumericalError: it could not be computed.
        """
        check_count("draws", draws, 100, MOST)
        with api_settings():
            target, key = self._target(), subkey(key_of(key), Stream.EVIDENCE)
            positions = np.asarray(_positions(target, pooled(self.draws, slice(None))))
            inside = np.isfinite(positions).all(1)  # a draw may be rounded onto a bound
            found = log_evidence(target, positions[None, inside], key, int(draws))
        if not math.isfinite(found.value):
            raise NumericalError(
                "the marginal likelihood could not be computed; sample with more draws, or narrow"
                " the priors"
            )
        if found.failed:
            message = (
                f"the density could not be computed at {counted(found.failed, 'point')}, and is"
                " taken as 0 there"
            )
            warn(f"{message}; narrow the priors")
        if found.pareto_k > HEAVY_TAIL:
            message = (
                "the marginal likelihood's weights have a heavy tail (Pareto k"
                f" {found.pareto_k:.2f}), so its error of {found.error:.2g} may be far too small;"
                " raise draws=, here and in sample"
            )
            warn(message)
        elif not self.converged:
            message = "the chains did not converge, so the marginal likelihood may miss a mode"
            warn(f"{message}; sample with more draws")
        return found

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        Times that have a zone are given in UTC, because NetCDF stores none.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxsv[arviz]'") from error
        record, paths = self._chains, self.paths or {}
        groups: dict[str, Any] = {
            "posterior": {name: self.draws[name] for name in self.priors} | paths,
            "sample_stats": {"acceptance_rate": record.acceptance, "diverging": record.failed},
            "observed_data": {"returns": self.returns.to_numpy()},
        }
        dims = {name: ["time"] for name in ("returns", *paths)}
        coords = {"time": coordinates_of(self.returns.index)}
        for name, table in self._sample.regressors.items():
            dims[name], coords[f"x{name[4:]}"] = [f"x{name[4:]}"], coordinates_of(table.columns)
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def to_dict(self) -> dict[str, Any]:
        """The findings, without the draws, as plain values that JSON can hold."""
        record = self._chains
        return report_of(
            self.model,
            method=self.method,
            converged=self.converged,
            interrupted=self.interrupted,
            nobs=self.nobs,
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
        chains, draws = self._chains.failed.shape
        state = "" if self.converged else ", NOT converged"
        return f"<Posterior of {self.model} by {self.method}: {chains} x {draws:,} draws{state}>"
