"""`sample`: check the input, run the chains, and say whether they can be trusted."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsv.backend.devices import Device
from jaxsv.core.errors import check_choice, check_count, check_size, public
from jaxsv.estimators.registry import check_verb
from jaxsv.functional.arguments import Values
from jaxsv.inputs.panel import PanelSample, concerns_of, model_and_sample
from jaxsv.inputs.sample import Sample
from jaxsv.mcmc.convergence import mixing
from jaxsv.mcmc.priors import Priors, layers_of
from jaxsv.mcmc.registry import choose_sampler
from jaxsv.models.markov import Model, parameters_of
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.bayes.chains import Run, run_chains
from jaxsv.results.bayes.posterior import FEWEST_EFFECTIVE, HIGHEST_R_HAT, Chains, Posterior
from jaxsv.results.bayes.problem import checked_target
from jaxsv.results.bayes.states import LatentStates, paths_of
from jaxsv.results.panel.paths import Keeper, relabelled
from jaxsv.results.panel.posterior import PanelPosterior
from jaxsv.runtime.progress import is_shown
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings


@public
def sample(
    model: Model,
    y: Any,
    *,
    x_mean: Any = None,
    x_vol: Any = None,
    draws: int = 1000,
    chains: int = 4,
    key: Key = 0,
    method: str = "auto",
    priors: Priors = None,
    fixed: Values | None = None,
    paths: bool = False,
    progress: bool | None = None,
    device: Device | None = None,
    **options: Any,
) -> Posterior:
    """Draw from the posterior of a model given the returns `y`.

    Args:
        model, y, x_mean, x_vol, device: as in `fit`.
        draws: of each chain, after its warm-up.
        key: an integer or a JAX key, from which every chain is seeded.
        method: the sampler. "auto" needs no tuning, and is exact.
        priors: frozen scipy.stats or NumPyro distributions by name, in place of the defaults, with
            "sigma**2" for a variance; or "ksc" for Kim, Shephard and Chib's; or a list of those, in
            which later ones win. For GARCH there are also "stephens", "stationary" and
            "fourth_moment".
        fixed: values of parameters that are not to be estimated.
        paths: keep a path of the volatility for every draw, not only running summaries.
        progress: whether to show a bar. By default only on a terminal or in a notebook.
        **options: the method's own.

    Returns:
        A `Posterior`. Chains that mixed badly are returned with `converged` false, and a
        `FitWarning`. An interrupt after the warm-up returns the draws made so far.

    Raises:
        InputError: the returns, a prior, a parameter or an option cannot be used.
        NumericalError: the sampler could not make finite draws.
    """
    check_verb("sample", method)
    check_count("draws", draws, 1, 10**8)
    check_count("chains", chains, 1, 1024)
    check_choice("paths", paths, (False, True))
    shown = is_shown(progress)
    model, series = model_and_sample(model, y, x_mean, x_vol)
    panel = isinstance(series, PanelSample)
    with api_settings(device):
        target = checked_target(model, series, priors, fixed)
        sampler, free = choose_sampler(target, method, options), list(target.layout.slices)
        shape = int(chains), int(draws)
        path = len(series.returns) * (getattr(model, "state_size", 1) if panel else 1)
        advice = "lower draws= or chains=" + ", or drop paths=" * paths
        check_size("draws", shape[0] * shape[1], target.size + path * paths, advice)
        concerns, keeper = concerns_of(series, free), Keeper(*shape, path, paths) if panel else None
        run = run_chains(sampler, target, key_of(key), shape, paths, shown, keeper)
    domains = parameters_of(model, target.data)
    named, held = {name: run.params[name] for name in domains}, domains.keys() - free
    states: Any
    if keeper:
        kept, scale = keeper.kept(run.record.failed.shape[1]), np.nanstd(series.values, axis=0)
        named, states = relabelled(model, named, kept, scale, held)
    else:
        states = LatentStates(model, series, None, named, key, paths, shown, paths_of(run))
    diagnostics = _diagnostics(run, named, series)
    findings = _findings(run, diagnostics)
    if run.interrupted:
        made = run.record.failed.shape[1]
        concerns.append(f"interrupted after {made:,} of each chain's {draws:,} draws")
    description = sampler.describe(target, run.tuning)
    result = (PanelPosterior if panel else Posterior)(
        model=model,
        **series._asdict(),
        estimated_rows=len(series.returns),
        draws=named,
        priors={name: str(target.priors[name]) for name in free},
        limits=target.limits.names,
        method=sampler.name,
        options=options,
        key=key,
        fixed=tuple(name for name in domains if name in held),
        converged=not findings,
        interrupted=run.interrupted,
        notes=(*concerns, *findings, *_failures(run)),
        _chains=Chains(description, run.record.acceptance, run.record.failed, diagnostics),
        _given_priors=layers_of(priors),
        _states=states,
    )
    if result.notes:
        warn("; ".join(result.notes))
    return result


def _diagnostics(run: Run, named: dict[str, np.ndarray], series: Sample) -> pd.DataFrame:
    """A row for each number in the free parameters."""
    free, shape = dict(run.target.layout.items), run.record.failed.shape
    columns = np.concatenate([named[name].reshape(*shape, -1) for name in free], axis=2)
    columns = np.moveaxis(columns, 2, 0)[run.target.layout.distinct]
    return pd.DataFrame(map(mixing, columns), series.element_names(free, run.target.model))


def _findings(run: Run, table: pd.DataFrame) -> list[str]:
    """Why the chains cannot be trusted yet, by the limits of Vehtari and others (2021)."""
    advice = f"raise draws=, or else {run.sampler.advice(run.tuning)}"
    if len(unknown := table.index[table.isna().any(axis=1)]):
        return [f"not converged: the draws of {unknown[0]} are too few, or stuck; {advice}"]
    causes, sizes = [], table[["ess_bulk", "ess_tail"]].min(axis=1)
    if (r_hat := table["r_hat"]).max() > HIGHEST_R_HAT:
        causes.append(
            f"the chains disagree on {r_hat.idxmax()} (R-hat {r_hat.max():.3f}, above"
            f" {HIGHEST_R_HAT})"
        )
    if sizes.min() < FEWEST_EFFECTIVE:
        causes.append(
            f"{sizes.idxmin()} has only {int(sizes.min())} effective draws (below"
            f" {FEWEST_EFFECTIVE})"
        )
    return [f"not converged: {' and '.join(causes)}; {advice}"] if causes else []


def _failures(run: Run) -> list[str]:
    failed = run.record.failed
    if not failed.any():
        return []
    return [
        f"{failed.sum():,} of {failed.size:,} steps diverged or met a density that could not be"
        f" computed, so part of the posterior may be missed; {run.sampler.advice(run.tuning)}"
    ]
