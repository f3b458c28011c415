"""The distributions of an error and of a return, against SciPy, arch and adaptive integration."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.univariate import SkewStudent
from scipy import integrate, special, stats

import jaxsv
from jaxsv.distributions.errors import ERROR_DISTRIBUTIONS, ErrorLaw
from jaxsv.distributions.errors.skewed import SkewNormalShape
from jaxsv.models.returns import ReturnDistribution
from tests.support.cases import quick
from tests.support.marks import slow_except

pytestmark = pytest.mark.usefixtures("x64")

# Values of each distribution's parameters, or [{}] if it has none. If the distribution can be
# skewed, the first must be.
SHAPES = {
    "normal": [{}],
    "t": [{"nu": 5.0}, {"nu": 2.5}, {"nu": 300.0}],
    "ged": [{"nu": 1.3}, {"nu": 0.8}, {"nu": 2.0}, {"nu": 3.0}],
    "skew_normal": [{"skew": -2.0}, {"skew": 0.0}, {"skew": 6.0}],
    "skew_t": [{"nu": 6.0, "skew": -0.3}, {"nu": 3.0, "skew": 0.6}],
}
ADDED = {"premium": 0.2, "noise": 0.4, "jump_prob": 0.2, "jump_mean": -1.0, "jump_sd": 2.0}
RETURNS = {
    "normal": {"noise": True, "jumps": True, "in_mean": "variance"},
    "t": {"jumps": True, "in_mean": "volatility"},
    "ged": {"noise": True},
}


class Hansen:
    """arch's skewed t, with SciPy's names."""

    def __init__(self, nu, skew):
        self.shape = np.array([nu, skew])

    def logpdf(self, e):
        return SkewStudent().loglikelihood(self.shape, e, np.ones_like(e), individual=True)

    def cdf(self, e):
        return SkewStudent().cdf(e, self.shape)

    def sf(self, e):
        return SkewStudent().cdf(-e, self.shape * [1, -1])


def reference(name, params):
    """The standardised distribution from SciPy, which takes the values in the order of `SHAPES`."""
    if name == "skew_t":
        return Hansen(**params)
    families = {
        "normal": stats.norm,
        "t": stats.t,
        "ged": stats.gennorm,
        "skew_normal": stats.skewnorm,
    }
    family = families[name]
    mean, sd = family.mean(*params.values()), family.std(*params.values())
    return family(*params.values(), loc=-mean / sd, scale=1 / sd)


def normal_score(law, e):
    return np.where(e < 0, special.ndtri(law.cdf(e)), -special.ndtri(law.sf(e)))


@pytest.mark.parametrize("name", ERROR_DISTRIBUTIONS)
def test_densities_match_scipy_and_arch(name):
    e, density = np.linspace(-12, 12, 97), quick(ERROR_DISTRIBUTIONS[name].log_density)
    for params in SHAPES[name]:
        want = reference(name, params).logpdf(e)
        np.testing.assert_allclose(density(params, e), want, rtol=1e-9)
    first = density(SHAPES[name][0], e)
    assert ERROR_DISTRIBUTIONS[name].symmetric == np.allclose(first, first[::-1])


@pytest.mark.parametrize("name", ERROR_DISTRIBUTIONS)
def test_each_parameter_has_a_start_in_its_domain_and_a_prior(name):
    law = ERROR_DISTRIBUTIONS[name]
    assert set(law.parameters) == set(law.start) == set(law.default_priors) == set(SHAPES[name][0])
    for parameter, domain in law.parameters.items():
        assert domain.contains(np.asarray(law.start[parameter]))


@pytest.mark.parametrize("name", ["normal", "t"])
def test_each_distribution_is_standardised_and_draws_from_its_density(name):
    law, e, count = ERROR_DISTRIBUTIONS[name], np.sinh(np.linspace(-9, 9, 20_001)), 50_000

    @quick
    def run(params, key):
        keys = jax.random.split(key)
        z, noise = jax.random.normal(keys[0], (count,)), law.draw_noise(params, keys[1], (count,))
        return (
            law.log_density(params, e),
            law.log_tilt(params, e, 0.8, 0.5),
            law.from_normal(params, 0.8 + np.sqrt(0.5) * z, noise),
            law.to_normal(params, law.from_normal(params, z, noise), noise),
        )

    log_density, tilt, draws, back = map(np.asarray, run({"nu": 7.0}, jax.random.key(0)))
    moments = [np.trapezoid(np.exp(log_density) * e**k, e) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 1], atol=1e-6)

    # With z drawn from N(0.8, 0.5), the draws follow the tilted density.
    cdf = integrate.cumulative_trapezoid(np.exp(log_density + tilt), e, initial=0)
    assert stats.kstest(draws, lambda x: np.interp(x, e, cdf)).pvalue > 1e-3

    # Going back from e gives a standard normal z again.
    assert stats.kstest(back, "norm").pvalue > 1e-3


@pytest.mark.parametrize("name", sorted(set(ERROR_DISTRIBUTIONS) - {"normal", "t"}))
def test_normal_scores_are_accurate_and_rise_without_end(name):
    law, e = ERROR_DISTRIBUTIONS[name], np.sinh(np.linspace(-12, 12, 161))
    scores = quick(lambda params: (law.to_normal(params, e, None), law.normal_score(params, e)))
    for params in SHAPES[name]:
        direct, tabulated = map(np.asarray, scores(params))
        near, middle = np.abs(e) < 50, np.abs(direct) < 5
        want = normal_score(reference(name, params), e[middle])
        np.testing.assert_allclose(direct[middle], want, atol=1e-7)
        np.testing.assert_allclose(tabulated[near], direct[near], rtol=1e-8, atol=1e-8)
        assert np.isfinite([direct, tabulated]).all()
        assert (np.diff([direct, tabulated]) > 0).all()
        if params in ({"nu": 2.0}, {"skew": 0.0}):
            np.testing.assert_allclose(direct, e, rtol=1e-9, atol=1e-9)


def test_the_gradient_of_normal_scores_needs_no_scatter_add_on_a_gpu():
    law, e, step = ERROR_DISTRIBUTIONS["ged"], np.linspace(-4, 6, 30), 1e-5
    with jaxsv.functional.parallel_in_time(True):
        total = jax.value_and_grad(lambda nu: law.normal_score({"nu": nu}, e).sum())
        lowered = quick(total).lower(1.3)
    assert "scatter" not in lowered.as_text()
    above, below = (normal_score(reference("ged", {"nu": 1.3 + h}), e).sum() for h in (step, -step))
    assert lowered.compile()(1.3)[1] == pytest.approx((above - below) / (2 * step), rel=1e-5)


def test_a_distribution_with_only_a_density_gets_a_quantile_and_its_slope():
    scale = np.sqrt(3) / np.pi

    class Logistic(ErrorLaw):
        def log_density(self, params, e):
            return -2 * jnp.logaddexp(e / scale / 2, -e / scale / 2) - np.log(scale)

    z = np.linspace(-40, 40, 41)
    e, slope = quick(jax.vmap(jax.value_and_grad(lambda z: Logistic().from_normal({}, z, None))))(z)
    want = scale * (special.log_ndtr(z) - special.log_ndtr(-z))
    np.testing.assert_allclose(e, want, rtol=1e-8, atol=1e-9)
    ratio = np.exp(stats.norm.logpdf(z) - stats.logistic.logpdf(want, scale=scale))
    np.testing.assert_allclose(slope, ratio, rtol=1e-5)


def test_third_derivatives_of_the_score_match_differences():
    def score(e, skew):
        return ERROR_DISTRIBUTIONS["skew_t"].to_normal({"nu": 6.0, "skew": skew}, e, None)

    def exact(e, skew, step=2e-3):
        below, here, above = (normal_score(Hansen(6.0, skew), e + d) for d in (-step, 0, step))
        return (below - 2 * here + above) / step**2

    def curvature(e, skew):
        return jax.jvp(lambda e: jax.jvp(score, (e, skew), (1.0, 0.0))[1], (e,), (1.0,))[1]

    e = np.array([-8.0, -1.0, 0.0, 0.8, 5.0])
    got = quick(jax.vmap(jax.grad(curvature, (0, 1)), (0, None)))(e, -0.3)
    want = [exact(e + a, -0.3 + b) - exact(e - a, -0.3 - b) for a, b in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(got, np.array(want) / 2e-3, rtol=1e-3, atol=1e-5)


def test_the_ged_has_finite_derivatives_on_its_cusp():
    def density(x):
        return ERROR_DISTRIBUTIONS["ged"].log_density({"nu": x[1]}, x[0])

    assert np.isfinite(quick(jax.jacfwd(jax.hessian(density)))(np.array([0.0, 1.2]))).all()


def test_the_skew_normal_is_searched_along_a_coordinate_that_has_a_slope_at_zero():
    def density(z):
        return ERROR_DISTRIBUTIONS["skew_normal"].log_density(
            {"skew": SkewNormalShape().constrain(z, 1.0)}, 2.5
        )

    slope = quick(lambda skew: jax.grad(density)(SkewNormalShape().unconstrain(skew, 1.0)))
    hermite = 8 * (2 - np.pi / 2) * (2 / np.pi) ** 1.5 * (2.5**3 - 3 * 2.5) / 6
    np.testing.assert_allclose([slope(skew) for skew in (-1e-3, 0.0, 1e-3)], hermite, rtol=0.01)


def integrated(name, shape, options, params, h, u, mean=0.0, variance=1.0):
    """log p(u | h) when z is N(mean, variance), by adaptive integration over e."""
    law, volatility = reference(name, shape), np.exp(h / 2)
    power = {"volatility": 0.5, "variance": 1.0}.get(options.get("in_mean"))
    x = (u - (params["premium"] * np.exp(power * h) if power else 0)) / volatility
    kink = float(ERROR_DISTRIBUTIONS[name].kink(shape)) if name == "skew_t" else 0.0

    def density(e):
        if variance == 1:
            return np.exp(law.logpdf(e))
        if name == "t":
            nu, scale = shape["nu"], np.sqrt(variance * (1 - 2 / shape["nu"]))
            return stats.nct.pdf(e, nu, mean / np.sqrt(variance), scale=scale)
        z = np.clip(normal_score(law, e), -37, 37)
        return np.exp(
            law.logpdf(e) + stats.norm.logpdf(z, mean, variance**0.5) - stats.norm.logpdf(z)
        )

    def case(shift, sd):
        centre, width = x - shift / volatility, sd / volatility
        if not width:
            return density(centre)
        points = np.unique(
            [kink, centre, centre / (1 + width**2), -8, 8, *centre + np.array([-9, 9]) * width]
        )
        points = np.unique(
            np.clip(points, min(centre, kink) - 9 * width, max(centre, kink) + 9 * width)
        )
        low, high = np.array(list(pairwise(points))).T
        parts = integrate.tanhsinh(
            lambda e: density(e) * stats.norm.pdf(e, centre, width),
            low,
            high,
            atol=1e-300,
            rtol=1e-10,
            minlevel=5,
            maxlevel=7,
        )
        return parts.integral.sum()

    noise, chance = (
        params["noise"] * ("noise" in options),
        params["jump_prob"] * ("jumps" in options),
    )
    total = (1 - chance) * case(0, noise)
    if chance:
        total += chance * case(params["jump_mean"], np.hypot(noise, params["jump_sd"]))
    return np.log(total / volatility)


@pytest.mark.parametrize("name", ERROR_DISTRIBUTIONS)
def test_noise_of_any_width_matches_integration(name):
    # Narrow and wide noise, and outliers that either term could explain.
    h, u = np.array(
        [(9, 0), (9, 300), (2, -8), (0, 0), (0, 3), (-3, -2.4), (-6, 2), (-11, 1)], float
    ).T
    law = ReturnDistribution(errors=ERROR_DISTRIBUTIONS[name], noise=True)
    density = quick(jax.vmap(law.log_density, (None, 0, 0)))
    for shape in SHAPES[name]:
        want = [
            integrated(name, shape, {"noise": True}, ADDED, *day) for day in zip(h, u, strict=True)
        ]
        np.testing.assert_allclose(density(shape | ADDED, h, u), want, atol=2e-6, rtol=0)


@pytest.mark.parametrize("name", slow_except(RETURNS, "normal", "t"))
def test_tilts_and_draws_match_integration(name):
    shape, options, count = SHAPES[name][0], RETURNS[name], 20_000
    law, params, h = (
        ReturnDistribution(errors=ERROR_DISTRIBUTIONS[name], **options),
        shape | ADDED,
        -0.5,
    )
    grid = np.sinh(np.linspace(-4, 4, 1001))
    z = np.random.default_rng(0).normal(-0.8, np.sqrt(0.5), count)

    @quick
    def run(params):
        noise = law.draw_noise(params, jax.random.key(0, impl="rbg"), (count,))
        return (
            jax.vmap(lambda u: law.log_density(params, h, u))(grid),
            jax.vmap(lambda u: law.log_tilt(params, h, u, -0.8, 0.5))(grid),
            jax.vmap(lambda z, noise: law.from_normal(params, h, z, noise))(z, noise),
            jax.vmap(lambda noise: law.to_normal(params, h, grid[300], noise))(noise),
            law.mean(params, h),
        )

    density, tilt, draws, back, mean = map(np.asarray, run(params))
    for i in (200, 300, 500, 700):
        want = [integrated(name, shape, options, params, h, grid[i], *z) for z in ((), (-0.8, 0.5))]
        np.testing.assert_allclose([density[i], density[i] + tilt[i]], want, atol=2e-6, rtol=0)
    assert mean == pytest.approx(np.trapezoid(grid * np.exp(density), grid), abs=1e-4)
    cdf = integrate.cumulative_trapezoid(np.exp(density + tilt), grid, initial=0)
    assert stats.kstest(draws, lambda u: np.interp(u, grid, cdf)).pvalue > 1e-3
    assert stats.spearmanr(draws, back).pvalue > 1e-3  # their random numbers are independent
    ratios = stats.norm.pdf(back, -0.8, np.sqrt(0.5)) / stats.norm.pdf(back)
    assert abs(ratios.mean() - np.exp(tilt[300])) < 4 * stats.sem(ratios)


def test_a_draw_of_z_given_a_drawn_return_is_standard_normal():
    law = ReturnDistribution(errors=ERROR_DISTRIBUTIONS["normal"], noise=True, jumps=True)
    z = np.random.default_rng(0).normal(size=50_000)

    def there_and_back(z, noise):
        return law.to_normal(ADDED, -2.0, law.from_normal(ADDED, -2.0, z, noise), noise)

    run = quick(lambda key: jax.vmap(there_and_back)(z, law.draw_noise(ADDED, key, z.shape)))
    assert stats.kstest(run(jax.random.key(0)), "norm").pvalue > 1e-3


@pytest.mark.parametrize("name", ["t", "skew_t"])
def test_gradients_through_the_rules_match_differences(name):
    law, shape = ReturnDistribution(errors=ERROR_DISTRIBUTIONS[name], noise=True), SHAPES[name][0]

    def signal(x, u):
        params = dict(zip(["noise", *shape], x[1:], strict=True))
        return law.log_density(params, x[0], u)

    run = quick(jax.vmap(jax.value_and_grad(signal), (None, 0)))
    u = np.array([-4.0, 0.0, 0.2, 3.0])
    for noise in (0.01, 1.0):
        x = np.array([-0.5, noise, *shape.values()])
        slopes = [(run(x + d, u)[0] - run(x - d, u)[0]) / 2e-5 for d in 1e-5 * np.eye(len(x))]
        np.testing.assert_allclose(run(x, u)[1].T, slopes, atol=1e-5)


@pytest.mark.parametrize("name", ["t", "skew_normal"])
def test_float32_stays_float32_and_exports_for_cuda(name):
    law = ReturnDistribution(errors=ERROR_DISTRIBUTIONS[name], jumps=True)

    def everything(params, h, key):
        noise = law.draw_noise(params, key, ())
        u = law.from_normal(params, h, h, noise)
        return law.to_normal(params, h, u, noise), law.log_tilt(params, h, u, h, h)

    params = {key: np.float32(value) for key, value in (SHAPES[name][0] | ADDED).items()}
    export = jax.export.export(jax.jit(everything), platforms=["cuda"])
    program = export(params, np.float32(0.5), jax.random.key(0))
    assert [value.dtype for value in program.out_avals] == [np.float32] * 2


@pytest.mark.parametrize("name", ["phi", "const", "noise", "premium", "jump_sd"])
def test_a_parameter_may_not_share_a_name_with_one_of_the_model(name):
    errors = type("Named", (jaxsv.custom.ErrorLaw,), {"parameters": {name: jaxsv.custom.Real()}})()
    with pytest.raises(jaxsv.InputError, match=f"both have a parameter named '{name}'"):
        jaxsv.SV(errors=errors, noise=True, jumps=True, in_mean="variance")
