"""Quadrature against dense grids and direct integrals, and its estimate of its own error."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxsv
from jaxsv import functional
from jaxsv.engines.quadrature import Quadrature, refinement
from jaxsv.engines.quadrature.placement import LONG_SERIES, max_spacing
from jaxsv.inputs.sample import sample_of
from jaxsv.numerics.keys import key_of
from jaxsv.optimize.base import Request
from jaxsv.runtime.settings import api_settings
from tests.support import dense
from tests.support.cases import MODELS, awkward, params_for, sp500
from tests.support.marks import slow_except

BASIC = MODELS["basic"]


def engine_arguments(model, params, y):
    """The model, parameters and data as `jaxsv.loglik` passes them, so that programs are shared."""
    data = sample_of(y, None, None).data(model, skips_padding=True)
    return model, {name: np.asarray(value, float) for name, value in params.items()}, data


@pytest.mark.parametrize("name", slow_except(MODELS, "basic", "leverage"))
def test_likelihood_and_volatility_match_a_dense_grid(name):
    model, y = MODELS[name], awkward()
    params = params_for(model)
    reference = dense.Filter(params, y, np.linspace(-7, 9, 161 if name == "t-leverage" else 641))
    assert jaxsv.loglik(model, params, y) == pytest.approx(reference.loglik, abs=1e-4)
    for kind in ("predicted", "filtered", "smoothed"):
        got, want = jaxsv.volatility(model, params, y, kind, level=0.9), reference.band(kind, 0.9)
        np.testing.assert_allclose(got["mean"], want[:, 0], rtol=1e-5)
        # The dense quantiles are themselves linear interpolations.
        np.testing.assert_allclose(got, want, rtol=8e-3 if name == "t-leverage" else 5e-4)


@pytest.mark.slow
def test_a_series_long_enough_for_a_better_grid_matches_a_dense_one():
    params = params_for(BASIC)
    y = jaxsv.simulate(BASIC, params, 2 * LONG_SERIES).returns.to_numpy()
    want = dense.Filter(params, y, np.linspace(-7, 7, 161)).loglik
    assert jaxsv.loglik(BASIC, params, y) == pytest.approx(want, abs=5e-4, rel=0)


def test_independent_days_match_one_dimensional_integrals():
    y, params = sp500("2008-09-01", 30), params_for(BASIC, phi=0.0, sigma=1.5)

    def density(h, value):
        return stats.norm.pdf(value, 0.03, np.exp(h / 2)) * stats.norm.pdf(h, -0.3, 1.5)

    want = sum(np.log(integrate.quad(density, -15, 15, (value,), epsabs=0)[0]) for value in y)
    assert jaxsv.loglik(BASIC, params, y) == pytest.approx(want, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "jump"),
    [
        ({"phi": 0.999, "sigma": 0.02}, None),
        ({"phi": -0.9, "sigma": 0.4}, None),
        ({"phi": 0.2, "sigma": 2.5}, None),
        ({"phi": 0.9, "sigma": 0.2}, 60.0),
        ({"mu": -7.0, "sigma": 0.5}, None),
    ],
    ids=["unit root", "negative", "wild", "a peg breaks", "far from the data"],
)
def test_hard_parameters_and_series(changes, jump):
    y, params = sp500("2004-01-01", 250).to_numpy(copy=True), params_for(BASIC, **changes)
    y[200] = jump or y[200]
    half_width = 4 if params["sigma"] < 0.1 else 24
    reference = dense.Filter(params, y, np.linspace(-half_width, half_width, 801))
    assert jaxsv.loglik(BASIC, params, y) == pytest.approx(reference.loglik, abs=5e-4)
    filtered = jaxsv.volatility(BASIC, params, y, "filtered")["mean"]
    np.testing.assert_allclose(filtered, reference.band("filtered", 0.9)[:, 0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("y", [[-0.4, -50.0], [-0.3631, -51.5069, 0.5752]])
def test_a_second_mode_behind_a_huge_jump_is_found(y):
    model = MODELS["leverage"]
    params = params_for(model, const=0.0, mu=0.0, phi=0.3, sigma=0.6, rho=-0.95)
    want = dense.Filter(params, np.array(y), np.linspace(-14, 16, 1001)).loglik
    assert jaxsv.loglik(model, params, y) == pytest.approx(want, abs=5e-4)
    with pytest.raises(jaxsv.NumericalError):
        jaxsv.loglik(model, params, y, nodes=32)


@pytest.mark.parametrize(("mu", "phi", "sigma"), [(6.0, 0.98, 0.03), (-2.0, 0.9, 0.003)])
def test_a_tiny_sigma_at_the_wrong_level_is_reached_by_deflating_gradually(mu, phi, sigma):
    y, params = np.tile([1.0, -1.0], 10), params_for(BASIC, mu=mu, phi=phi, sigma=sigma)
    want = dense.Filter(params, y, mu + sigma * np.linspace(-90, 60, 301)).loglik
    assert jaxsv.loglik(BASIC, params, y) == pytest.approx(want, abs=5e-4)


@pytest.mark.slow
def test_a_very_skewed_shock_does_not_inflate_the_likelihood(monkeypatch):
    """By symmetry, the next order of the Edgeworth expansion sees no error here."""
    monkeypatch.setattr(dense, "CHI_NODES", 150)
    model, y = MODELS["t-leverage"], np.tile([1.0, -1.0], 5)
    params = params_for(model, const=0.0, mu=0.0, phi=0.9, rho=-0.98, nu=2.05)
    want = dense.Filter(params, y, np.linspace(-4, 6, 251)).loglik
    assert jaxsv.loglik(model, params, y) == pytest.approx(want, abs=1e-3)


def test_a_regime_beyond_the_grid_adds_nothing_inside_it():
    model, y = jaxsv.SwitchingSV(mean="zero"), np.tile([1.0, -1.0], 10)
    mu, phi, sigma = np.array([0.0, 6.0]), 0.995, 0.2
    transition, h = np.array([[0.99, 0.01], [0.3, 0.7]]), np.linspace(-12, 18, 301)
    steady = np.array([[30 / 31], [1 / 31]])
    mass = steady * stats.norm.pdf(h, mu[:, None], sigma / np.sqrt(1 - phi**2)) * 0.1
    kernels = [stats.norm.pdf(h, level + phi * (h[:, None] - level), sigma) * 0.1 for level in mu]
    for value in y:
        mass = mass * stats.norm.pdf(value, 0, np.exp(h / 2))
        want = np.log(mass.sum())
        mass = np.einsum("sr,si,rij->rj", transition, mass, kernels)
    params = {"mu": mu, "phi": phi, "sigma": sigma, "transition": transition}
    assert jaxsv.loglik(model, params, y) == pytest.approx(want, abs=5e-4)


def test_a_fit_gives_up_soon_when_the_volatility_collapses_on_zeros(monkeypatch):
    y, passes, score_pass = (
        sp500("2004-01-01", 600).round(1).to_numpy(copy=True),
        [],
        refinement.score_pass,
    )
    y[200:280] = 0
    monkeypatch.setattr(
        refinement, "score_pass", lambda *args: passes.append(1) or score_pass(*args)
    )
    with pytest.warns(jaxsv.FitWarning, match="exactly zero.*not converged"):
        assert not jaxsv.fit(BASIC, y).converged
    assert 0 < len(passes) < 80


def test_the_mean_volatility_keeps_its_long_tail():
    params = params_for(BASIC, mu=0.0, phi=0.99, sigma=1.0)
    mean = jaxsv.volatility(BASIC, params, [1.0], "predicted")["mean"][0]
    assert mean == pytest.approx(np.exp(1 / (1 - 0.99**2) / 8), rel=1e-3)


def test_a_long_gap_widens_the_grid():
    y, params = (
        sp500("2004-01-01", 250).to_numpy(copy=True),
        params_for(BASIC, phi=0.995, sigma=0.1),
    )
    y[20:230] = np.nan
    want = dense.Filter(params, y, np.linspace(-9, 9, 601)).loglik
    assert jaxsv.loglik(BASIC, params, y) == pytest.approx(want, abs=5e-4)


@pytest.mark.parametrize("nodes", [10, 16])
def test_the_error_estimate_covers_the_error_and_blocks_the_result(nodes):
    y, params = awkward(), params_for(BASIC)
    want = dense.Filter(params, y, np.linspace(-7, 9, 321)).loglik
    with api_settings():
        lenient = Quadrature(nodes=nodes, tolerance=100.0)
        value, error, _ = lenient.likelihood(*engine_arguments(BASIC, params, y), key_of(0))
    assert 1e-3 < want - value < error
    with pytest.raises(jaxsv.NumericalError, match=r"estimated error.*try method='eis'"):
        jaxsv.loglik(BASIC, params, y, nodes=nodes)


def test_a_coarse_spacing_is_noticed(monkeypatch):
    """The edges carry no mass here, so only the consistency check can see the error."""
    monkeypatch.setattr(refinement, "max_spacing", lambda *args: 4 * max_spacing(*args))
    with api_settings():
        engine = Quadrature(nodes=16)
        arguments = engine_arguments(BASIC, params_for(BASIC), awkward())
        unchecked = engine.score(*arguments, key_of(0), engine.cold_start(*arguments), Request())
        value, error, _ = engine.likelihood(*arguments, key_of(0))
    assert unchecked.error < engine.tolerance
    assert np.isnan(value)
    assert error > 1e-3


def test_padding_and_trailing_gaps_change_nothing(x64):
    model, y = MODELS["leverage"], sp500("2008-01-01", 120).to_numpy()
    bare = functional.loglik(model, params_for(model), y)
    assert jaxsv.loglik(model, params_for(model), y) == pytest.approx(float(bare), abs=1e-10)
    longer = np.append(y, [np.nan] * 5)
    assert jaxsv.loglik(model, params_for(model), longer) == pytest.approx(float(bare), abs=1e-4)


def test_later_returns_change_no_earlier_prediction():
    model, y = MODELS["leverage"], awkward()
    changed = y.copy()
    changed[60] = -25.0
    before, after = (
        jaxsv.volatility(model, params_for(model), x, "predicted") for x in (y, changed)
    )
    np.testing.assert_allclose(before[:61], after[:61], rtol=1e-4)
    assert after["mean"][61] > 1.5 * before["mean"][61]


@pytest.mark.slow
@pytest.mark.parametrize("shock", [1.0, -22.0, 14.0])
def test_feedback_with_same_day_leverage_and_a_measure_matches_a_dense_grid(shock):
    model = jaxsv.SV(in_mean="variance", feedback=True, leverage="same_day", realised=True)
    params = {"const": 0.05, "mu": 0.0, "phi": 0.95, "sigma": 0.25, "rho": -0.4}
    params |= {"premium": 0.1, "feedback": -1.5, "xi": -0.1, "sigma_u": 0.6}
    y, log_x = np.random.default_rng(1).normal(size=(2, 40))
    y[[5, 9]], y[20], log_x[[3, 9, 19, 20, 21]] = np.nan, shock, np.nan

    h, spacing = np.linspace(-7, 9, 400, retstep=True)
    centre = 0.95 * h[:, None]
    eta, expected = (h - centre) / 0.25, np.exp(centre + 0.25**2 / 2)
    mean = 0.05 + 0.1 * expected - 1.5 * (np.exp(h) - expected) - 0.4 * eta * np.exp(h / 2)
    step = spacing * stats.norm.pdf(h, centre, 0.25)
    mass = spacing * stats.norm.pdf(h, 0, 0.25 / (1 - 0.95**2) ** 0.5)
    for value, measure in zip(y, log_x, strict=True):
        density = stats.norm.pdf(value, mean, np.sqrt((1 - 0.4**2) * np.exp(h)))
        mass = mass @ (step if np.isnan(value) else step * density)
        mass *= 1 if np.isnan(measure) else stats.norm.pdf(measure, h - 0.1, 0.6)
    found = jaxsv.loglik(model, params, y, realised=np.exp(log_x))
    assert found == pytest.approx(np.log(mass.sum()), abs=5e-4)
