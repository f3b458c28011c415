"""A panel's particle score and guided filter, against the models' steps and an exact filter."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsv
from benchmarks.accuracy.panel_recovery import R
from jaxsv.engines.panel.particle_guided import GuidedParticle
from jaxsv.functional.arguments import model_and_data
from jaxsv.models.data import Day

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

PHI = np.array([[0.9, 0.05], [-0.1, 0.8]])


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"kind": "inverse"}, {"level": R, "d": 0.8}),
        (
            {"kind": "autoregressive", "of": "precision", "spillovers": True},
            {"phi": PHI, "shock_covariance": R[:2, :2]},
        ),
        ({"kind": "autoregressive"}, {"phi": np.diag(PHI), "shock_covariance": R[:2, :2]}),
    ],
    ids=["inverse", "precision", "covariance"],
)
def test_the_smooth_steps_are_the_models_own_and_have_their_derivative(options, params):
    params, rng = params | {"nu": 6.5}, np.random.default_rng(0)
    n = len(params.get("level", PHI))
    model = jaxsv.WishartSV(mean="zero", **options).sized(n)
    first, step = (rng.normal(size=(*shape, 5)) for shape in ((n, n), model.noise_shapes[0]))
    day = Day(*[None] * len(Day._fields))
    day = day._replace(y=rng.normal(size=(2, n)), observed=np.arange(n) != [[n], [0]])

    def smooth(params):
        steps = model.smooth_steps(params)
        states = steps.step(steps.first(first), step)
        return jax.vmap(steps.log_density, (None, 0))(states, day)

    @jax.jit
    def own(params):
        def particle(first, step):
            state = model.process.step(params, model.process.first(params, first), step)
            return jax.vmap(model.log_density, (None, None, 0))(params, state, day)

        return jax.vmap(particle, -1, -1)(first, step)

    change = {name: rng.normal(size=np.shape(value)) for name, value in params.items()}
    change = {name: x if name == "phi" else x + x.T for name, x in change.items()}
    value, slope = jax.jit(lambda *args: jax.jvp(smooth, *args))((params,), (change,))
    up, down = (own({k: params[k] + h * change[k] for k in params}) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(value, (up + down) / 2, rtol=1e-7)
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def exact_terms(y, const, level, d, nu):
    """The inverse kind for one series, whose precision is gamma given the last, on a dense grid."""
    logs = np.linspace(-6, 5, 300)
    precisions = np.exp(logs)

    def masses(means):
        densities = stats.gamma.pdf(precisions, nu / 2, scale=2 * means / nu)
        return densities * precisions * (logs[1] - logs[0])

    transition = masses(precisions[:, None] ** d * level ** (d - 1))
    densities = stats.norm.pdf(y[:, None], const, precisions**-0.5)
    predicted, terms = masses(1 / level), []
    for density in np.nan_to_num(densities, nan=1):
        terms.append(predicted @ density)
        predicted = predicted * density / terms[-1] @ transition
    return np.log(terms)


def test_a_fit_has_the_maximum_and_the_standard_errors_of_an_exact_filter():
    model = jaxsv.WishartSV(kind="inverse")
    truth = {"const": [0.1], "level": [[0.7]], "d": 0.9, "nu": 15.0}
    y = jaxsv.simulate(model, truth, 500, key=0).returns.to_numpy().copy()
    y[::37] = np.nan
    fit = jaxsv.fit(model, y)
    x, errors = (np.hstack([np.ravel(v[k]) for k in truth]) for v in (fit.params, fit.std_errors))

    def terms(x):
        return exact_terms(y[:, 0], *x)

    scores = np.array([terms(x + h) - terms(x - h) for h in 1e-5 * np.eye(4)]) / 2e-5
    gradient, covariance = scores.sum(1), np.linalg.inv(scores @ scores.T)
    assert fit.converged
    assert gradient @ covariance @ gradient / 2 < 0.15  # what a scoring step would gain
    assert fit.loglik == pytest.approx(terms(x).sum(), abs=3 * fit.loglik_error)
    np.testing.assert_allclose(errors, np.diag(covariance) ** 0.5, rtol=0.05)


def estimates(engine, model, params, y, count):
    """Independent estimates of the log-likelihood."""
    model, data = model_and_data(model, y, None, None)
    params = {name: np.asarray(value, float) for name, value in params.items()}
    keys = jax.random.split(jax.random.key(0), count)
    return np.array([engine.likelihood(model, params, data, key).value for key in keys])


def test_the_guided_filter_is_unbiased_and_precise_despite_an_outlier():
    model = jaxsv.WishartSV(kind="inverse")
    truth = {"const": [0.1], "level": [[0.7]], "d": 0.9, "nu": 15.0}
    y = jaxsv.simulate(model, truth, 100, key=0).returns.to_numpy().copy()
    y[::37], y[50] = np.nan, 10
    exact = exact_terms(y[:, 0], 0.1, 0.7, 0.9, 15.0).sum()
    ratios = np.exp(estimates(GuidedParticle(particles=64), model, truth, y, 1000) - exact)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.06
