"""Whole calls of `sample`, against direct integration over the parameters."""

import dataclasses

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxsv
from jaxsv import SV, FitWarning, InputError, custom, functional
from jaxsv.engines.particle.engine import Particle
from jaxsv.engines.particle_eis import ParticleEIS
from jaxsv.engines.quadrature.local import FixedRegion
from jaxsv.engines.quadrature.placement import Region
from jaxsv.engines.quadrature.scalar import ScalarHMM
from jaxsv.inputs.sample import padded
from jaxsv.mcmc import adaptation, evidence, integration, marginal, modes
from jaxsv.mcmc.convergence import mixing
from jaxsv.mcmc.modes import find_modes, params_at
from jaxsv.mcmc.target import Target, target_of
from jaxsv.runtime.settings import api_settings
from tests.support import dense
from tests.support.cases import sp500

BASIC, Y = SV(mean="zero"), sp500("2008-07-15", 100).to_numpy()
KEY = jax.random.key(0)
UNCONVERGED = pytest.mark.filterwarnings("ignore:not converged")


@pytest.fixture(scope="module")
def exact():
    return dense.posterior(Y, np.linspace(-2.5, 6, 110))


def assert_follows(draws, margins, fewest):
    """The share of draws below each point of the grid is within four of its standard errors."""
    for name, (values, shares) in margins.items():
        inner = (shares > 0.03) & (shares < 0.97)
        assert inner.sum() >= 3
        for value, share in zip(values[inner], shares[inner], strict=True):
            below = 1.0 * (np.asarray(draws[name]) < value)
            error = np.hypot(mixing(below).mcse, 0.002)
            assert error < (share * (1 - share) / fewest) ** 0.5 + 0.002, name
            assert abs(below.mean() - share) < 4 * error, (name, value)


@pytest.mark.slow
def test_the_default_and_its_marginal_likelihood_are_exact(exact):
    post = jaxsv.sample(BASIC, Y)
    assert post.converged and post.method == "marginal"
    assert_follows(post.draws, exact[1], 2000)
    for result in post, dataclasses.replace(post, _saved_tuning=None):  # as after any other sampler
        found = result.marginal_likelihood()
        assert found.error < 0.02
        assert found.value == pytest.approx(exact[0], abs=4 * found.error)
    decimal = jaxsv.sample(BASIC, Y / 100)
    assert_follows(decimal.draws | {"mu": decimal.draws["mu"] + np.log(1e4)}, exact[1], 2000)
    rows = post.to_frame().iloc[::40].to_dict("records")
    want = np.mean([jaxsv.volatility(BASIC, row, Y)["mean"] for row in rows], axis=0)
    np.testing.assert_allclose(post.volatility()["mean"], want, rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [False, True])
def test_a_surrogate_spares_likelihoods_and_changes_no_answer(exact, monkeypatch, gradients):
    computed = []

    def counted(*arguments, screened_densities=integration.screened_densities):
        result = screened_densities(*arguments)
        computed.append(len(result[1]))
        assert np.isfinite(result[1]).all(1).sum() >= gradients * len(result[1]) / 2
        return result

    monkeypatch.setattr(adaptation, "wants_surrogate", lambda *_: True)  # as on a long series
    monkeypatch.setattr(adaptation, "MAX_FIRST_RATE", 2 * gradients)  # always, or never
    monkeypatch.setattr(integration, "screened_densities", counted)
    post = jaxsv.sample(BASIC, Y, leaps=1)
    assert "surrogate" in str(post.summary()) and not post.notes
    assert_follows(post.draws, exact[1], 1500)

    computed.clear()
    monkeypatch.setattr(evidence, "adapt", None)  # the sampler's proposal must be reused
    found = post.marginal_likelihood(4000)
    assert found.error < 0.02 and sum(computed) < 2000
    assert found.value == pytest.approx(exact[0], abs=4 * found.error)


@pytest.mark.slow
@UNCONVERGED
def test_the_surrogate_can_be_turned_off_and_is_reported_if_it_overstates(exact, monkeypatch):
    def too_high(*arguments, fit=adaptation.fit_surrogate):
        fitted = fit(*arguments)
        return fitted and fitted._replace(top=fitted.top + 0.3)

    monkeypatch.setattr(adaptation, "wants_surrogate", lambda *_: True)
    monkeypatch.setattr(adaptation, "fit_surrogate", too_high)
    assert "surrogate" not in str(jaxsv.sample(BASIC, Y, draws=20, surrogate=False).summary())
    with pytest.warns(FitWarning, match="could not be computed.*surrogate=False"):
        post = jaxsv.sample(BASIC, Y, draws=50)
    with pytest.warns(FitWarning, match="did not converge"):
        found = post.marginal_likelihood()
    assert not found.failed and found.value == pytest.approx(exact[0], abs=4 * found.error)


@UNCONVERGED
@pytest.mark.slow
def test_a_bad_proposal_brings_in_random_walks(exact, monkeypatch):
    def spoilt(*arguments, adapt=marginal.adapt, **options):
        adapted = adapt(*arguments, **options)
        q = adapted.proposal
        narrow = q._replace(cholesky=q.cholesky / 3, whitener=q.whitener * 3)
        return adapted._replace(proposal=narrow, efficiency=0.1)

    monkeypatch.setattr(marginal, "adapt", spoilt)
    post = jaxsv.sample(BASIC, Y, draws=200)
    assert "random-walk" in str(post.summary())
    assert_follows(post.draws, exact[1], 80)


@UNCONVERGED
@pytest.mark.filterwarnings("ignore:.* steps diverged")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("mixture", {"warmup": 500}),
        ("nuts_joint", {"warmup": 60}),
        ("pmmh", {"particles": 64, "thin": 8}),
    ],
)
@pytest.mark.slow
def test_other_samplers_agree(exact, method, options):
    post = jaxsv.sample(BASIC, Y, method=method, draws=150, **options)
    assert_follows(post.draws, exact[1], 40)
    assert np.isfinite(post.volatility()).all(axis=None)


@pytest.mark.slow
def test_the_default_kernel_runs_in_the_loop_of_blackjax(exact):
    with api_settings():
        kernel = functional.warm_up(BASIC, np.append(Y, [np.nan] * 156), leaps=1)
    with jax.enable_x64(True):
        run = blackjax.util.run_inference_algorithm
        _, (states, _) = run(jax.random.key(0), kernel, 600, initial_state=kernel.state)
        assert_follows({k: v[None] for k, v in kernel.params(states).items()}, exact[1], 100)


@pytest.mark.parametrize(
    ("model", "centre", "corner"),
    [
        (BASIC, {}, {"phi": 0.3, "sigma": 1.5}),
        (SV(mean="zero", leverage=True), {"rho": -0.4}, {"rho": -0.97}),
        (
            jaxsv.SwitchingSV(mean="zero"),
            {"mu": [0.5, 2.5], "transition": [[0.9, 0.1], [0.1, 0.9]]},
            {"sigma": 0.1},
        ),
    ],
    ids=["float32", "leverage", "regimes"],
)
@pytest.mark.slow
def test_a_local_likelihood_is_right_or_reports_failure(model, centre, corner):
    centre = {"mu": 1.5, "phi": 0.97, "sigma": 0.25} | centre
    with api_settings():
        target, keys = target_of(model, padded(Y), None, {}), jax.random.split(KEY, 32)
        at, far = (
            np.asarray(target.position({k: jnp.asarray(v) for k, v in params.items()}))
            for params in (centre, centre | corner)
        )
        integrator = integration.integrator_around(
            integration.best_engine(target), target, at, keys[0]
        )
        x = np.vstack([far, at + 0.6 * np.random.default_rng(0).normal(size=(31, target.size))])
        integrator = integrator._replace(local=integrator.local[:1], mode=None)
        found, failed_share = integration.log_densities(integrator, target, x, keys)
        want, _ = integration.log_densities(integrator._replace(local=()), target, x, keys)
    assert failed_share < 0.5
    np.testing.assert_allclose(found, want, atol=2 * integration.TOLERANCE, equal_nan=False)


@pytest.mark.slow
def test_the_warm_up_keeps_the_float32_likelihood_unless_it_is_wrong():
    with api_settings():
        target, keys = target_of(BASIC, padded(Y), None, {}), jax.random.split(KEY, 16)
        mode, engine = find_modes(target, KEY)[0].position, integration.best_engine(target)
        integrator = integration.integrator_around(engine, target, mode, KEY)
        ((local, centre),) = integrator.local
        params = params_at(target, mode)
        assert "f32[" in str(jax.make_jaxpr(local.evaluate)(BASIC, params, target.data, centre))
        x = mode + 0.1 * np.random.default_rng(0).normal(size=(16, 3))
        values, failed_share = integration.log_densities(integrator, target, x, keys)
        assert failed_share == 0
        for error, kept in (0, True), (0.05, False):
            wrong = values + error * (values == values.max())
            assert integration.check_local(integrator, target, x, KEY, wrong, 0 * values, 1) == kept


def test_a_warm_start_gives_the_engines_densities_and_their_gradients():
    with api_settings():
        target, keys = target_of(BASIC, padded(Y), None, {}), jax.random.split(KEY, 7)
        mode, engine = find_modes(target, KEY)[0].position, integration.best_engine(target)
        integrator = integration.integrator_around(engine, target, mode, KEY)
        integrator = integration.with_gradients(integrator, target, KEY)
        x = mode + 0.3 + 0.02 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        _, found, _ = integration.screened_densities(integrator, target, x, keys)
        want, _ = integration.log_densities(integration.Integrator(engine), target, x, keys)
    np.testing.assert_allclose(found[:, 0], want, atol=integration.TOLERANCE)
    np.testing.assert_allclose(found[0, 1:], (want[1:4] - want[4:]) / 0.04, atol=0.02)


def test_a_position_where_every_likelihood_fails_is_ruled_out_by_its_prior():
    y = jaxsv.datasets.load("eurusd").to_numpy()[:250]
    with api_settings():
        target = target_of(BASIC, padded(y), None, {})
        mode, engine = find_modes(target, KEY)[0].position, integration.best_engine(target)
        integrator = integration.integrator_around(engine, target, mode, KEY)
        x = np.array([[-0.8, -2.5, 6.5]])  # sigma is about 700
        assert np.isnan(modes.approximate_log_density(target, x[0], KEY))
        assert integration.log_densities(integrator, target, x, KEY[None])[0] == -np.inf


def test_the_search_for_modes_drops_only_a_start_that_reaches_the_first_mode():
    with api_settings():
        target = target_of(BASIC, padded(Y), None, {})
        engine, start = (
            integration.best_engine(target),
            np.asarray(modes.first_positions(target))[0],
        )
        found = modes._optimise(engine, target, KEY, None, start)
        assert modes._optimise(engine, target, KEY, found, start) is None
        far, lower = (
            found._replace(position=found.position + 9),
            found._replace(log_mass=found.log_mass - 9),
        )
        for other in far, lower:
            again = modes._optimise(engine, target, KEY, other, start)
            np.testing.assert_allclose(again.position, found.position, atol=0.5)


def test_each_engine_gets_the_samplers_accuracy():
    def engine(model):
        return integration.best_engine(Target(model, None, None, {}, {}))

    assert engine(BASIC).tolerance == integration.TOLERANCE
    assert len(engine(BASIC).nodes) == integration.GRID_SIZES
    assert engine(SV(factors=2)) == ParticleEIS()  # since the EIS of "auto" is biased
    assert engine(Independent()) == Particle(particles=256)


def test_the_local_grid_reports_failure_for_a_regime_beyond_its_edge():
    model, y = jaxsv.SwitchingSV(mean="zero"), np.random.default_rng(0).normal(size=100)
    params = {"mu": [-4, -0.1], "phi": 0.1, "sigma": 0.1, "transition": [[0.9, 0.1], [0.1, 0.9]]}
    with api_settings():
        params = {k: jnp.asarray(v) for k, v in params.items()}
        window = Region(jnp.full(256, -0.4), jnp.array([1.9, 1.9]))
        form = FixedRegion(hmm=ScalarHMM(model=model, nodes=48), batch=1)
        result = jax.jit(form.evaluate)(model, params, padded(y), window)
    assert float(result.error) > integration.TOLERANCE


class Independent(custom.Model):
    """A Markov model that no other engine runs. Each h is drawn afresh, and mu > cap is NaN."""

    parameters = {"mu": custom.LogVariance()}
    cap: float = np.inf

    def draw_noise(self, params, key, shape):
        return jax.random.normal(key, shape, params["mu"].dtype)

    def first_state(self, params, key):
        return params["mu"] + 0.5 * self.draw_noise(params, key, ())

    def next_state(self, params, state, day, noise):
        return params["mu"] + 0.5 * noise

    def log_density(self, params, state, day):
        value = norm.logpdf(day.y, 0, jnp.exp(state / 2))
        return jnp.where(params["mu"] > self.cap, jnp.nan, value)

    def log_variance(self, params, state, day):
        return state


@pytest.mark.slow
@UNCONVERGED
def test_a_markov_model_of_the_users_is_sampled_exactly_and_its_failures_are_reported():
    y, grid = Y[:30], np.linspace(-1.5, 1.0, 501)
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    days = stats.norm.pdf(y[:, None, None], 0, np.exp((grid[:, None] + 0.5 * z) / 2)) @ weights
    mass = days.prod(0) * stats.norm.pdf(grid)
    shares = (np.cumsum(mass) - mass / 2) / mass.sum()
    with pytest.warns(FitWarning, match="could not be computed"):
        post = jaxsv.sample(Independent(cap=1.0), y, priors={"mu": stats.norm()}, draws=150)
    assert "particle" in str(post.summary()) and post.draws["mu"].max() < 1
    assert_follows(post.draws, {"mu": (grid[::30], shares[::30])}, 100)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (SV(factors=2), {"method": "nuts"}, "no exact likelihood; use one of 'marginal'"),
        (jaxsv.SwitchingSV(), {"method": "nuts_joint"}, "not Gaussian"),
        (BASIC, {"method": "gibbs"}, "not a factor model; use one of 'marginal'"),
        (BASIC, {"method": "hmc"}, "unknown method"),
        (BASIC, {"thin": 3}, "option of method 'marginal'"),
        (BASIC, {"leaps": 0}, "leaps"),
        (BASIC, {"surrogate": "no"}, "surrogate"),
        (BASIC, {"method": "nuts", "acceptance": 1.5}, "acceptance"),
    ],
)
def test_bad_arguments_are_rejected(model, arguments, message):
    with pytest.raises(InputError, match=message):
        jaxsv.sample(model, Y, **arguments)
