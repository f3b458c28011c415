"""A user's model whose methods return the wrong shapes fails early, with a clear message."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsv
from jaxsv import InputError, custom, functional
from jaxsv.functional.arguments import data_of

Y = np.random.default_rng(0).normal(size=50)


class Markov(custom.Model):
    parameters = {"mu": custom.LogVariance()}

    def draw_noise(self, params, key, shape):
        return tuple(jax.random.normal(key, (2, *shape)))

    def first_state(self, params, key):
        return params["mu"]

    def next_state(self, params, state, day, noise):
        return state + 0.1 * noise[0]

    def draw_return(self, params, state, day, noise):
        return jnp.exp(state / 2) * noise[1]

    def log_density(self, params, state, day):
        return -(state + day.y**2 * jnp.exp(-state)) / 2

    def log_variance(self, params, state, day):
        return state


class Scalar(custom.ScalarStateModel):
    """It has no `draw_observation`, which a likelihood does not need."""

    parameters = {"mu": custom.LogVariance()}

    def first_law(self, params, regime):
        return 0, 1.0

    def move(self, params, x, regime, day):
        return 0.9 * x, 0.3

    def log_observation(self, params, h, day):
        return -(h + day.y**2 * jnp.exp(-h)) / 2


class Gaussian(custom.GaussianStateModel):
    parameters = {"mu": custom.LogVariance()}

    def dynamics(self, params):
        return custom.Dynamics.factors(params["mu"], 0.9, 0.3)


def long_loading(self, params):
    return Gaussian().dynamics(params)._replace(loading=jnp.ones(2))


@pytest.mark.parametrize("kind", [Markov, Scalar, Gaussian])
def test_a_sound_model_passes_and_nothing_is_compiled(kind, compilations):
    assert data_of(kind(), Y, None, None).y.shape == (50,)
    assert compilations == []


@pytest.mark.parametrize(
    ("kind", "name", "method", "message"),
    [
        (Markov, "log_density", lambda *_: jnp.zeros(3), r"shape \(\), not of shape \(3,\)"),
        (Markov, "log_variance", lambda *_: None, r"shape \(\), not a value of type NoneType"),
        (Markov, "draw_return", lambda *_: jnp.zeros(1), r"shape \(\), not of shape \(1,\)"),
        (Markov, "next_state", lambda *_: jnp.zeros(2), r"float32\[\], not float32\[2\]"),
        (Markov, "next_state", lambda *_: jnp.int32(0), r"float32\[\], not int32\[\]"),
        (Markov, "next_state", lambda *_: (0.0, 0.0), r"not \(float32\[\], float32\[\]\)"),
        (Markov, "draw_noise", lambda *_: jnp.zeros(2), r"shape \(3, 2\) it returned float32\[2\]"),
        (Scalar, "move", lambda *_: jnp.zeros(()), r"a mean and a standard deviation.*float32\[\]"),
        (Scalar, "first_law", lambda *_: (0.0, jnp.ones(2)), r"deviation of shape \(\).*\(2,\)"),
        (Gaussian, "dynamics", long_loading, r"`loading` of shape \(1,\), not of shape \(2,\)"),
    ],
)
def test_a_wrong_result_is_named_with_both_shapes(kind, name, method, message):
    model = type("Broken", (kind,), {name: method})()
    with pytest.raises(InputError, match=rf"Broken\.{name} must return .*{message}"):
        jax.jit(lambda y: functional.loglik(model, {"mu": 0.0}, y))(Y)


def test_the_high_level_api_checks_an_error_distribution_too():
    class Wide(custom.ErrorLaw):
        def log_density(self, params, e):
            return jnp.stack([e, e])

    model, message = jaxsv.SV(errors=Wide()), r"Wide\.log_density in SV.*not of shape \(2,\)"
    with pytest.raises(InputError, match=message):
        jaxsv.fit(model, Y)
    with pytest.raises(InputError, match=message):
        jaxsv.simulate(model, {"const": 0.0, "mu": 0.0, "phi": 0.9, "sigma": 0.3}, 10)


@pytest.mark.parametrize(
    ("model", "shape", "message"),
    [
        (jaxsv.SV(), (50, 1), "must be a vector"),
        (jaxsv.SV(), (0,), "at least one return"),
        (jaxsv.MultivariateSV(), (50,), r"shape \(days, N\)"),
        (jaxsv.MultivariateSV(), (50, 2, 2), r"shape \(days, N\)"),
        (jaxsv.MultivariateSV(), (50, 0), "at least one return"),
    ],
)
def test_returns_of_the_wrong_shape_are_refused(model, shape, message):
    with pytest.raises(InputError, match=message):
        functional.fit(model, np.ones(shape))


def test_a_helper_may_have_the_name_of_another_protocols_method():
    helpers = {"dynamics": lambda self, params: 0.9, "transition": lambda self, x, noise: x + noise}
    assert data_of(type("Helped", (Markov,), helpers)(), Y, None, None).y.shape == (50,)


def test_a_state_may_change_its_precision(x64):
    steps = {"first_state": lambda *_: jnp.zeros((), jnp.float32)}
    steps["next_state"] = lambda *_: jnp.zeros((), jnp.float64)
    assert data_of(type("Mixed", (Markov,), steps)(), Y, None, None).y.shape == (50,)
