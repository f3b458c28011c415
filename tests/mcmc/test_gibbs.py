"""The classical samplers: their parts against dense algebra, and their paths against a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsv
from benchmarks.accuracy.calibration import Case, target_for
from jaxsv import SV
from jaxsv.core.errors import InputError
from jaxsv.mcmc.gibbs import SAMPLERS, Block, Mixture, SingleMove, mixture
from jaxsv.mcmc.gibbs.parameters import given_path
from jaxsv.mcmc.gibbs.path import state_space
from jaxsv.mcmc.gibbs.scales import tilted_chi
from jaxsv.mcmc.gibbs.smoother import Sites, smooth
from jaxsv.mcmc.target import target_of
from jaxsv.models.data import Data

pytestmark = pytest.mark.usefixtures("x64")

PARAMS = {"mu": -0.2, "phi": 0.9, "sigma": 0.4, "rho": -0.7, "nu": 5.0}
# A zero, a missing day, a crash and a return that is almost zero.
AWKWARD = np.array([0.8, 0.0, np.nan, -1.1, -12.0, 0.5, 1e-9, 1.3])


def known(model, y, padding=2):
    """A target with every parameter fixed."""
    data = Data(jnp.asarray(np.append(y, [np.nan] * padding)), jnp.int32(len(y)))
    return target_of(model, data, {}, {n: jnp.asarray(PARAMS[n]) for n in model.parameters})


def test_the_mixture_is_close_to_the_log_chi_square():
    zeta = np.linspace(-30, 4, 3401)
    true = stats.chi2.pdf(np.exp(zeta), 1) * np.exp(zeta)
    parts = stats.norm.pdf(zeta[:, None], mixture.MEANS, mixture.VARIANCES**0.5)
    assert mixture.WEIGHTS.sum() == pytest.approx(1)
    assert np.abs(parts @ mixture.WEIGHTS - true).max() < 5e-4
    assert np.abs(parts @ mixture.WEIGHTS - true).sum() * 0.01 < 3e-3


def test_the_scale_of_a_t_has_its_conditional_distribution():
    tilts, n = np.array([-20.0, -1.5, 0.0, 2.0, 15.0]), 5000
    wanted = jnp.ones(len(tilts) * n, bool)
    draws, found = jax.jit(tilted_chi)(3.5, np.repeat(tilts, n), jax.random.key(0), wanted)
    assert np.all(found)
    grid = np.linspace(1e-6, 25, 250_000)
    for b, row in zip(tilts, np.reshape(draws, (-1, n)), strict=True):
        cdf = np.cumsum(grid**2.5 * np.exp(b * grid - grid**2 / 2))
        assert stats.kstest(np.interp(row, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("leverage", [True, "same_day"])
def test_the_smoother_agrees_with_the_dense_gaussian(leverage):
    target, rng = known(SV(mean="zero", leverage=leverage), AWKWARD, 0), np.random.default_rng(0)
    n, seen = len(AWKWARD), ~np.isnan(AWKWARD)
    sites = Sites(*rng.uniform(0.1, 0.3, (5, n)))
    x, free = rng.normal(size=n + 1), ~np.isin(np.arange(n + 1), [3, 4, 7])

    @jax.jit
    def paths(normals):
        return jax.vmap(smooth(state_space(target, jnp.zeros(0)), sites, x, free).path)(normals)

    mean, *others = np.asarray(paths(np.eye(n + 2, n + 1, -1)))
    unit = np.eye(n + 1)
    g, eta = unit[:-1] if leverage is True else unit[1:], (unit[1:] - 0.9 * unit[:-1]) / 0.4
    on_g, gg, on_eta, cross, ee = np.array(sites) * seen
    precision = g.T * gg @ g + g.T * cross @ eta + eta.T * cross @ g + eta.T * (ee + 1) @ eta
    precision[0, 0] += (1 - 0.9**2) / 0.4**2
    covariance = np.linalg.inv(precision[free][:, free])
    linear = on_g @ g + on_eta @ eta - precision @ (x * ~free)
    np.testing.assert_allclose(mean[free], covariance @ linear[free])
    np.testing.assert_array_equal(mean[~free], x[~free])
    root = (np.array(others) - mean)[:, free]
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-12)


def grid_moments(model, y):
    """The posterior mean and standard deviation of each h, by forward-backward on a grid."""
    mu, phi, sigma = PARAMS["mu"], PARAMS["phi"], PARAMS["sigma"]
    h, rho = np.linspace(-7, 8, 200), PARAMS["rho"] * model.leverage
    eta = (h - mu - phi * (h[:, None] - mu)) / sigma
    scales = [1.0]
    if model.errors == "t":  # the midpoints of equal steps in the log of a chi-square
        chi2 = np.exp(np.linspace(-9, 4, 50))
        scales, mass = np.sqrt(chi2 / (PARAMS["nu"] - 2)), stats.chi2.pdf(chi2, PARAMS["nu"]) * chi2
    else:
        mass = [1.0]

    def link(u):
        if np.isnan(u):
            return np.exp(-(eta**2) / 2)
        shrinks = np.multiply.outer(scales, np.exp(-h / 2))[:, :, None]
        exponent = (u * shrinks) ** 2 + (eta - rho * u * shrinks) ** 2 / (1 - rho**2)
        return np.tensordot(mass, shrinks * np.exp(-exponent / 2), 1)

    links = [link(u) for u in y]
    forward, backward = [stats.norm.pdf(h, mu, sigma / (1 - phi**2) ** 0.5)], [np.ones_like(h)]
    for early, late in zip(links, reversed(links), strict=True):
        forward.append(forward[-1] @ early)
        backward.insert(0, late @ backward[0])
    weights = (np.array(forward) * backward)[:-1]
    weights /= weights.sum(1, keepdims=True)
    return weights @ h, np.sqrt(weights @ h**2 - (weights @ h) ** 2)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (SingleMove(proposal="jpr", thin=8), {}),
        (SingleMove(proposal="gaussian", thin=8), {}),
        (SingleMove(proposal="rejection", thin=8), {"errors": "t"}),
        (Mixture(block=5, thin=5), {"leverage": True}),
        (Block(block=5, thin=5), {"leverage": True}),
    ],
    ids=repr,
)
def test_the_path_is_exact_through_zeros_gaps_and_a_crash(sampler, options):
    model = SV(mean="zero", **options)
    target = known(model, AWKWARD)
    init, step = sampler.kernel(target, None)

    def keep(state, key):
        state, info = step(key, state)
        return state, sampler.read(target, state, info)

    def run(key):
        return jax.lax.scan(keep, init(jnp.zeros(0), key), jax.random.split(key, 1050))[1]

    draws = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(jax.random.key(0)))
    assert not np.any(draws.failed)
    mean, sd = grid_moments(model, AWKWARD)
    z = (np.asarray(draws.states.h)[:, 50:, : len(AWKWARD)] - mean) / sd
    for values in (z, z**2 - 1):
        batches = values.reshape(40, 50, -1).mean(1)
        error = batches.std(0, ddof=1) / 40**0.5
        assert (error < 0.08).all() and (np.abs(batches.mean(0)) < 4 * error).all()


def test_padding_changes_neither_density_of_the_parameters():
    model, x = SV(mean="zero", leverage=True), np.random.default_rng(0).normal(size=9)

    @jax.jit
    def terms(target, x):
        ssm = state_space(target, jnp.zeros(0))
        other = ssm._replace(mean=ssm.mean + 0.3, phi=ssm.phi - 0.1, sigma=ssm.sigma * 2)
        path, first, days = jax.vmap(lambda c: given_path(ssm, x, c)(other))(
            jnp.array([True, False])
        )
        return jnp.column_stack([path[:, :9], first + days.sum(1)])

    short, long = (terms(known(model, AWKWARD, n), np.pad(x, (0, n))) for n in (0, 5))
    np.testing.assert_allclose(short, long, equal_nan=False)


class Altered(SV):
    def log_observation(self, params, h, day):
        return super().log_observation(params, 2 * h, day)


@pytest.mark.parametrize(
    ("sampler", "model", "reason"),
    [
        (Block(), jaxsv.SwitchingSV(), "not Gaussian"),
        (Block(), SV(factors=2), "one number"),
        (Mixture(), SV(errors="ged"), "normal or t"),
        (Mixture(), SV(in_mean="variance"), "no term added"),
        (Mixture(), Altered(), "normal or t"),
        (SingleMove(), SV(leverage=True), "leverage"),
    ],
)
def test_an_unsupported_model_gets_a_reason(sampler, model, reason):
    assert reason in sampler.unsupported_reason(
        target_for(Case(sampler, SV()))._replace(model=model)
    )


def test_options():
    assert [sampler().name for sampler in SAMPLERS] == ["single_move", "mixture", "block"]
    assert "approximation" in Mixture(correct=False).describe(None, None)
    assert "approximation" not in Mixture().describe(None, None)
    for sampler, name, value in [
        (SingleMove, "proposal", "normal"),
        (Mixture, "correct", "yes"),
        (Mixture, "thin", 0),
        (Block, "block", 1),
        (Block, "warmup", 2.5),
        (Block, "interweave", None),
    ]:
        with pytest.raises(InputError, match=name):
            sampler(**{name: value})
