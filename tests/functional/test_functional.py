"""The pure layer under JAX's transformations."""

import subprocess
import sys

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsv
from jaxsv import functional
from tests.support.cases import MODELS, awkward, params_for, sp500
from tests.support.marks import slow_except

BASIC = MODELS["basic"]
PARAMS = params_for(BASIC)


@pytest.mark.slow
def test_loglik_under_jit_vmap_and_grad_traces_once(x64):
    """A second transformed function reuses jaxsv's traces, so it never calls the model again."""
    calls = []

    class Counted(jaxsv.SV):
        def log_observation(self, params, h, day):
            calls.append(h)
            return super().log_observation(params, h, day)

    def new_function():
        """JAX has no trace of this function, and its model is a new but equal object."""
        model = Counted(mean=BASIC.mean)
        return jax.jit(jax.vmap(jax.value_and_grad(lambda p, y: functional.loglik(model, p, y))))

    # The batch elements need different grids, and the last is out of range.
    cases = [PARAMS, PARAMS | {"phi": 0.99, "sigma": 0.04}, PARAMS | {"sigma": -0.3}]
    batch = new_function()
    stacked = jax.tree.map(lambda *values: jnp.array(values), *cases)
    for y in (awkward(), sp500("2012", 120).to_numpy()):
        values, gradients = batch(stacked, np.stack([y] * 3))
        np.testing.assert_allclose(
            values[:2], [jaxsv.loglik(BASIC, p, y) for p in cases[:2]], atol=5e-4
        )
        up, down = (jaxsv.loglik(BASIC, PARAMS | {"mu": -0.3 + d}, y) for d in (1e-3, -1e-3))
        assert gradients["mu"][0] == pytest.approx((up - down) / 2e-3, rel=1e-4)
        assert np.isnan([values[2], gradients["mu"][2]]).all()
    assert calls
    calls.clear()
    new_function().trace(stacked, np.stack([y] * 3))
    assert len(calls) == 0


def test_new_data_lengths_and_values_compile_nothing(compilations):
    def work(n, phi):
        y = sp500("2007-01-01", n)
        fit = jaxsv.fit(jaxsv.SV(), y, nodes=64)
        jaxsv.loglik(jaxsv.SV(), fit.params | {"phi": phi}, y, nodes=64)

    events = []  # tracing and lowering too

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        work(800, 0.9)
        assert compilations
        events.clear()
        work(1000, 0.95)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert [event for event in events if "compile" in event] == []


def test_fit_under_jit_and_vmap_reports_failure_by_status(x64):
    ys = np.stack([sp500("2008", 256), sp500("2011", 256), np.full(256, np.inf)])
    estimates = jax.jit(jax.vmap(lambda y: functional.fit(BASIC, y, nodes=64)))(ys)
    assert estimates.status.tolist() == [0, 0, functional.Status.NOT_FINITE]
    for i in range(2):
        fit = jaxsv.fit(BASIC, ys[i])
        assert estimates.loglik[i] == pytest.approx(fit.loglik, abs=1e-4)
        assert estimates.std_errors["phi"][i] == pytest.approx(fit.std_errors["phi"], rel=0.02)


def test_states_and_simulation_under_jit(x64):
    @jax.jit
    def run(model, params, key):
        y = functional.simulate(model, params, 50, key=key).returns
        return (
            y,
            functional.filter(model, params, y, nodes=96),
            functional.smooth(model, params, y, nodes=96),
        )

    y, filtered, smoothed = run(BASIC, PARAMS, jax.random.key(3))
    np.testing.assert_allclose(y, jaxsv.simulate(BASIC, PARAMS, 50, key=3).returns)
    assert filtered.logliks.sum() == pytest.approx(jaxsv.loglik(BASIC, PARAMS, y), abs=1e-4)
    assert smoothed.smoothed.mean[-1] == pytest.approx(float(filtered.filtered.mean[-1]), rel=1e-8)


@pytest.mark.parametrize("method", slow_except(["quadrature", "laplace", "eis"], "quadrature"))
def test_the_pure_layer_follows_float32_and_the_high_level_api_does_not(method):
    model, y = MODELS["leverage"], awkward()
    assert not jax.config.jax_enable_x64
    single = functional.loglik(model, params_for(model), y, method=method)
    double = jaxsv.loglik(model, params_for(model), y, method=method)
    assert single.dtype == jnp.float32
    assert single == pytest.approx(double, abs=2e-3)
    assert double != float(np.float32(double))
    assert not jax.config.jax_enable_x64


def test_a_float32_fit_agrees_with_float64(x64):
    y = sp500("2007", 1000)
    single, double = functional.fit(BASIC, y.to_numpy(np.float32)), jaxsv.fit(BASIC, y)
    assert single.converged
    assert single.loglik.dtype == single.std_errors["phi"].dtype == jnp.float32
    for key, error in double.std_errors.items():
        assert single.params[key] == pytest.approx(double.params[key], abs=0.05 * error)
        assert single.std_errors[key] == pytest.approx(error, rel=0.05)


@pytest.mark.slow
def test_loglik_shards_and_exports_for_cuda():
    def f(y):
        return functional.loglik(BASIC, PARAMS, y, nodes=32)

    y, batch = awkward(), jax.sharding.PartitionSpec("batch")
    mesh = jax.sharding.Mesh(jax.devices()[:1], "batch")
    sharded = jax.shard_map(
        jax.vmap(f), mesh=mesh, in_specs=batch, out_specs=batch, check_vma=False
    )
    assert jax.jit(sharded)(y[None])[0] == pytest.approx(jaxsv.loglik(BASIC, PARAMS, y), abs=2e-3)
    assert jax.export.export(jax.jit(jax.grad(f)), platforms=["cuda"])(y).platforms == ("cuda",)


@pytest.mark.slow
def test_blackjax_samples_the_posterior_from_our_gradients(x64):
    y = sp500("2008", 60).to_numpy()

    def log_posterior(mu):
        return functional.loglik(BASIC, PARAMS | {"mu": mu}, y, nodes=32) - mu**2 / 2

    kernel = blackjax.hmc(log_posterior, 0.25, jnp.ones(1), 3)

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 1500)
    draws = jax.jit(lambda: jax.lax.scan(step, kernel.init(jnp.zeros(())), keys)[1])()
    grid = np.linspace(-3, 4, 71)
    weights = np.exp([jaxsv.loglik(BASIC, PARAMS | {"mu": mu}, y) - mu**2 / 2 for mu in grid])
    mean = np.average(grid, weights=weights)
    assert draws.mean() == pytest.approx(mean, abs=0.06)
    assert draws.var() == pytest.approx(np.average((grid - mean) ** 2, weights=weights), rel=0.2)


def test_importing_changes_no_global_setting():
    script = """
import gc, os, sys, jax, numpy, pandas
state = lambda: (dict(jax.config.values), dict(os.environ), numpy.geterr(), gc.isenabled())
before = state()
import jaxsv
after = state()
assert before[0].items() <= after[0].items() and before[1:] == after[1:]
assert not {"matplotlib", "numpyro", "arviz", "scipy.stats", "blackjax"} & set(sys.modules)
assert not {"optax", "chex"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a back end has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
