"""The Kalman routines against the dense joint Gaussian of all states and observations."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxsv.core.errors import InputError
from jaxsv.engines.kalman import StateSpace, kalman_filter, kalman_smoother, simulation_smoother
from tests.support.cases import quick

pytestmark = pytest.mark.usefixtures("x64")
DAYS = 9


@quick
def both(model, y):
    return kalman_filter(model, y), kalman_smoother(model, y)


@functools.cache
def case(name):
    """Every array varies. The joint noise of "large" is singular, and it takes the BLAS route."""
    m, p, k, diffuse = {"diffuse": (2, 2, 1, (1,)), "large": (5, 5, 0, ())}[name]
    normal = np.random.default_rng(m + k).normal
    root, first = normal(size=(DAYS, m + p, m + p - (name == "large"))), normal(size=(m, m))
    noise = root @ root.mT
    y = normal(size=(DAYS, p))
    y[0, 0] = y[3] = y[5, 1] = y[-1] = np.nan
    return StateSpace(
        transition=0.5 * normal(size=(DAYS, m, m)),
        state_covariance=noise[:, :m, :m],
        loading=normal(size=(DAYS, p, m)),
        observation_covariance=noise[:, m:, m:],
        cross_covariance=noise[:, :m, m:],
        state_intercept=normal(size=(DAYS, m)),
        observation_intercept=normal(size=(DAYS, p)),
        regressors=normal(size=(DAYS, p, k)) + 0 * y[..., None],
        first_mean=normal(size=m),
        first_covariance=first @ first.T,
        diffuse=diffuse,
    ), y


def dense(model, y, days=DAYS):
    """The moments of (all states, beta) given the first days, and their log-density, by GLS."""
    (_, p, m), k, q = model.loading.shape, model.regressors.shape[2], len(model.diffuse)
    blocks = zip(
        model.state_covariance, model.cross_covariance, model.observation_covariance, strict=True
    )
    noise = block_diag(
        model.first_covariance, *(np.block([[Q, G], [G.T, H]]) for Q, G, H in blocks)
    )
    unit = np.eye(1 + q + k + len(noise))  # everything is linear in (1, d, noise)
    one, start, beta, shocks = np.split(unit, [1, 1 + q, 1 + q + k])
    a = model.first_mean[:, None] * one + np.eye(m)[:, list(model.diffuse)] @ start + shocks[:m]
    states, rows = [], []
    for t, shock in enumerate(np.split(shocks[m:], DAYS)):
        known = model.observation_intercept[t][:, None] * one + model.regressors[t] @ beta
        states.append(a), rows.append(known + model.loading[t] @ a + shock[m:])
        a = model.state_intercept[t][:, None] * one + model.transition[t] @ a + shock[:m]
    seen = np.isfinite(y.ravel()) & (np.arange(y.size) < days * p)
    a0, aX, aN = np.split(np.vstack([*states, beta]), [1, 1 + q + k], axis=1)
    y0, X, N = np.split(np.vstack(rows)[seen], [1, 1 + q + k], axis=1)
    precision, e = np.linalg.inv(N @ noise @ N.T), y.ravel()[seen] - y0[:, 0]
    information, gain = X.T @ precision @ X, aN @ noise @ N.T @ precision
    d = np.linalg.solve(information, X.T @ precision @ e)
    e, effect = e - X @ d, aX - gain @ X
    covariance = (aN - gain @ N) @ noise @ aN.T + effect @ np.linalg.solve(information, effect.T)
    log_det = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    loglik = -(len(e) * np.log(2 * np.pi) + log_det + e @ precision @ e) / 2
    return a0[:, 0] + aX @ d + gain @ e, covariance, loglik


def assert_day(moments, t, mean, covariance):
    at = slice(t * moments.mean.shape[1], (t + 1) * moments.mean.shape[1])
    assert_allclose(moments.mean[t], mean[at], atol=1e-8)
    assert_allclose(moments.covariance[t], covariance[at, at], atol=1e-8)


@pytest.mark.parametrize("name", ["diffuse", "large"])
def test_filter_and_smoother_match_the_joint_gaussian(name):
    model, y = case(name)
    run, smoothed = jax.device_get(both(model, y))
    mean, covariance, loglik = dense(model, y)
    assert_allclose([run.loglik, run.logliks.sum(), smoothed.loglik], loglik, rtol=1e-10)
    tail = slice(smoothed.smoothed.mean.size, None)
    for coefficients in run.coefficients, smoothed.coefficients:
        assert_allclose(coefficients.mean, mean[tail])
        assert_allclose(coefficients.covariance, covariance[tail, tail])
    for t in range(DAYS):
        assert_day(smoothed.smoothed, t, mean, covariance)
    for t in range(2 if model.diffuse else 0, DAYS):
        before, after = dense(model, y, t), dense(model, y, t + 1)
        assert_day(run.predicted, t, *before[:2])
        assert_day(run.filtered, t, *after[:2])
        assert_allclose(run.logliks[t], after[2] - before[2], atol=1e-9)


def test_a_state_has_no_mean_while_it_is_diffuse():
    model, y = case("diffuse")
    mean, covariance = jax.device_get(both(model, y)[0].predicted)
    assert_allclose(mean[0], [model.first_mean[0], np.nan])
    assert_allclose(covariance[0], [[model.first_covariance[0, 0], np.nan], [np.nan, np.inf]])


def test_draws_have_the_joint_distribution():
    model, y = case("diffuse")
    count = 20_000
    drawn = jax.device_get(
        quick(functools.partial(simulation_smoother, draws=count))(model, y, key=1)
    )
    mean, covariance, _ = dense(model, y)
    paths = np.hstack([drawn.states.reshape(count, -1), drawn.coefficients])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths - mean).T)
    assert np.abs(white.mean(1)).max() < 4.5 / count**0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 * (2 / count) ** 0.5


def trend(noise, level, slope, regressors):
    return StateSpace(
        transition=[[1, 1], [0, 1]],
        state_covariance=np.diag([level, slope]),
        cross_covariance=np.zeros(2),
        loading=[1, 0],
        observation_covariance=noise,
        regressors=regressors,
        diffuse=True,
    )


@functools.cache
def trend_data():
    normal = np.random.default_rng(3).normal
    y = normal(size=30).cumsum()
    y[[1, 12]] = np.nan
    return y, np.column_stack([normal(size=30), np.arange(30) >= 15])


@pytest.mark.parametrize("variances", [(0.5, 0.3, 0.01), (0.0, 0.0, 0.2)])
def test_a_diffuse_trend_matches_statsmodels(variances):
    models = pytest.importorskip("statsmodels.tsa.statespace.structural")
    y, x = trend_data()
    peer = models.UnobservedComponents(
        y, "lltrend", exog=x, mle_regression=False, use_exact_diffuse=True
    ).smooth(variances)
    run, smoothed = jax.device_get(both(trend(*variances, x), y))
    assert_allclose(run.loglik, peer.llf_obs.sum(), rtol=1e-9)
    assert_allclose(smoothed.smoothed.mean, peer.smoothed_state[:2].T, atol=1e-8)
    assert_allclose(run.coefficients.mean, peer.filtered_state[2:, -1])
    assert_allclose(run.coefficients.covariance, peer.filtered_state_cov[2:, 2:, -1])
    # The states are known from the third observation, long before the step's coefficient is.
    filtered = np.asarray(run.filtered.mean)
    assert_allclose(filtered[3:], peer.filtered_state[:2, 3:].T, atol=1e-8)
    assert np.isnan(filtered[:3]).all()


def test_the_units_of_a_regressor_do_not_matter():
    y, x = trend_data()
    units = np.array([1e9, 1e-9])
    plain, scaled = (both(trend(0.5, 0.3, 0.01, x * c), y)[0] for c in (1, units))
    rescaled = np.asarray(scaled.coefficients.mean) * units
    assert_allclose(rescaled, plain.coefficients.mean, equal_nan=False)
    assert_allclose(scaled.filtered.mean, plain.filtered.mean)


def test_failures_are_nan():
    y, x = trend_data()
    collinear = np.column_stack([x[:, 0], 0.1 * np.arange(30) + 3])
    run, smoothed = both(trend(0.5, 0.3, 0.01, collinear), y)
    assert np.isnan(run.loglik) and np.isnan(smoothed.smoothed.mean).all()
    model = trend(0.5, 0.3, 0.01, x)
    assert np.isfinite(both(model, y)[0].loglik)
    for change in (
        {"observation_covariance": -0.001},
        {"state_covariance": np.array([[0.3, 0.01], [0, 0.1]])},
        {"cross_covariance": np.array([0.4, 0])},
    ):
        assert np.isnan(both(dataclasses.replace(model, **change), y)[0].loglik)
    assert np.isnan(both(model, np.append(y[:-1], np.inf))[0].loglik)


@pytest.mark.slow
def test_gradients_under_jit_and_vmap():
    y, x = trend_data()

    def value(v):
        model = StateSpace(
            transition=v[0],
            state_covariance=v[1],
            loading=1,
            observation_covariance=v[2],
            cross_covariance=v[3],
            regressors=x,
            diffuse=[0],
        )
        filtered = kalman_filter(model, y)
        drawn = simulation_smoother(model, y).states
        return filtered.loglik + filtered.filtered.mean[20, 0] + drawn[0, 7, 0]

    points = np.array([0.9, 0.5, 0.7, 0.2]) + 1e-6 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    values, gradients = jax.device_get(quick(jax.vmap(jax.value_and_grad(value)))(points))
    assert_allclose(gradients[0], (values[1:5] - values[5:]) / 2e-6, rtol=1e-6, equal_nan=False)


def test_float32_stays_float32():
    model, y = case("diffuse")
    for routine in kalman_filter, kalman_smoother, simulation_smoother:
        shapes = jax.eval_shape(routine, model, y.astype(np.float32))
        assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {jnp.dtype("float32")}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loading": [1, 0, 0]}, r"loading must have the shape \(2,\) or \(30, 2\), not \(3,\)"),
        ({"state_covariance": 1.0}, "state_covariance must have the shape"),
        ({"transition": np.ones((3, 2))}, "transition must have the shape"),
        ({"transition": [[1, 1], [0]]}, "equal lengths"),
        ({"loading": "ab"}, "real numbers"),
        ({"regressors": np.ones(30)}, "a column for each coefficient"),
        ({"diffuse": (0,)}, "give first_covariance"),
        ({"diffuse": (True, False)}, "tuple of positions"),
        ({"diffuse": (2,)}, "from 0 to 1"),
    ],
)
def test_wrong_shapes_are_named(change, message):
    y, x = trend_data()
    with pytest.raises(InputError, match=message):
        kalman_filter(dataclasses.replace(trend(1, 1, 1, x), **change), y)
