"""Results travel between processes and into NetCDF, and a forked worker never hangs."""

import copy
import dataclasses
import os
import pickle
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsv
from jaxsv.runtime.reporting import quietly
from tests.support.plain_series import MODELS, TRUTH, at_truth, series
from tests.support.saving import assert_same, garch_posterior, stored

DAYS = 120  # as in the stored results, whose tests compile the same programs
Y = series("leverage", days=DAYS)
PANEL = pd.DataFrame({"a": Y, "b": Y + series("leverage", 1, DAYS)})
GARCH, DCC = jaxsv.GARCH(), jaxsv.MultivariateGARCH()
RESULTS = {
    "fit": lambda: jaxsv.fit(GARCH, Y, key=jax.random.key(1)),
    "posterior": lambda: garch_posterior(Y),
    "updated posterior": lambda: garch_posterior(Y[:-1]).update(Y),
    "panel fit": lambda: jaxsv.fit(DCC, PANEL),
    "panel forecast": lambda: jaxsv.fit(DCC, PANEL).forecast(2),
    "comparison": lambda: jaxsv.compare([GARCH], Y),
    "backtest": lambda: jaxsv.backtest(GARCH, Y, refit=100),
    "paths": lambda: at_truth("gjr").forecast_paths(2),
    "moments": lambda: at_truth("gjr").implied_moments(lags=5, days=100_000),
    "simulation": lambda: jaxsv.simulate(MODELS["gjr"], TRUTH["gjr"], 50),
    "likelihood": lambda: jaxsv.likelihood(MODELS["gjr"], TRUTH["gjr"], series("gjr")),
}


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_a_result_is_pickled_and_copied_whole(make):
    result = quietly(make)[0]
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        if isinstance(result, jaxsv.Posterior):
            assert_same(*(quietly(x.volatility)[0] for x in (again, result)))
            assert_same(again.draws, result.draws)
        else:
            assert_same(again, result)


@pytest.mark.parametrize("labels", ["zone", "dates", "periods", "text"])
def test_arviz_objects_save_to_netcdf(labels, tmp_path):
    pytest.importorskip("h5netcdf")
    arviz = pytest.importorskip("arviz")
    post = stored("posterior")
    days = pd.date_range("2020", periods=len(post.returns))
    index, want = {
        "zone": (days.tz_localize("Asia/Tokyo"), days - pd.Timedelta(hours=9)),
        "dates": (days.date, days),
        "periods": (days.to_period("D"), days),
        "text": (days.strftime("%F"), days.strftime("%F")),
    }[labels]
    post = dataclasses.replace(post, returns=post.returns.set_axis(index))
    post.to_arviz().to_netcdf(str(tmp_path / "draws.nc"))
    found = arviz.from_netcdf(str(tmp_path / "draws.nc")).observed_data["time"]
    np.testing.assert_array_equal(found, want)


@pytest.mark.parametrize(
    ("r_hat", "verdict"), [(1.03, "somewhat imprecise"), (1.4, "not reliable")]
)
def test_unconverged_chains_say_once_how_far_off_they_are(r_hat, verdict):
    post = stored("posterior")
    table = post._chains.diagnostics.assign(r_hat=r_hat, ess_bulk=300.0, ess_tail=250.0)
    chains = post._chains._replace(diagnostics=table)
    post = dataclasses.replace(post, converged=False, _chains=chains)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        quietly(post._warn_if_unconverged)
        for result in (post, post):
            result._warn_if_unconverged()
        post._replaced()._warn_if_unconverged()
    (message,) = (str(one.message) for one in seen)
    assert f"R-hat is {r_hat:.3f}" in message and "size is 250" in message and verdict in message


FORKS = """
import multiprocessing, jax.numpy, jaxsv

def work(verb):
    y, model = jaxsv.datasets.load("eurusd")[:200], jaxsv.GARCH()
    params = {"const": 0, "omega": 0.1, "alpha": [0.1], "beta": [0.8]}
    try:
        jaxsv.loglik(model, params, y) if verb == "loglik" else getattr(jaxsv, verb)(model, y)
    except RuntimeError as error:
        return str(error)

def forked(*verbs):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(work, verbs).get(100)

assert forked("loglik") == [None]
jax.numpy.ones(3).sum()
for message in forked("loglik", "fit", "sample", "fit_many", "backtest"):
    assert "spawn" in message and "fit_many" in message
assert work("loglik") is None
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fork_works_before_jax_starts_and_is_refused_after():
    run = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, timeout=250)
    assert run.returncode == 0, run.stderr
