"""Diffusion models of the variance, against a dense grid and against the model's equations."""

import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxsv
from jaxsv import DiffusionSV, functional
from jaxsv.domains.relative import relative_means
from jaxsv.engines.quadrature.axes import StretchedAxis
from jaxsv.functional.arguments import data_of, problem_of
from jaxsv.models.nesting import BOUNDARY, INTERIOR, UNIDENTIFIED
from tests.support.cases import sp500
from tests.support.marks import slow_except

HESTON = {"const": 0.03, "kappa": 0.05, "theta": 0.8, "sigma": 0.3, "rho": -0.6}
JUMPS = {"jump_prob": 0.03, "jump_mean": -1.0, "jump_sd": 2.0}
CASES = {
    "Heston": ({}, HESTON),
    "GARCH diffusion": ({"power": 1}, HESTON),
    "free power": ({"power": "free"}, HESTON | {"power": 1.2}),
    "Bates": ({"jumps": True}, HESTON | JUMPS),
    "variance jumps": (
        {"jumps": True, "variance_jumps": True},
        HESTON | JUMPS | {"variance_jump": 1.5},
    ),
}
# A calm month, in which the variance is often reflected, and then the shock of February 2018.
Y = sp500("2017-12-15", 45).to_numpy().copy()
Y[[7, 30, 31]], Y[12] = np.nan, HESTON["const"]


def case(name):
    options, params = CASES[name]
    return DiffusionSV(leverage=True, **options), params


def dense(p, y, power=0.5, top=60.0, nodes=700):
    """The log-likelihood and the last filtered distribution, on nodes even in v^(1/4)."""
    root = (np.arange(nodes) + 0.5) * top**0.25 / nodes
    v, widths = root**4, 4 * root**3 * top**0.25 / nodes
    power, share = p.get("power", power), p.get("jump_prob", 0)
    drift, scale = v + p["kappa"] * (p["theta"] - v), p["sigma"] * v**power
    spread = np.log1p(p["sigma"] ** 2 * p["theta"] ** (2 * power - 2) / (2 * p["kappa"]))
    mass = stats.lognorm.pdf(v, spread**0.5, scale=p["theta"] * np.exp(-spread / 2)) * widths

    def step(mass, z, z_variance, jump=None):
        rho = p.get("rho", 0)
        sd = (scale * np.sqrt(1 - rho**2 + rho**2 * z_variance))[:, None]
        r = [(side * v - (drift + scale * rho * z)[:, None]) / sd for side in (1, -1)]
        if jump:
            k = sd / jump
            return mass @ sum(np.exp(k * (k / 2 - x) + special.log_ndtr(x - k)) for x in r) / jump
        nearest = np.min([(x**2).min(1, keepdims=True) for x in r], 0)
        density = sum(np.exp((nearest - x**2) / 2) for x in r)
        return mass / (density @ widths) @ density  # each step keeps its mass

    total = 0.0
    for u in y - p.get("const", 0):
        if np.isnan(u):
            parts = [(mass * (1 - share), 0, 1), (mass * share, 0, 1)]
        else:
            parts = [(mass * (1 - share) * stats.norm.pdf(u, 0, v**0.5), u / v**0.5, 0)]
            if share:
                u, both = u - p["jump_mean"], v + p["jump_sd"] ** 2
                weights = mass * share * stats.norm.pdf(u, 0, both**0.5)
                parts.append((weights, v**0.5 * u / both, 1 - v / both))
        filtered = sum(part[0] for part in parts)
        total, mass = total + np.log(filtered.sum()), step(*parts[0])
        if share:
            mass += step(*parts[1], p.get("variance_jump"))
        mass *= widths / filtered.sum()
    return total, v, filtered / filtered.sum()


@functools.cache
def truth(name):
    options, params = CASES[name]
    return dense(params, Y, options.get("power", 0.5))


@pytest.mark.parametrize("name", slow_except(CASES, "Heston"))
def test_the_likelihood_is_that_of_a_dense_grid(name):
    found = jaxsv.likelihood(*case(name), Y)
    assert found.error < 5e-3 and found.value == pytest.approx(truth(name)[0], abs=3e-3)


@pytest.mark.slow
def test_the_error_vanishes_on_a_fine_grid():
    found = jaxsv.loglik(*case("Heston"), Y, nodes=1024)
    assert found == pytest.approx(dense(HESTON, Y, nodes=1400)[0], abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Heston", "free power"])
def test_the_last_volatility_is_that_of_a_dense_grid(name):
    _, v, weights = truth(name)
    ends = np.interp([0.025, 0.975], weights.cumsum() - weights / 2, v**0.5)
    for kind in "filtered", "smoothed":
        last = jaxsv.volatility(*case(name), Y, kind, tolerance=5e-4).iloc[-1]
        np.testing.assert_allclose(last, [weights @ v**0.5, *ends], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Heston", "variance jumps"])
def test_the_particle_filter_agrees(name):
    """It uses only the model's draws, so this checks the simulation too."""
    values = [
        jaxsv.loglik(*case(name), Y, method="particle", particles=50_000, key=key)
        for key in range(8)
    ]
    error = np.std(values, ddof=1) / 8**0.5
    assert error < 0.1 and np.mean(values) == pytest.approx(truth(name)[0], abs=4 * error + 0.01)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["free power", "variance jumps"])
def test_the_score_is_the_slope_of_the_likelihood(name):
    (model, params), y = case(name), Y[25:]
    score = jax.grad(lambda p: functional.loglik(model, p, y, nodes=160))(params)
    for one, value in params.items():
        ends = [
            functional.loglik(model, params | {one: value + side * 1e-4}, y, nodes=160)
            for side in (1, -1)
        ]
        assert score[one] == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=5e-3, abs=0.02), one


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_drawn_paths_have_the_smoothed_mean():
    model, params = case("Heston")
    engine, (_, *problem, _) = problem_of(
        model, params, data_of(model, Y, None, None), "auto", 0, {}
    )
    paths = np.vstack([engine.drawn(model, *problem, jax.random.key(k))[0] for k in range(100)])
    means, want = np.exp(paths[:, : len(Y)] / 2).mean(0), jaxsv.volatility(model, params, Y)
    np.testing.assert_allclose(means, want["mean"], rtol=0.05)


def test_a_simulation_follows_the_equations():
    params = HESTON | {"sigma": 0.1}  # so small that the variance is never reflected
    path = jaxsv.simulate(case("Heston")[0], params, 20_000)
    v = path.volatility.to_numpy() ** 2
    e = ((path.returns - 0.03) / path.volatility).to_numpy()
    eta = (v[1:] - v[:-1] - 0.05 * (0.8 - v[:-1])) / (0.1 * v[:-1] ** 0.5)
    found = eta.mean(), eta.std(), np.corrcoef(e[:-1], eta)[0, 1], np.corrcoef(e[1:], eta)[0, 1]
    np.testing.assert_allclose(found, [0, 1, -0.6, 0], atol=0.025)


@pytest.mark.parametrize("slope", [0.5, 0.01, -0.3])
def test_the_axis_has_its_inverse_and_its_derivative(slope):
    axis, h = StretchedAxis(*np.array([0.2, 1.0, slope, -5.0])), np.array([[-3.0], [0.0], [2.0]])
    offsets = np.linspace(-8, 8, 9)
    shifts = axis.shift(h, offsets)
    np.testing.assert_allclose(axis.offset(h, shifts), offsets + 0 * h, atol=1e-9)
    slopes = (axis.shift(h, offsets + 1e-5) - shifts) / 1e-5
    np.testing.assert_allclose(axis.derivative(h + shifts), slopes, rtol=1e-4)


@pytest.mark.slow
def test_a_fit_is_the_same_in_any_units_and_gives_annual_values():
    model, y = DiffusionSV(power="free", leverage=True), sp500("2015-01-01", 500)
    percent, decimal = jaxsv.fit(model, y), jaxsv.fit(model, y / 100)
    assert percent.converged and decimal.converged
    assert decimal.loglik == pytest.approx(percent.loglik + 500 * np.log(100), abs=0.01)
    p = percent.params
    scaled = p["sigma"] * 100 ** (2 * p["power"] - 2)
    assert decimal.params["sigma"] == pytest.approx(scaled, rel=0.02)
    assert f"kappa {252 * p['kappa']:.4g}" in percent.summary().facts["Per year"]


def test_annual_values_describe_the_same_process():
    """Over a day, 252 v has the drift and the variance of the annual diffusion."""
    annual, v = DiffusionSV(power=0.8).annual(jax.tree.map(np.asarray, HESTON), 252).values, 1.7
    drift = annual["kappa"] * (annual["theta"] - 252 * v) / 252
    std = annual["sigma"] * (252 * v) ** 0.8 / 252**0.5
    np.testing.assert_allclose([drift, std], [252 * 0.05 * (0.8 - v), 252 * 0.3 * v**0.8])
    draws = HESTON | {"sigma": np.array([0.3, 0.28])}
    assert DiffusionSV().annual(draws, 252).holds.tolist() == [False, True]


def test_a_posterior_mean_of_sigma_does_not_depend_on_the_units():
    power, domains = np.array([[0.3, 0.9]]), DiffusionSV(power="free").parameters
    means = relative_means(domains, {"power": power, "sigma": 0.2 * 0.01 ** (2 - 2 * power)}, 0.01)
    assert means["sigma"] == pytest.approx(0.2 * 0.01 ** (2 - 2 * 0.6))


@pytest.mark.slow
def test_tiny_jumps_in_the_variance_give_bates():
    model, params = case("variance jumps")
    for size in 1e-6, 1e-2:  # at the second, a jump's mean is a tenth of a typical step
        found = jaxsv.loglik(model, params | {"variance_jump": size}, Y, tolerance=5e-4)
        want = truth("Bates") if size < 1e-3 else dense(params | {"variance_jump": size}, Y)
        assert found == pytest.approx(want[0], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": 2}, "power must be 'free', or a number"),
        ({"power": True}, "power must be"),
        ({"variance_jumps": True}, "needs jumps=True"),
        ({"leverage": True, "errors": "t"}, "leverage does not combine with errors"),
        ({"leverage": True, "errors": "ged", "jumps": True}, "only under normal errors"),
        ({"leverage": "same_day"}, "leverage"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jaxsv.InputError, match=message):
        DiffusionSV(**options)


def test_the_options_are_nested():
    heston, free, bates = DiffusionSV(), DiffusionSV(power="free"), DiffusionSV(jumps=True)
    assert free.nests(heston) == INTERIOR and heston.nests(free) is None
    assert bates.nests(heston) == UNIDENTIFIED and heston.nests(DiffusionSV(power=1)) is None
    assert DiffusionSV(jumps=True, variance_jumps=True).nests(bates) == BOUNDARY


def test_sigma_must_be_positive():
    with pytest.raises(jaxsv.InputError, match=r"sigma.*greater than 0"):
        jaxsv.loglik(case("Heston")[0], HESTON | {"sigma": -0.3}, Y)
