"""The models of several series and their engines, against NumPy, SciPy and the univariate ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxsv
from benchmarks.accuracy.panel_recovery import CASES, LEVEL, R, observed
from jaxsv.domains.matrix import Correlations, Covariances, Loadings
from jaxsv.models.data import Day
from jaxsv.models.panel import factor_density
from jaxsv.numerics import matrices
from jaxsv.numerics.chi_square import chi_square

pytestmark = pytest.mark.usefixtures("x64")


def test_chi_square_is_the_quantile():
    z, dof = np.linspace(-5.5, 5.5, 45)[:, None], np.array([1, 1.5, 3, 10, 300])
    exact = stats.chi2.ppf(stats.norm.cdf(z), dof)
    assert (np.abs(jax.jit(chi_square)(dof, z + 0 * dof) / exact - 1).max(0) < 1e-3 / dof).all()


@pytest.mark.parametrize("matrix", [R, np.eye(3)], ids=["distinct", "equal"])
def test_a_matrix_power_and_its_derivative(matrix):
    direction, power = R[::-1, ::-1], linalg.fractional_matrix_power
    value, slope = jax.jit(lambda *args: jax.jvp(matrices.power, *args))(
        (matrix, 0.7), (direction, 2.0)
    )
    ends = [power(matrix + h * direction, 0.7 + 2 * h) for h in (1e-6, -1e-6)]
    np.testing.assert_allclose(value, power(matrix, 0.7), atol=1e-12)
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    "domain",
    [
        Correlations(shape=(4, 4)),
        Covariances(shape=(4, 4), power=-1),
        Loadings(shape=(4, 3), pattern="superdiagonal"),
    ],
    ids=repr,
)
def test_coordinates_lead_to_a_valid_matrix_and_back(domain):
    z = np.random.default_rng(0).normal(size=domain.size)

    @jax.jit
    def both(z):
        scale = domain.panel_scale(jnp.array([0.01, 1, 3, 200]))
        return domain.constrain(z, scale), domain.unconstrain(domain.constrain(z, scale), scale)

    value, back = map(np.asarray, both(z))
    assert domain.contains(value) and not domain.contains(value + np.eye(*domain.shape, 1))
    np.testing.assert_allclose(back, z, atol=1e-9)


def test_a_noncentral_wishart_has_its_laplace_transform():
    dof, centre, gauge = (
        3.4,
        np.array([[1.0, 0.3], [-0.7, 1.5]]),
        np.array([[0.1, 0.04], [0.04, 0.06]]),
    )
    normals = np.random.default_rng(0).standard_normal((100_000, 2, 3))
    step = jax.jit(jax.vmap(matrices.noncentral_wishart, (None, None, None, 0)))
    roots = np.asarray(step(dof, centre, np.linalg.cholesky(LEVEL), normals))
    values, pull = (
        np.exp(-np.sum(gauge * (roots @ roots.mT), (1, 2))),
        np.eye(2) + 2 * LEVEL @ gauge,
    )
    exact = np.exp(-np.trace(gauge @ np.linalg.solve(pull, centre @ centre.T)))
    assert abs(values.mean() - exact / np.linalg.det(pull) ** (dof / 2)) < 4 * stats.sem(values)


def test_the_inverse_process_steps_to_its_mean():
    model, params = CASES["inverse"][0].sized(2), {"level": LEVEL, "d": 0.6, "nu": 6.0}
    now, rest = np.array([[3.0, 1], [1, 2]]), np.linalg.inv(LEVEL)
    normals = np.random.default_rng(0).standard_normal((50_000, 2, 2))
    step = jax.jit(jax.vmap(model.process.step, (None, None, 0)))
    roots = np.asarray(step(params, np.linalg.cholesky(now), normals))
    lower = np.linalg.cholesky(rest) @ np.linalg.inv(
        np.linalg.cholesky(linalg.fractional_matrix_power(rest, 0.6))
    )
    law = stats.wishart(6, lower @ linalg.fractional_matrix_power(now, 0.6) @ lower.T / 6)
    np.testing.assert_allclose(
        (roots @ roots.mT).mean(0), law.mean(), atol=4 * (law.var() / 5e4).max() ** 0.5
    )
    np.testing.assert_allclose((roots @ roots.mT).var(0), law.var(), rtol=0.05)


@pytest.mark.slow
def test_uhligs_filter_is_a_product_of_ts_and_agrees_with_particles():
    model, params = CASES["uhlig"][0], CASES["uhlig"][1] | {"nu": 9.0}
    y, S, exact = jaxsv.simulate(model, params, 25, key=1).returns.to_numpy(), LEVEL, 0.0
    for u in y - params["const"]:
        exact += stats.multivariate_t(shape=9 * S / 8, df=8).logpdf(u)
        S = (9 * S + np.outer(u, u)) / 10
    assert jaxsv.loglik(model, params, y) == pytest.approx(exact, abs=1e-9)
    # The particles follow the matrix beta steps, and know nothing of the conjugacy.
    fit, options = jaxsv.fit(model, y, fixed=params), {"method": "particle", "particles": 8000}
    assert fit.log_scores(**options).sum() == pytest.approx(exact, abs=0.25)
    np.testing.assert_allclose(fit.covariance("filtered", days=-1)[0], S * 10 / 7)
    sizes = np.sqrt(np.diagonal(smoothed := fit.covariance(), 0, 1, 2))
    assert (
        np.abs((fit.covariance(**options) - smoothed) / sizes[:, None] / sizes[..., None]).mean()
        < 0.05
    )


def test_dcc_is_its_recursion():
    model, p = CASES["dcc"][0], {name: np.array(x) for name, x in CASES["dcc"][1].items()}
    y = observed(model, p, 60, 0)[1]
    v, Q, exact = p["omega"] + (p["alpha"] + p["beta"]) * np.nanmean((y - p["const"]) ** 2, 0), R, 0
    for u in y - p["const"]:
        seen, C = ~np.isnan(u), Q / np.sqrt(np.outer(np.diag(Q), np.diag(Q)))
        shape = (C * np.sqrt(np.outer(v, v)))[np.ix_(seen, seen)] * 5 / 7
        exact += stats.multivariate_t(shape=shape, df=7).logpdf(u[seen])
        gain = C[:, seen] @ np.linalg.inv(C[np.ix_(seen, seen)])
        z = gain @ (u / np.sqrt(v))[seen]
        Q = 0.03 * R + 0.04 * (np.outer(z, z) + C - gain @ C[seen]) + 0.93 * Q
        v = p["omega"] + p["alpha"] * np.where(seen, u**2, v) + p["beta"] * v
    assert np.isnan(y).any() and jaxsv.loglik(model, p, y) == pytest.approx(exact, abs=1e-9)


def test_one_series_is_a_univariate_garch():
    y = observed(*CASES["ccc"][:2], 200, 0)[1][:, 0]
    params = {"const": 0.1, "omega": 0.05, "alpha": [0.1], "beta": [0.85]}
    one = {name: np.ravel(x) for name, x in params.items()} | {"correlation": [[1.0]]}
    assert jaxsv.loglik(jaxsv.MultivariateGARCH(), one, y) == pytest.approx(
        jaxsv.loglik(jaxsv.GARCH(), params, y)
    )


@pytest.mark.slow
def test_independent_series_are_univariate_ones():
    each = {"const": [0.05, 0], "mu": [0, -1], "phi": [0.97, 0.9], "sigma": [0.2, 0.35]}
    model, params = (
        jaxsv.MultivariateSV(),
        each | dict.fromkeys(("correlation", "shock_correlation"), np.eye(2)),
    )
    y = observed(model, params, 250, 0)[1]
    apart = [(jaxsv.SV(), {name: x[i] for name, x in each.items()}, y[:, i]) for i in range(2)]
    exact, found = sum(jaxsv.loglik(*one) for one in apart), jaxsv.likelihood(model, params, y)
    assert found.method == "eis" and abs(found.value - exact) < 4 * found.error < 0.3
    quasi = sum(jaxsv.loglik(*one, method="qml", offset=0) for one in apart)
    assert jaxsv.loglik(model, params, y, method="qml", floor=0) == pytest.approx(quasi, abs=1e-4)
    assert jaxsv.loglik(model, params, y, method="variational") == pytest.approx(exact, abs=0.5)
    bands = jaxsv.volatility(model, params, y, method="variational")
    for i, one in enumerate(apart):
        errors = (bands.xs(i, axis=1, level=1) / jaxsv.volatility(*one) - 1).abs()
        assert errors["mean"].mean() < 0.02 and errors.max().max() < 0.15  # it is an approximation


@pytest.mark.slow
def test_nearly_normal_errors_are_filtered_as_normal_ones():
    """The factor explains most of the first series, whose own variance is easily overstated."""
    params = {"loadings": [[3.0], [1], [0.7]], "factor_phi": [0.97], "factor_sigma": [0.2]}
    params |= {"mu": [-1.0, 0, 0], "phi": [0.97] * 3, "sigma": [0.2] * 3}
    normal, heavy = (jaxsv.FactorSV(mean="zero", errors=law) for law in ("normal", "t"))
    y = observed(normal, params, 250, 0)[1]
    found = jaxsv.loglik(heavy, params | {"nu": [500.0] * 3}, y, method="variational")
    other = jaxsv.loglik(normal, params, y, method="variational")
    assert found == pytest.approx(other, abs=1)  # each is an approximation, good to about 0.5


def test_the_factors_are_integrated_out():
    rng = np.random.default_rng(0)
    B, g, h, y = rng.normal(size=(5, 2)), rng.normal(size=2), rng.normal(size=5), rng.normal(size=5)
    seen = np.arange(5) != 1
    exact = stats.multivariate_normal(cov=(B * np.exp(g) @ B.T + np.diag(np.exp(h)))[seen][:, seen])
    found = jax.jit(factor_density.normal)(B, g, h, Day(y * seen, seen, 0.0))
    assert found == pytest.approx(exact.logpdf(y[seen]), abs=1e-8)


def test_the_density_of_heavy_errors_is_estimated_without_bias():
    b, h, y = np.array([1.0, 0.5, -0.8]), np.array([-1.0, 0, -0.5]), np.array([0.7, -4.0, -0.2])
    f, e = np.linspace(-8, 8, 401)[:, None], np.linspace(-40, 40, 1601)[:, None, None]
    calm = stats.t(5, scale=np.exp(h / 2) * 0.6**0.5)
    jumped = integrate.trapezoid(
        calm.pdf(e) * stats.norm(-1, 3).pdf(y - f * b - e), dx=0.05, axis=0
    )
    terms = (0.95 * calm.pdf(y - f * b) + 0.05 * jumped).prod(1) * stats.norm.pdf(f[:, 0])
    errors = factor_density.Errors(
        np.full(3, 5.0), factor_density.Jumps(*np.outer([0.05, -1, 3], np.ones(3)))
    )
    problem = b[:, None], np.zeros(1), h, Day(y, np.ones(3, bool), 0.0), errors
    z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    logs = jax.jit(jax.vmap(factor_density.estimated, (*[None] * 5, 0)))(*problem, z)
    assert np.exp(logs).mean() == pytest.approx(integrate.trapezoid(terms, dx=0.04), rel=0.01)


def test_realised_covariances_have_the_moments_of_their_quasi_likelihood():
    """With one series the entry is a scaled noncentral chi-square."""
    model, params = CASES["realised"][0], {"phi": [[0.8]], "shock_covariance": [[0.3]], "nu": 4.5}
    x = np.array([2.0, 3.5, np.nan, 1.2])
    laws = [
        stats.ncx2(4.5, nc / v, scale=v)
        for nc, v in ((1e-12, 0.3 / 0.36), (1.28, 0.3), (0.8**4 * 3.5, 0.492))
    ]
    exact = sum(
        stats.norm(law.mean(), law.std()).logpdf(one)
        for law, one in zip(laws, x[[0, 1, 3]], strict=True)
    )
    assert jaxsv.loglik(model, params, x[:, None, None]) == pytest.approx(exact)
