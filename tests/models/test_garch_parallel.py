"""The GARCH family's parallel-in-time form against its sequential one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsv import GARCH, MultivariateGARCH, functional
from jaxsv.engines.panel.recursion import PanelRecursion
from jaxsv.engines.recursion import daily
from jaxsv.engines.recursion_derivatives import loglik_expansion
from jaxsv.functional import parallel_in_time
from jaxsv.models.data import Data
from jaxsv.numerics import path_solvers
from jaxsv.numerics.recurrence import discounted_sums
from tests.models.test_garch import CASES
from tests.support.cases import awkward, sp500
from tests.support.marks import slow_except

pytestmark = pytest.mark.usefixtures("x64")

DAYS = 150
EGARCH = {"const": 0.0, "omega": 0.01, "alpha": [0.15], "beta": [0.97], "gamma": [-0.1]}
PLAIN = {"const": 0.05, "omega": 0.05, "alpha": [0.1], "beta": [0.85]}
ALL = CASES | {
    "lags": (GARCH(ar=2), PLAIN | {"ar": [0.3, -0.2]}),
    "plain egarch": (GARCH(kind="egarch"), EGARCH),
    "plain gjr": (GARCH(kind="gjr"), PLAIN | {"gamma": [0.1]}),
    "plain tarch": (
        GARCH(kind="tarch", in_mean="variance"),
        PLAIN | {"gamma": [0.1], "premium": 0.01},
    ),
}


def arrays(params, dtype=float):
    return {name: np.asarray(value, dtype) for name, value in params.items()}


def both_forms(function, *args):
    compiled = jax.jit(function)
    with parallel_in_time(True):
        parallel = compiled(*args)
    return parallel, compiled(*args)


def assert_close(got, want, rtol=1e-10):
    for ours, theirs in zip(*map(jax.tree.leaves, (got, want)), strict=True):
        assert np.isfinite(theirs).all() and ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol * np.abs(theirs).max())


def test_each_element_of_a_batch_is_exact_whatever_the_others_do():
    """The recursions are ordinary, started far too low, chaotic, explosive, and undefined."""
    y = np.resize(np.nan_to_num(awkward(DAYS), nan=1.0), 300)
    model, data = GARCH(kind="egarch", initial=1e-3), Data(y, np.int32(len(y)))
    rows = (
        (0.01, 0.97, 0.0),
        (0.15, 0.97, -0.1),
        (2.5, 0.5, 0.0),
        (-0.5, 0.9, 0.0),
        (np.nan, 0.9, 0),
    )
    batch = dict(zip(("alpha", "beta", "gamma"), np.array(rows).T[..., None], strict=True))
    variances = jax.vmap(lambda some: daily(model, arrays(EGARCH) | some, data)[0])
    got, want = both_forms(variances, batch)
    finite = np.isfinite(want)
    assert finite.all(1).tolist() == [True, True, True, False, False]
    np.testing.assert_array_equal(np.isfinite(got), finite)
    np.testing.assert_allclose(got[finite], want[finite], rtol=1e-9, atol=1e-9)


def test_the_fallback_is_right_whether_or_not_the_recursion_forgets_its_start():
    def step(x, rate):
        return rate * x * (1 - x) + 0.01

    # The map is chaotic at the first rate. At the second it is too, but every 50th day resets it.
    rates, first = np.full((2, 601), 3.8), np.array([0.3])
    rates[1, ::50] = 0
    with parallel_in_time(True):
        paths = jax.jit(jax.vmap(lambda x: path_solvers.newton_path(step, first, x, first)))(rates)
    paths = np.asarray(paths)[..., 0]
    np.testing.assert_array_equal(paths[:, 0], 0.3)
    np.testing.assert_allclose(paths[:, 1:], step(paths[:, :-1], rates), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ccc", "dcc"])
def test_multivariate_recursions_agree_with_and_without_gaps(kind):
    model, length = MultivariateGARCH(kind=kind, errors="t").sized(2), 40
    params = {"const": [0.1, 0], "omega": [0.1, 0.2], "alpha": [0.1, 0.05], "beta": [0.8, 0.9]}
    params |= {"correlation": [[1, 0.4], [0.4, 1]], "dcc": [0.05, 0.9], "nu": 7}
    y = np.full((2, length + 5, 2), np.nan)
    y[:, :length] = sp500("2008-07-01", 2 * length).to_numpy().reshape(2, -1).T
    y[1, 7, 0] = y[1, 20] = np.nan

    def run(params, y):
        params = params | {"correlation": (params["correlation"] + params["correlation"].T) / 2}
        states = PanelRecursion().daily_states(
            model, params, Data(y, np.int32(length)), None, "predicted"
        )
        return states.logliks.sum(), jax.tree.map(lambda x: x[: length + 1], states.daily)

    batch = jax.vmap(jax.value_and_grad(run, has_aux=True), (None, 0))
    assert_close(*both_forms(batch, arrays(params), y))


def test_an_explosive_variance_has_no_likelihood():
    y, params = np.resize(awkward(DAYS), 2000), arrays(PLAIN | {"beta": [1.5]})
    assert both_forms(lambda y: functional.loglik(GARCH(), params, y), y) == (-np.inf, -np.inf)


def test_an_explosive_variance_does_not_overflow_in_the_padding():
    model, params = GARCH(kind="arch", mean="zero"), arrays({"omega": 0.5, "alpha": [9.0]})
    data = Data(np.pad(awkward(DAYS), (0, 400), constant_values=np.nan), np.int32(DAYS))
    assert_close(*both_forms(lambda data: loglik_expansion(model, data)(params), data))


def test_every_form_of_the_discounted_sums_follows_the_definition():
    values, rates = np.cos(np.arange(37.0)), np.array([0.4, 0.97])
    lags = np.arange(37)[:, None] - np.arange(37) - 1
    want = np.where(lags >= 0, rates[:, None, None] ** lags, 0) @ values
    compiled = both_forms(lambda values: discounted_sums(values, rates), values)
    for got in *compiled, discounted_sums(values, rates):
        assert_close(got, want)


@pytest.mark.parametrize("kind", ["garch", "gjr", "egarch"])
@pytest.mark.slow
def test_a_batch_of_fits_agrees(kind):
    y = np.stack([sp500(start, 700) for start in ("2003-01-01", "2008-01-01")])
    y[1, 100:103] = y[1, 650:] = np.nan
    got, want = both_forms(jax.vmap(lambda y: functional.fit(GARCH(kind=kind), y)), y)
    assert got.converged.all() and want.converged.all()
    assert_close(got.loglik, want.loglik)
    for name, value in want.params.items():
        np.testing.assert_allclose(got.params[name], value, rtol=1e-5, atol=1e-8)


@pytest.fixture(scope="class")
def no_fallback():
    """Make the path NaN where Newton's method fails, so that its fallback cannot pass a test.

    The caches must be cleared before and after the patch, so the tests that need it share a class.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(path_solvers, "when", lambda go, _, path: jnp.where(go, jnp.nan, path))
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.usefixtures("no_fallback")
class TestWithoutTheFallback:
    @pytest.mark.parametrize("kind", slow_except(ALL, "plain egarch"))
    def test_the_variances_and_two_derivatives_agree_through_gaps_and_padding(self, kind):
        model, params = ALL[kind]
        y = np.pad(awkward(DAYS), (0, 11), constant_values=np.nan)
        day = np.arange(len(y))[:, None]
        data = Data(y, np.int32(DAYS), np.cos(day), 1.0 * (day % 5 == 0))

        def run(params, data):
            h, logliks = daily(model, params, data)
            return h[: DAYS + 1], logliks, loglik_expansion(model, data)(params)

        assert_close(
            *both_forms(run, arrays(params | {"beta_mean": [0.2], "beta_vol": [0.4]}), data)
        )

    @pytest.mark.parametrize(
        "kind", slow_except(["plain gjr", "plain egarch", "gjr"], "plain egarch")
    )
    def test_single_precision_suffices_for_a_long_series(self, kind):
        model, params = ALL[kind]
        y = sp500("2003-01-01", 3000).to_numpy(np.float32)
        data = Data(y, np.int32(len(y)))
        got, want = both_forms(
            lambda params: daily(model, params, data)[0], arrays(params, y.dtype)
        )
        assert_close(got, want, rtol=1e-5)

    def test_newtons_method_recovers_from_a_trial_outside_the_domain(self):
        def step(x, push):
            return push + 0.5 * x + 0.4 * (2 - jnp.sqrt(x)) ** 2

        pushes, first = np.where(np.arange(60) % 20 == 3, 500.0, 0.1), np.array([0.3])
        tangent = jax.jit(lambda: jax.jvp(lambda x: step(x, 0.1), (first,), (500 - first,)))()
        assert sum(tangent) < 0  # the first trial's state on the second day after a large push
        want = jax.lax.scan(lambda x, push: (step(x, push),) * 2, first, pushes)[1]
        path = jax.jit(partial(path_solvers.newton_path, step))(first, pushes, first)
        assert_close(np.asarray(path)[1:], want, rtol=1e-14)

    def test_newtons_method_does_not_depend_on_a_typical_first_state(self):
        model, y = GARCH(kind="egarch", initial=1e-3), awkward(DAYS)
        params, data = arrays(EGARCH | {"gamma": [-0.05]}), Data(y, np.int32(DAYS))
        assert_close(*both_forms(lambda data: daily(model, params, data), data))

    @pytest.mark.parametrize("kind", ["lags", "aparch", "egarch"])
    def test_no_loop_over_the_days_is_left_but_the_fallback(self, kind):
        (model, params), y = ALL[kind], awkward(DAYS)

        def run(params, y):
            starts = model.starts(Data(y, np.int32(DAYS)))
            return starts, jax.grad(lambda params: functional.loglik(model, params, y))(params)

        for choice in False, True:
            with parallel_in_time(choice):
                assert (f"length={DAYS}" in str(jax.make_jaxpr(run)(arrays(params), y))) != choice
