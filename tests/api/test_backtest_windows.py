"""How a backtest's windows are fitted, and the two schedules of the work that follows a fit."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxsv
from jaxsv import GARCH, FitWarning, NumericalError, functional
from jaxsv.api import backtesting, likelihood_ratios
from jaxsv.backend import independent
from jaxsv.engines.quadrature import Quadrature
from jaxsv.inputs.sample import sample_of
from jaxsv.results.refits import refit_nearby
from tests.support.plain_series import MODELS, series

LEVERAGE, Y = MODELS["leverage"], series("leverage")


def distance(estimates, fit):
    """How far some estimates are from a fit's, in its standard errors along the worst direction."""
    free = [name for name in fit.params if name not in fit.fixed]
    gaps = np.array([estimates[name] - fit.params[name] for name in free], float)
    return np.sqrt(gaps @ np.linalg.solve(fit.cov_params.loc[free, free], gaps))


@pytest.mark.slow
@pytest.mark.parametrize(("expanding", "fixed"), [(False, {}), (True, {"const": 0.03})])
def test_every_window_reaches_its_own_maximum_in_few_evaluations(expanding, fixed, monkeypatch):
    y, calls, score = Y.iloc[:840], [], Quadrature.score
    monkeypatch.setattr(Quadrature, "score", lambda *args: calls.append(1) or score(*args))
    how = {"window": 600, "refit": 60, "expanding": expanding, "fixed": fixed}
    fits = jaxsv.backtest(LEVERAGE, y, **how).fits
    spent, ends = len(calls), range(600, 840, 60)
    for end, (_, row) in zip(ends, fits.iterrows(), strict=True):
        alone = jaxsv.fit(LEVERAGE, y.iloc[0 if expanding else end - 600 : end], fixed=fixed)
        assert row["converged"] and distance(row, alone) < 0.01
    assert spent < 0.7 * (len(calls) - spent)


@pytest.mark.parametrize("factor", [0.1, 4.0, np.nan])
def test_a_quick_refit_gives_up_on_a_wrong_hessian(factor):
    fit, window = jaxsv.fit(LEVERAGE, Y.iloc[:600]), sample_of(Y.iloc[60:660], None, None)
    assert refit_nearby(fit, window) is not None
    assert (
        refit_nearby(dataclasses.replace(fit, cov_params=factor * fit.cov_params), window) is None
    )


def test_a_fit_at_a_bound_is_no_start_for_a_quick_refit():
    """A bound on a sum of parameters leaves each of them a finite standard error."""
    fit, window = jaxsv.fit(LEVERAGE, Y.iloc[:600]), sample_of(Y.iloc[60:660], None, None)
    assert refit_nearby(dataclasses.replace(fit, at_bound=("phi",)), window) is None


def test_no_fit_starts_from_a_later_window_and_a_failed_one_is_replaced(monkeypatch):
    """The anchors end at the rows 1000, 1400 and 1800."""
    y, starts, estimate = series("gjr", days=1900), {}, backtesting._estimate
    how = {"window": 1000, "refit": 100}
    want = jaxsv.backtest(GARCH(), y, **how)

    def last_row(returns):
        return y.index.get_loc(returns.index[-1]) + 1

    def failing(model, plan, window, anchor):
        end = last_row(window.returns)
        starts[end] = anchor and last_row(anchor.returns)
        if end == 1200 or (end == 1400 and anchor is None):
            raise NumericalError("planted")
        return estimate(model, plan, window, anchor)

    monkeypatch.setattr(backtesting, "_estimate", failing)
    with pytest.warns(FitWarning, match="1 of 9 estimations.*planted"):
        found = jaxsv.backtest(GARCH(), y, **how)
    assert starts == {1000: None, 1800: None} | dict.fromkeys(range(1100, 1800, 100), 1000)
    kept = np.arange(900) // 100 != 2
    pd.testing.assert_frame_equal(found.days[kept], want.days[kept], atol=1e-4)
    served = jaxsv.fit(GARCH(), y.iloc[100:1100]).update(y.iloc[:1300]).residuals()
    np.testing.assert_allclose(found.days["variance"][~kept], served["variance"][-100:], rtol=1e-4)


def on_both_schedules(run, monkeypatch):
    """The results of a CPU, and of a GPU's schedule that takes all the items and then three."""
    batches, together = [], independent._run_together
    monkeypatch.setattr(independent, "_run_together", lambda x: batches.append(1) or together(x))
    results = [run()]
    assert not batches
    for most in (256, 3):
        monkeypatch.setattr(independent, "MOST_THREADS", most)
        with functional.parallel_in_time(True):
            results.append(run())
    assert batches
    return results


@pytest.mark.slow
def test_a_backtest_is_the_same_on_a_gpus_schedule(monkeypatch):
    def run():
        return jaxsv.backtest(jaxsv.SV(), Y.iloc[:640], window=600, refit=10).days

    want, *others = on_both_schedules(run, monkeypatch)
    for found in others:
        pd.testing.assert_frame_equal(found, want, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_is_the_same_on_a_gpus_schedule(monkeypatch):
    y, model, refit, logliks = Y.iloc[:250], GARCH(q=0), likelihood_ratios._refit, []
    small, large = jaxsv.fit(model, y, fixed={"const": 0.0}), jaxsv.fit(model, y)
    monkeypatch.setattr(likelihood_ratios, "_refit", lambda *x: logliks.append(v := refit(*x)) or v)

    def run():
        logliks.clear()
        return likelihood_ratios._bootstrap(small, large, 0.5, 6, 0, False), np.sort(logliks)

    want, *others = on_both_schedules(run, monkeypatch)
    assert np.diff(want[1]).min() > 0 and want[0][1] == 0
    for found in others:
        assert found[0] == want[0]
        np.testing.assert_allclose(found[1], want[1], rtol=1e-9)
