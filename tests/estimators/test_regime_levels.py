"""The coordinates in which a pilot searches for the levels of regimes."""

import numpy as np
import pytest

import jaxsv
from jaxsv.engines.quadrature import Quadrature, engine
from jaxsv.estimators import pilot_search
from jaxsv.estimators.regime_levels import StationarySpace, moved_inward
from jaxsv.inputs.sample import padded
from jaxsv.models.space import params_at, set_up
from jaxsv.optimize.base import Minimum, stationary_point
from tests.support.cases import sp500

pytestmark = pytest.mark.usefixtures("x64")

MODEL = jaxsv.SwitchingSV(regimes=3)


def spaces(fixed):
    data = padded(np.random.default_rng(0).normal(size=100))
    plain, starts = set_up(Quadrature(), MODEL, data, fixed, [])
    return plain, StationarySpace(*plain), starts


@pytest.mark.parametrize("fixed", [{}, {"mu": np.array([-1.0, 0.0, 3.0])}], ids=["free", "fixed"])
def test_the_starts_keep_their_parameters(fixed):
    plain, space, starts = spaces(fixed)
    for x, converted in zip(starts, space.from_plain(starts), strict=True):
        want, got = params_at(plain, x), params_at(space, converted)
        np.testing.assert_allclose(plain.layout.flatten(got), plain.layout.flatten(want))


def test_the_first_coordinate_of_the_levels_is_their_stationary_mean():
    _, space, starts = spaces({})
    x = space.from_plain(starts)[2]
    params = params_at(space, x)
    mean = np.linalg.matrix_power(params["transition"], 10_000)[0] @ params["mu"]
    assert x[space.layout.slices["mu"].start] == pytest.approx(
        mean - 2 * np.log(space.scales["mu"])
    )


def test_moving_off_a_bound_keeps_the_stationary_mean_of_the_levels():
    """The first regime is rare, so keeping the unweighted mean would lower the second's level."""
    model, data = jaxsv.SwitchingSV(), padded(np.random.default_rng(0).normal(size=100))
    start = {"mu": np.array([-39.0, 0.99]), "transition": np.array([[0.1, 0.9], [0.1, 0.9]])}
    space, starts = set_up(Quadrature(), model, data, {}, [start])
    x, gap = np.array(starts[0]), space.layout.slices["mu"].start + 1
    low, high = np.log([0.01, 40])
    x[gap] = (low + high) / 2 + (high - low) / 2 * np.pi / 2  # the sine map's upper bound, 40
    before, after = (params_at(space, z)["mu"] for z in (x, moved_inward(space, x)))
    assert np.diff(before) == pytest.approx(40) and np.diff(after) < 15
    assert after @ [0.1, 0.9] == pytest.approx(before @ [0.1, 0.9])


def test_moving_a_transition_probability_off_its_bound_keeps_the_levels():
    model, data = jaxsv.SwitchingSV(), padded(np.random.default_rng(0).normal(size=100))
    start = {"mu": np.array([0.0, 3.0]), "transition": np.array([[0.9, 0.1], [1e-5, 1 - 1e-5]])}
    space, starts = set_up(Quadrature(), model, data, {}, [start])
    x, first = np.array(starts[0]), space.layout.slices["transition"].start
    _, centres, radii = space._boxes(x.dtype)
    x[first] = centres[first] - radii[first] * np.pi / 2
    before, after = (params_at(space, z) for z in (x, moved_inward(space, x)))
    assert space.side(x)[first] and not space.side(moved_inward(space, x)).any()
    np.testing.assert_allclose(after["mu"], before["mu"], atol=1e-5)


def test_a_minimum_converts_by_the_chain_rule():
    _, space, starts = spaces({})
    x, steps = starts[2], 1e-6 * np.eye(starts.shape[1])
    jacobian = (space.from_plain(x + steps) - space.from_plain(x - steps)).T / 2e-6
    hessian = np.diag(1.0 + np.arange(len(x)))
    point = stationary_point(space.from_plain(starts)[2], np.float64(0))
    converted = space.to_plain(Minimum(point, hessian, np.True_))
    np.testing.assert_allclose(converted.point.x, x)
    np.testing.assert_allclose(converted.hessian, jacobian.T @ hessian @ jacobian, atol=1e-6)


@pytest.mark.slow
def test_they_save_passes_and_reach_the_same_maximum(monkeypatch):
    """On these days, only the starts with brief regimes lead to the highest maximum."""
    model, y, passes = jaxsv.SwitchingSV(mean="zero"), sp500("2005-01-04", 1200), []
    score_pass = engine.score_pass
    monkeypatch.setattr(engine, "score_pass", lambda *a: passes.append(1) or score_pass(*a))
    fit, with_them = jaxsv.fit(model, y), len(passes)
    monkeypatch.setattr(pilot_search, "has_levels", lambda _: False)
    plain = jaxsv.fit(model, y)
    assert with_them < 0.75 * (len(passes) - with_them)
    assert fit.converged and fit.loglik == pytest.approx(plain.loglik, abs=1e-3)
