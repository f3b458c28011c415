"""Likelihood-ratio tests between nested fits."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxsv.analysis.residual_tests import ChiSquare
from jaxsv.api.evaluation import simulate
from jaxsv.api.fitting import fit
from jaxsv.core.errors import InputError, NumericalError
from jaxsv.models.nesting import Nesting
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.fit import Fit
from jaxsv.runtime.progress import progress_bar
from jaxsv.runtime.reporting import quietly
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

COLUMNS = ["statistic", "df", "pvalue", "law"]
# A search stops short of an open boundary, such as nu = infinity, so the larger model's maximum may
# be a little lower. Beyond this, it has missed its peak.
SHORTFALL = 1.0


def nesting(small: Fit, large: Fit) -> Nesting | None:
    """How one fit is the other under restrictions: on its model, regressors or parameters."""
    found = large.model.nests(small.model)
    if found is None or small.nparams >= large.nparams:
        return None
    for mine, theirs in zip(small._estimation[1:], large._estimation[1:], strict=True):
        columns: Any = [] if theirs is None else theirs.to_numpy().T
        for column in [] if mine is None else mine.to_numpy().T:
            if not any(np.array_equal(column, other) for other in columns):
                return None
    for name in large.fixed:
        if name not in small.fixed or not np.array_equal(small.params[name], large.params[name]):
            return None
    domains = small.model.parameters
    held = [name for name in small.fixed if name not in large.fixed and name in domains]
    ends = (np.isin(small.params[name], domains[name].bounds).sum() for name in held)
    idle = small.model.leaves_idle({name: small.params[name] for name in small.fixed})
    return found.then(Nesting(int(sum(ends)), idle))


def ratio_tests(
    fits: dict[str, Fit], replications: int, key: Key, shown: bool
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each pair of which the first is nested in the second, and any notes."""
    rows, notes = {}, []
    pairs = [(a, b, how) for a in fits for b in fits if (how := nesting(fits[a], fits[b]))]
    for a, b, how in pairs:
        small, large = fits[a], fits[b]
        ratio, df = 2 * (large.loglik - small.loglik), large.nparams - small.nparams
        noise = 6 * math.hypot(small.loglik_error, large.loglik_error)
        if ratio < -SHORTFALL - noise:
            pvalue, law = math.nan, "none: the larger fit missed its peak"
            notes.append(f"{b} fits worse than its special case {a}; fit it from another start=")
        elif not how.unidentified and how.boundaries <= 1:
            pvalue, law = _asymptotic(max(ratio, 0), df, how.boundaries)
        elif not replications:
            pvalue, law = math.nan, "none: not chi-square; pass bootstrap="
        else:
            pvalue, failed = _bootstrap(small, large, ratio, replications, key, shown)
            law = f"bootstrap of {replications:,}"
            if failed:
                notes.append(
                    f"{failed} of {replications:,} replications of {a} against {b} failed, and"
                    " count as above the statistic, so the p-value errs on the high side"
                )
        rows[a, b] = ratio if math.isnan(pvalue) else max(ratio, 0), df, pvalue, law
    index = pd.MultiIndex.from_tuples(list(rows), names=["smaller", "larger"])
    return pd.DataFrame(list(rows.values()), index, COLUMNS), notes


def _asymptotic(ratio: float, df: int, boundaries: int) -> tuple[float, str]:
    pvalue = ChiSquare(ratio, df).pvalue
    if not boundaries:
        return pvalue, f"chi-square({df})"
    fewer = ChiSquare(ratio, df - 1).pvalue if df > 1 else float(ratio == 0)
    return (pvalue + fewer) / 2, f"even mixture of chi-square({df - 1}) and ({df})"


def _bootstrap(
    small: Fit, large: Fit, ratio: float, count: int, key: Key, shown: bool
) -> tuple[float, int]:
    """The share of series from the smaller fit that give a ratio as large, and how many failed."""
    sample, ratios = small._estimation, np.full(count, np.nan)
    params, regressors = small._model_params, {"x_mean": sample.x_mean, "x_vol": sample.x_vol}
    with progress_bar("Bootstrap", shown) as report:
        for i in range(count):
            with api_settings():
                seed = subkey(key_of(key), Stream.BOOTSTRAP, i)
            try:
                path = simulate(small.model, params, len(sample.returns), key=seed, **regressors)
                drawn: Any = path.covariance if sample.values.ndim == 3 else path.returns
                y = np.where(np.isnan(sample.values), np.nan, drawn)
                ratios[i] = 2 * (_refit(large, y) - _refit(small, y))
            except (InputError, NumericalError):
                pass  # it stays NaN, and is counted below
            report((i + 1) / count)
    failed = int(np.isnan(ratios).sum())
    return (1 + failed + int((np.maximum(ratios, 0) >= ratio).sum())) / (1 + count), failed


def _refit(like: Fit, y: np.ndarray) -> float:
    how: Any = like._estimation._asdict() | {"method": like.method, "key": like.key, **like.options}
    del how["returns"]
    found, _ = quietly(fit, like.model, y, fixed={n: like.params[n] for n in like.fixed}, **how)
    return found.loglik if found.converged else math.nan
