"""What each command does. Its docstring is its help."""

import argparse
from typing import Any

import pandas as pd

import jaxsv
from jaxsv.cli import files, results
from jaxsv.cli.files import FAILED, INTERRUPTED, fail
from jaxsv.cli.model import given_flags, model_of, models_of, option_flags
from jaxsv.cli.source import read_for, reading_flags
from jaxsv.cli.updating import InputFile, with_last_prices
from jaxsv.core.errors import InputError
from jaxsv.inputs.series import label
from jaxsv.results.panel.result import PanelResult
from jaxsv.runtime.reporting import quietly


def fit(args: argparse.Namespace) -> int:
    """Fit a model, and print its summary."""
    return _report(args, jaxsv.Fit)


def sample(args: argparse.Namespace) -> int:
    """Draw from a model's posterior, and print its summary."""
    return _report(args, jaxsv.Posterior)


def _report(args: argparse.Namespace, kind: Any) -> int:
    tables = results.regressors_of(args)
    if results.names_saved(args) and not args.update:
        results.refuse_flags([f"--{name.replace('_', '-')}" for name in tables])
    result = results.result_of(args, tables)
    if not isinstance(result, kind):
        other = "sample" if kind is jaxsv.Fit else "fit"
        raise InputError(f"{args.file} is a result of {other}; read it with jaxsv {other}")
    if args.save:
        result.save(args.save)
    if kind is jaxsv.Posterior and args.output:
        files.write_table(args.output, result.to_frame())
    files.write_json(args, result)
    if kind is jaxsv.Fit and not result.converged:
        files.show(args, result.summary())
        return _status(result)
    more = [result.diagnostics] * args.diagnostics + [result.implied_moments] * args.moments
    files.show(args, result.summary(), *(make() for make in more))
    for path, table in ((args.volatility, result.volatility), (args.residuals, result.residuals)):
        if path:
            files.write_table(path, table())
    if args.covariance_file:
        matrices = files.several(result, "--covariance-file").covariance()
        files.write_matrices(args.covariance_file, matrices, result.returns.index, result.names)
    draw = (files.FIGURES | files.OWN_FIGURES[results.estimator_of(args)])[
        args.figure or "volatility"
    ]
    files.write_figure(
        args.plot, lambda: result.plot(annualise=args.annualise) if args.annualise else draw(result)
    )
    return _status(result)


def _status(result: Any) -> int:
    interrupted = getattr(result, "interrupted", False)
    if result.converged and not interrupted:
        return 0
    return fail("; ".join(result.notes), INTERRUPTED if interrupted else FAILED)


def forecast(args: argparse.Namespace) -> int:
    """Forecast the variance, the volatility and the risk of the next days."""
    tables = results.regressors_of(args)
    result = results.result_of(args, tables)
    if args.save:
        result.save(args.save)
    for flag, given in (("--weights", args.weights), ("--covariance-file", args.covariance_file)):
        if given:
            files.several(result, flag)
    if args.annualise and isinstance(result, PanelResult):
        raise InputError("--annualise does not apply to the fan of a portfolio's return")
    if not (result.converged or isinstance(result, jaxsv.PanelPosterior)):
        return _status(result)
    how = {"draws": args.parameter_draws, "key": args.key, **tables}
    facts = result._facts | {"Origin": label(result.returns.index, -1)}
    if isinstance(result, PanelResult):
        ahead = result.forecast(args.days, paths=args.paths, **how)
        how["weights"] = weights = args.weights and dict(args.weights)
        table = ahead.portfolio(weights, risk=args.risk)
        facts |= {"Method": ahead.method, "Portfolio": str(weights or "equal weights")}
        if path := args.covariance_file:
            files.write_matrices(path, ahead.covariance(), ahead.mean.index, result.names)
    else:
        shape = {"level": args.level, "risk": args.risk, "paths": args.paths}
        table = result.forecast(args.days, **shape, **how)
        facts |= {name.capitalize(): str(table.attrs[name]) for name in ("method", "variance")}
    if args.output:
        files.write_table(args.output, table, index=False)
    shown = table.drop(columns="origin").set_index("horizon")
    total = shown.filter(like="cumulative_")
    more = {"Cumulative return": total.rename(columns=lambda name: name.partition("_")[2])}
    files.show(
        args, jaxsv.Summary(facts, shown.drop(columns=total.columns), result.notes, {}, more)
    )
    scale = {"annualise": args.annualise} if args.annualise else {}
    files.write_figure(args.plot, lambda: result.plot_forecast(args.days, **scale, **how))
    return _status(result)


def compare(args: argparse.Namespace) -> int:
    """Rank several models of the same returns, and test those that are nested."""
    how: dict[str, Any] = {
        "criterion": args.criterion,
        "bootstrap": args.bootstrap,
        "key": args.key,
    }
    saved = [args.file] * results.names_saved(args) + args.saved
    candidates: Any = {str(path): jaxsv.load(path) for path in saved}
    if results.names_saved(args):
        flags = ["--vary"] * bool(args.vary)
        flags += [f"--x-{name}" for name in ("mean", "vol") if getattr(args, f"x_{name}")]
        results.refuse_flags(flags + results.estimation_flags(args) + reading_flags(args))
    else:
        candidates |= (models := models_of(args))
        how |= results.settings_of(args, jaxsv.compare) | results.regressors_of(args)
        file = InputFile(next(iter(models.values())), args, args.file)
        how["y"] = file.returns()
        how["estimator"] = results.estimator_of(args)
    found, _ = quietly(jaxsv.compare, candidates, **how)
    if args.save and found.best is not None:
        best = with_last_prices(found.best, how["y"], file) if "y" in how else found.best
        best.save(args.save)
    if args.output:
        files.write_table(args.output, found.table)
    files.show(args, found.summary())
    return 0 if found.best is not None else fail("no model could be ranked", FAILED)


def backtest(args: argparse.Namespace) -> int:
    """Score one-step forecasts from rolling or expanding windows."""
    how = results.settings_of(args, jaxsv.backtest) | results.regressors_of(args)
    how |= {name: getattr(args, name) for name in ("window", "refit", "expanding", "risk", "key")}
    how["weights"] = args.weights and dict(args.weights)
    if results.names_saved(args):  # its model and its data; the windows are estimated anew
        results.refuse_flags(option_flags(args) + reading_flags(args))
        result = jaxsv.load(args.file)
        models, returns = models_of(args, result.model), result.returns
        how = {"x_mean": result.x_mean, "x_vol": result.x_vol} | how
        if result.fixed and "fixed" not in how:
            raise InputError(f"{args.file} holds {result.fixed[0]} fixed; give --fixed again")
    else:
        models = models_of(args)
        returns = read_for(next(iter(models.values())), args)
    found, _ = quietly(jaxsv.backtest, models, returns, estimator=results.estimator_of(args), **how)
    if args.output:
        files.write_table(args.output, found.days)
    files.show(args, found.summary())
    files.write_figure(args.plot, found.plot)
    return 0


def simulate(args: argparse.Namespace) -> int:
    """Simulate returns and their volatility, as CSV."""
    params = dict(args.param or ())
    if args.file:
        results.refuse_flags(given_flags(args))
        result = jaxsv.load(args.file)
        if result.x_mean is not None or result.x_vol is not None:
            raise InputError(f"{args.file} has regressors; simulate it in Python, with new ones")
        sets = result._source(None, 0, args.key).sets
        model, params = result.model, {name: values[0] for name, values in sets.items()} | params
    else:
        model = model_of(args)
    path = jaxsv.simulate(model, params, args.n, key=args.key)
    parts = {name: x for name, x in vars(path).items() if isinstance(x, pd.Series | pd.DataFrame)}
    table = pd.concat(parts, axis=1)
    files.write_table(args.output, table, index=False)
    return 0
