"""Priors against scipy's densities, pushed through a Jacobian taken by finite differences."""

import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms
from scipy import integrate, special, stats

import jaxsv
from jaxsv import SV, SwitchingSV, custom
from jaxsv.functional.arguments import data_of
from jaxsv.mcmc.target import Target, target_of
from tests.support.cases import awkward

pytestmark = pytest.mark.usefixtures("x64")

Y = awkward()
X = np.column_stack([np.arange(len(Y)) % 5 == 0, 40 + np.sin(np.arange(len(Y)))])
SD, RMS = np.nanstd(Y), np.sqrt((X**2).mean(0))
LEVEL = 2 * np.log(SD)


def symmetric(a, b):
    return stats.beta(a, b, -1, 2)


def target(model, priors=None, fixed=(), y=Y, x=None):
    return target_of(model, data_of(model, y, x, x), priors, dict(fixed))


@jax.jit
def survey(prior, zs):
    values = jax.vmap(prior.constrain)(zs)
    return values, jax.vmap(prior.log_density)(zs), jax.vmap(prior.unconstrain)(values)


def check_density(prior, log_density, free=np.ravel):
    """`log_density` is that of `free(value)`, the numbers that determine the parameter."""
    size, step = prior.domain.size, 1e-5
    shifts = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    for z in np.random.default_rng(0).normal(size=(3, size)):
        values, densities, back = jax.device_get(survey(prior, z + shifts))
        rows = np.array([free(value) for value in values])
        jacobian = (rows[1 : size + 1] - rows[size + 1 :]) / (2 * step)
        want = np.sum(log_density(values[0])) + np.linalg.slogdet(jacobian)[1]
        assert densities[0] == pytest.approx(want, abs=1e-6)
        np.testing.assert_allclose(back[0], z, atol=1e-9)


def draws_of(prior):
    """Not jitted, so that priors share the slow compilation of a gamma draw."""
    keys = jax.random.split(jax.random.key(0), 4000)
    return np.asarray(jax.vmap(lambda key: prior.constrain(prior.draw(key)))(keys))


def follows(draws, reference):
    return stats.kstest(np.asarray(draws), reference.cdf).pvalue > 1e-4


class Own(custom.Model):
    parameters = {
        "level": custom.LogVariance(),
        "drift": custom.Real(units=1),
        "size": custom.Positive(floor=1.0, search=(1.1, 11.0)),
        "share": custom.Interval(low=0.0, high=3.0),
    }


EVERYTHING = SV(errors="t", leverage=True, ar=1, in_mean="variance", noise=True, jumps=True)
DEFAULTS = {
    EVERYTHING: {
        "const": stats.norm(0, 10 * SD),
        "ar": symmetric(2, 2),
        "mu": stats.norm(LEVEL, 100),
        "phi": symmetric(5, 1.5),
        "sigma": stats.halfnorm(),
        "rho": symmetric(4, 4),
        "nu": stats.expon(2, 10),
        "premium": stats.norm(0, 1 / SD),
        "noise": stats.halfnorm(0, SD),
        "jump_prob": stats.beta(2, 50),
        "jump_mean": stats.norm(0, 3 * SD),
        "jump_sd": stats.lognorm(0.75, 0, 3 * SD),
        "beta_mean": stats.norm(0, 10 * SD / RMS),
        "beta_vol": stats.norm(0, 10 / RMS),
    },
    SV(random_walk=True, errors="ged"): {
        "h0": stats.norm(LEVEL, 10),
        "nu": stats.lognorm(0.4, 0, 2),
    },
    SV(errors="skew_t"): {"nu": stats.expon(2, 10), "skew": symmetric(4, 4)},
    SwitchingSV(errors="skew_normal"): {
        "phi": symmetric(5, 1.5),
        "sigma": stats.halfnorm(),
        "skew": stats.norm(0, 2),
    },
    Own(): {
        "level": stats.norm(LEVEL, 10),
        "drift": stats.norm(0, 10 * SD),
        "size": stats.lognorm(np.log(100) / 4, 1),
        "share": stats.uniform(0, 3),
    },
}


@pytest.mark.parametrize("model", DEFAULTS, ids=repr)
def test_defaults_are_those_documented(model):
    priors = target(model, x=X if model is EVERYTHING else None).priors
    for name, reference in DEFAULTS[model].items():
        check_density(priors[name], reference.logpdf)


def test_defaults_follow_the_units_of_the_returns():
    c, one, other = 1e-3, target(EVERYTHING, x=X), target(EVERYTHING, y=1e-3 * Y, x=X)
    z = np.random.default_rng(0).normal(size=one.size)
    at = jax.jit(lambda t: (Target.params(t, z), Target.log_prior(t, z)))
    (params, density), (scaled, same) = jax.device_get((at(one), at(other)))
    assert same == pytest.approx(density, abs=1e-9)
    assert scaled.pop("mu") == pytest.approx(params["mu"] + 2 * np.log(c))
    powers = dict.fromkeys(["const", "noise", "jump_mean", "jump_sd", "beta_mean"], 1)
    for name, value in scaled.items():
        np.testing.assert_allclose(
            value, params[name] * c ** (powers | {"premium": -1}).get(name, 0)
        )


def test_factors_are_sorted_draws_and_their_leverage_is_spherical():
    priors, each = target(SV(factors=3, leverage=True)).priors, symmetric(5, 1.5)
    check_density(priors["phi"], lambda phi: each.logpdf(phi).sum() + np.log(6))
    mass = integrate.quad(lambda r: 4 * np.pi * r**2 * (1 - r**2) ** 3, 0, 1)[0]
    check_density(priors["rho"], lambda rho: 3 * np.log1p(-rho @ rho) - np.log(mass))
    phi = draws_of(priors["phi"])
    for k in range(3):
        assert follows(each.cdf(phi[:, k]), stats.beta(3 - k, k + 1))
    assert follows((draws_of(priors["rho"]) ** 2).sum(1), stats.beta(1.5, 4))


def test_an_autoregression_has_its_prior_on_the_partial_autocorrelations():
    def partials(phi):
        return np.array([phi[0] / (1 - phi[1]), phi[1]])

    reference = symmetric([5, 2], [1.5, 2])
    check_density(
        target(SV(order=2)).priors["phi"], lambda x: reference.logpdf(partials(x)), partials
    )


def test_regimes():
    priors, alpha = target(SwitchingSV(regimes=3)).priors, 1 + 9 * np.eye(3)
    check_density(
        priors["mu"],
        lambda mu: (
            stats.norm(LEVEL, 100).logpdf(mu.mean()) + stats.gamma(2).logpdf(np.diff(mu)).sum()
        ),
    )
    check_density(
        priors["transition"],
        lambda matrix: list(map(stats.dirichlet.logpdf, matrix, alpha)),
        lambda matrix: matrix[:, :2].ravel(),
    )
    rows = [[3, 1, 2], [1, 5, 1], [4, 1, 2]]
    for given in (dist.Dirichlet(np.array(rows, float)), list(map(stats.dirichlet, rows))):
        priors = {"transition": given, "diff(mu)": stats.halfnorm(1), "mu": stats.norm(0, 2)}
        priors = target(SwitchingSV(regimes=3), priors).priors
        np.testing.assert_array_equal(priors["transition"].distribution.shapes[0], rows)
    assert follows(draws_of(priors["transition"])[:, 2, 0], stats.beta(4, 3))
    mu = draws_of(priors["mu"])
    assert follows(mu.mean(1), stats.norm(0, 2)) and follows(np.diff(mu)[:, 1], stats.halfnorm(1))


def moved(reference, loc, scale):
    return dist.TransformedDistribution(reference, transforms.AffineTransform(loc, scale))


GIVEN = [
    stats.beta(0.7, 3, loc=-2, scale=5),
    stats.cauchy(1, 2),
    stats.chi2(3, scale=0.5),
    stats.halfcauchy(1, 2),
    stats.halfnorm(scale=0.3),
    stats.invgamma(2.5, scale=2),
    stats.laplace(-1, 3),
    stats.lognorm(s=0.5, scale=2),
    stats.t(4, 1, 2),
    stats.truncnorm(-1, 2, 0.5, 3),
    stats.truncnorm(9, np.inf, 0.5, 3),
    stats.truncnorm(-np.inf, 0.5, 1, 2),
]
PAIRS = [
    *((reference, reference) for reference in GIVEN),
    (dist.Normal(1, 2), stats.norm(1, 2)),
    (moved(dist.Kumaraswamy(20, 1), -1, 2), symmetric(20, 1)),
    (moved(dist.Exponential(0.5), 1, -1), stats.weibull_max(1, 1, 2)),
    (dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
]


@pytest.mark.parametrize(("given", "reference"), PAIRS)
def test_a_given_prior_has_its_density_and_its_draws(given, reference):
    prior = target(SV(), {"const": given}).priors["const"]
    check_density(prior, reference.logpdf)
    assert follows(
        prior.distribution.value(prior.distribution.draw(jax.random.key(0), (4000,))), reference
    )
    if given is reference:
        check_density(prior, eval(str(prior), vars(stats) | {"inf": np.inf}).logpdf)


def test_a_vector_takes_a_joint_prior():
    mean, covariance = np.array([1.0, 0.0]), np.array([[2.0, 0.5], [0.5, 1.0]])
    given = {"beta_mean": dist.MultivariateNormal(mean, covariance), "beta_vol": dist.Normal(1, 2)}
    priors = target(SV(), given, x=X).priors
    check_density(priors["beta_mean"], stats.multivariate_normal(mean, covariance).logpdf)
    check_density(priors["beta_vol"], stats.norm(1, 2).logpdf)
    assert follows(draws_of(priors["beta_vol"]).sum(1), stats.norm(2, 8**0.5))


def test_the_set_of_kim_shephard_and_chib_and_its_amendment():
    priors, variance = target(SV(), "ksc").priors, stats.invgamma(2.5, scale=0.025)
    check_density(priors["mu"], stats.norm(0, 10**0.5).logpdf)
    check_density(priors["phi"], symmetric(20, 1.5).logpdf)
    check_density(priors["sigma"], lambda sigma: variance.logpdf(sigma**2), lambda s: [s**2])
    assert follows(draws_of(priors["sigma"]) ** 2, variance)
    amended = target(SV(), ["ksc", {"sigma": stats.halfnorm(0, 2)}], {"mu": 0.0}).priors
    check_density(amended["sigma"], stats.halfnorm(0, 2).logpdf)
    check_density(amended["phi"], symmetric(20, 1.5).logpdf)


def test_densities_stay_exact_where_phi_rounds_to_one():
    one, two = (target(model).priors["phi"] for model in (SV(), SV(factors=2)))
    tail = math.log(2) - 1.5 * 60 - special.betaln(5, 1.5)
    assert survey(one, np.full((3, 1), 30.0))[1][0] == pytest.approx(tail, abs=1e-9)
    both = tail + survey(one, np.full((3, 1), 0.3))[1][0] + math.log(2)
    assert survey(two, np.array([[30.0, 0.3]]))[1][0] == pytest.approx(float(both), abs=1e-9)


def test_other_hyperparameters_and_units_share_their_programs():
    def signature(a, y):
        priors = {"phi": stats.beta(a, 2, -1 / a), "sigma**2": dist.Gamma(a, 1.0)}
        leaves, structure = jax.tree.flatten(target(SV(), priors, y=y))
        return structure, list(map(jax.typeof, leaves))

    assert signature(2, Y) == signature(7.5, 100 * Y)


@pytest.mark.parametrize(
    ("model", "priors", "message"),
    [
        (SV(), {"sigm": stats.halfnorm()}, "unknown parameter in priors: 'sigm'.*mean 'sigma'"),
        (SV(), {"const": stats.norm()}, "'const' is both fixed and given a prior"),
        (SV(), {"beta_vol": stats.norm()}, "pass x_vol="),
        (SV(), {"phi": stats.norm()}, "'phi' reaches from -inf to inf.*loc=-1, scale=2"),
        (SV(), {"phi": moved(dist.Beta(2, 2), 0, 2)}, "'phi' reaches from 0 to 2"),
        (SV(errors="t"), {"nu": dist.Exponential(0.1)}, "'nu' reaches from 0.*from 2 to inf"),
        (SV(errors="t"), {"nu": stats.poisson(8)}, "'nu' is discrete"),
        (SV(), {"mu": dist.Poisson(8)}, "'mu' is discrete"),
        (SV(), {"mu": dist.Delta(8.0)}, "'mu' is discrete"),
        (SV(), {"mu": dist.Normal().mask(False)}, "'mu' is improper"),
        (SV(), {"mu": stats.norm(0, -1)}, "'mu' has scale=-1, which must be positive"),
        (SV(), {"mu": stats.norm(np.nan)}, "'mu' has loc=nan"),
        (SV(), {"mu": dist.Uniform(0, np.inf)}, "'mu' has high=inf"),
        (SV(), {"mu": stats.truncnorm(2, 1)}, "'mu' has an empty support"),
        (SV(), {"mu": moved(dist.Gamma(-1, validate_args=False), 0, 1)}, "'mu' is not valid"),
        (SV(), {"mu": stats.gumbel_r()}, "'mu' is of the family 'gumbel_r'"),
        (SV(), {"mu": stats.norm}, "'mu' must be a frozen"),
        (SV(), {"mu": 0.5}, "'mu' must be a frozen.*use fixed="),
        (SV(), {"mu": stats.norm([0, 1])}, "'mu' must be the distribution of one number"),
        (SV(), {"mu**2": stats.expon()}, "always positive"),
        (SV(), {"diff(mu)": stats.expon()}, "only the increasing levels"),
        (SV(), {"sigma": stats.expon(), "sigma**2": stats.expon()}, "'sigma' is given two"),
        (SV(factors=2), {"phi": stats.beta([1, 2], 2)}, "whose draws are sorted"),
        (SwitchingSV(), {"transition": stats.beta(2, 2)}, "must be a Dirichlet"),
        (SV(order=2), "ksc", "AR.1. log-variance"),
        (SV(), "kcs", "unknown set of priors 'kcs'"),
        (SV(), stats.norm(), "priors must be a dict"),
    ],
)
def test_a_bad_prior_is_refused_by_name(model, priors, message):
    with pytest.raises(jaxsv.InputError, match=message):
        target(model, priors, {"const": 0.0})
