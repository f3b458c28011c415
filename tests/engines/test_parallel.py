"""The parallel-in-time forms against the sequential ones, which other tests check."""

import dataclasses
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsv
from jaxsv import functional
from jaxsv.backend.parallel import is_parallel
from jaxsv.engines.gaussian import Sites, condition, covariances, deviations, means
from jaxsv.engines.kalman import passes
from jaxsv.engines.log_squares import linear
from jaxsv.functional import StateSpace, parallel_in_time
from jaxsv.models.dynamics import Dynamics
from jaxsv.numerics import scans
from jaxsv.numerics.recurrence import recur

pytestmark = pytest.mark.usefixtures("x64")

Y = np.array([np.nan, -1.9, 0.6, np.nan, -3.2, 1.4, 0.05])
DAYS = len(Y)


@pytest.fixture
def no_fallback(monkeypatch):
    """A Riccati scan that fails its check gives NaN, so that agreement is the scan's own."""

    def give_up(step, days, size, progress):
        return progress._replace(values=jnp.nan * progress.values)

    monkeypatch.setattr(scans, "_refine", give_up)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def attempts(monkeypatch):
    """The days from which the Riccati scans have started, in order."""
    starts, attempt = [], scans._attempt

    def recorded(step, days, near, start, size):
        jax.debug.callback(lambda start: starts.append(int(start)), start)
        return attempt(step, days, near, start, size)

    def read():
        jax.effects_barrier()
        return sorted(starts)

    monkeypatch.setattr(scans, "_attempt", recorded)
    jax.clear_caches()
    yield read
    jax.clear_caches()


def with_gradient(function):
    """The outputs, and the gradient of an arbitrary mixture of those that are finite."""

    def mixed(*args):
        outputs = function(*args)
        flat = jnp.concatenate([x.ravel() for x in jax.tree.leaves(outputs)])
        return jnp.where(jnp.isfinite(flat), flat, 0) @ np.cos(np.arange(len(flat))), outputs

    return jax.jit(jax.grad(mixed, has_aux=True))


def agreed(function, *args):
    sequential = function(*args)
    with parallel_in_time(True):
        parallel = function(*args)
    for got, want in zip(*map(jax.tree.leaves, (parallel, sequential)), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-9, atol=1e-10)
    return parallel


def finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def test_the_choice_retraces_and_is_undone(monkeypatch):
    form = jax.jit(lambda: is_parallel())
    with parallel_in_time(True):
        assert form()
        with parallel_in_time(None):
            assert not form()
    assert not form()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert is_parallel()
    with parallel_in_time(False):
        assert not is_parallel()
    with jax.default_device(jax.devices("cpu")[0]):
        assert not is_parallel()
    with pytest.raises(jaxsv.InputError, match="True, False or None"), parallel_in_time("gpu"):
        pass


@pytest.mark.slow
def test_conditioning_agrees_with_a_singular_state_and_negative_precisions(no_fallback):
    normal = np.random.default_rng(0).normal
    shapes = (), (2, 2), (2, 1), (2, 2), (2,), (1,), (1,)
    dynamics = Dynamics(*(0.5 * normal(size=shape) for shape in shapes))
    dynamics.first_root[1] = 0
    roots, (centre, slope, level) = normal(size=(DAYS, 2, 2)), normal(size=(3, DAYS, 2))
    precision = roots @ roots.mT
    precision[2], precision[4] = 0, np.diag([-0.2, 0.7])
    normals = normal(size=(2, 3)), normal(size=(DAYS, 1, 3))

    @with_gradient
    def solve(problem):
        result = condition(*problem)
        return (
            result.log_normaliser,
            means(result),
            covariances(result),
            deviations(result, *normals),
        )

    assert finite(agreed(solve, (dynamics, level, Sites(centre, level[:, 0], slope, precision))))


def test_only_a_product_that_is_improper_as_a_whole_is_nan():
    """Day 1's shock has the precision 1 + w given the past, and about 1.9 + w given the future."""
    one = np.ones((1, 1))
    dynamics, zero = Dynamics(0.0, 0.9 * one, one, one, one[0], one[0]), np.zeros((4, 2))

    @jax.jit
    @jax.vmap
    def normaliser(w):
        precision = jnp.tile(jnp.diag(jnp.array([0.7, 0])), (4, 1, 1)).at[1, 1, 1].set(w)
        return condition(
            dynamics, zero, Sites(zero + 1, zero[:, 0], zero, precision)
        ).log_normaliser

    result = agreed(normaliser, np.array([0.5, -0.9, -1 + 1e-13, -1, -1.2, -3, np.nan]))
    assert np.isnan(result).tolist() == [False] * 5 + [True] * 2


@pytest.mark.slow
def test_the_kalman_routines_agree_from_a_diffuse_start(no_fallback):
    """A trend with one shock, which is correlated with the noise of the observation."""

    @with_gradient
    def routines(values):
        damping, noise, lean, first = values
        model = StateSpace(
            transition=jnp.array([[1, 1], [0, damping]]),
            state_covariance=np.array([[1, 0.5], [0.5, 0.25]]),
            loading=np.array([1.0, 0]),
            observation_covariance=noise,
            cross_covariance=lean * np.array([1, 0.5]),
            first_covariance=first * np.eye(2),
            diffuse=(0,),
        )
        drawn = functional.simulation_smoother(model, Y).states
        return functional.kalman_smoother(model, Y), drawn

    assert finite(agreed(routines, np.array([0.8, 0.7, -0.4, 2])))


def constant_system(*matrices, first, days):
    return passes.System(*(np.stack([np.asarray(x, float)] * days) for x in matrices), first)


@pytest.mark.slow
@pytest.mark.parametrize(("shocked", "scanned"), [(0, True), (2, False)])
def test_observations_without_noise(attempts, shocked, scanned):
    """If the last shock does not reach an observation either, the first scan fails."""
    unit = np.eye(3)
    day = 0.5 * unit + np.eye(3, k=1), np.diag(unit[shocked]), unit[:1], [[0.0]], 0 * unit[:, :1]
    assert finite(agreed(jax.jit(passes.gains_of), constant_system(*day, first=unit, days=4)))
    assert (attempts() == [0]) == scanned


@pytest.mark.slow
def test_a_scan_that_overflows_is_repeated_about_a_better_point(attempts):
    """The first scan is about an unstable fixed point of a non-invertible moving average."""
    shock = np.array([1, 3.0])
    day = np.eye(2, k=1), np.outer(shock, shock), [[1, 0]], [[0]], [[0], [0]]
    assert finite(
        agreed(jax.jit(passes.gains_of), constant_system(*day, first=np.eye(2), days=2000))
    )
    assert 2 <= len(attempts()) <= 3


@pytest.mark.slow
def test_negative_precisions_on_many_days_take_few_scans(attempts):
    """Every tenth shock is proper only because of the next day's site. One series is improper."""
    one, days = np.ones((1, 1)), 1000
    dynamics, zero = Dynamics(0.0, 0.9 * one, one, one, one[0], one[0]), np.zeros((days, 2))
    precision = np.tile(np.diag([0.7, 0]), (3, days, 1, 1))
    precision[1:, 5:-5:10, 1, 1], precision[2, 300, 1, 1] = -2.4, -3
    precision[1:, 6:-4:10, 0, 0] = 20

    def solve(precision):
        result = condition(dynamics, zero, Sites(zero + 1, zero[:, 0], zero, precision))
        return result.log_normaliser, result.later[0]

    assert finite(agreed(with_gradient(solve), precision[1]))
    assert 2 <= len(attempts()) <= 3
    normalisers, later = agreed(jax.jit(jax.vmap(solve)), precision)
    assert np.isnan(normalisers).tolist() == [False, False, True]
    assert np.isnan(later[2, :, 0, 0]).tolist() == [True] * 300 + [False] * 700


@pytest.mark.slow
@pytest.mark.parametrize("days", [1, 17, 1000])
def test_useless_scans_still_end_with_the_recursion_after_few_rounds(attempts, days):
    """The step misreports its expansion, so only the days that are taken in turn make progress."""

    def step(_, X, push):
        return 0.999 * X + push, jnp.nan * X, 0 * X

    pushes = np.random.default_rng(0).uniform(size=(days, 1, 1))
    scan = jax.jit(partial(scans.riccati_scan, step, None))
    last, values = scan(np.ones((1, 1)), pushes, 0 * pushes)
    expected = list(
        itertools.accumulate(pushes, lambda X, b: 0.999 * X + b, initial=np.ones((1, 1)))
    )
    np.testing.assert_allclose([*values, last], expected, rtol=1e-12)
    assert len(attempts()) <= 7


def test_the_smoother_of_log_squares_agrees(no_fallback):
    normals, seen = np.random.default_rng(0).normal(size=(DAYS, 3)), ~np.isnan(Y)[:, None]

    @with_gradient
    def errors(values):
        system = passes.System(*(x * jnp.ones((DAYS, 1, 1)) for x in values), jnp.eye(1))
        gains = passes.gains_of(system := system.masked(seen))
        return linear.error_deviations(linear.Run(system, gains, None, None, None), normals)

    assert finite(agreed(errors, np.array([0.9, 0.3, 1, 2, -0.4])))


def test_the_derivative_of_a_nonlinear_recursion_agrees():
    def step(weight, carry, x):
        return jnp.sin(weight * carry[::-1] + x)

    run = with_gradient(lambda inputs: recur(step, *inputs, True))
    assert finite(agreed(run, (0.7, np.array([0.1, 0.4]), np.nan_to_num(Y))))


@pytest.mark.slow
def test_the_laplace_likelihood_and_its_gradient_agree_with_leverage(no_fallback):
    model = jaxsv.SV(leverage=True, mean="zero")
    loglik = with_gradient(lambda params: functional.loglik(model, params, Y, method="laplace"))
    assert finite(agreed(loglik, {"mu": 0.4, "phi": 0.8, "sigma": 0.5, "rho": -0.6}))


def test_no_loop_over_the_days_is_left():
    y = np.tile(Y, 3)
    model = StateSpace(
        transition=0.9, state_covariance=1, loading=1, observation_covariance=1, first_covariance=1
    )

    def draw(phi):
        moved = dataclasses.replace(model, transition=phi)
        return functional.simulation_smoother(moved, y).states.sum()

    for choice in False, True:
        with parallel_in_time(choice):
            assert (f"length={len(y)}" in str(jax.make_jaxpr(jax.grad(draw))(0.9))) != choice
