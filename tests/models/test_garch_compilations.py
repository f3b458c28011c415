"""What a GARCH fit compiles, and that the work around every fit compiles nothing."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsv
from jaxsv import GARCH, SV, SwitchingSV
from jaxsv.engines.registry import choose_engine
from jaxsv.inputs.sample import padded
from jaxsv.models.space import params_at, set_up

PARAMS = {"const": 0.03, "omega": 0.05, "alpha": 0.1, "beta": 0.85}


def returns(days, seed):
    rng, variance, y = np.random.default_rng(seed), 1.0, np.empty(days)
    for t in range(days):
        y[t] = np.sqrt(variance) * rng.standard_normal()
        variance = 0.05 + 0.1 * y[t] ** 2 + 0.85 * variance
    return y


def test_a_first_fit_compiles_a_few_programs_and_later_fits_compile_none(compilations):
    jax.clear_caches()
    assert jaxsv.fit(GARCH(), returns(900, 0)).converged
    assert compilations.count("_search") == 1 and len(compilations) <= 3, compilations
    compilations.clear()
    gappy = np.where(np.arange(2500) % 50 == 7, np.nan, returns(2500, 1))
    for y in gappy, 100 * returns(400, 2), returns(8192, 3):
        assert jaxsv.fit(GARCH(), y).converged
    assert jaxsv.fit(GARCH(), gappy, fixed={"beta": 0.8}, start={"alpha": 0.2}).converged
    assert compilations == []


def test_every_ordinary_length_shares_the_likelihood_and_the_volatility(compilations):
    for y in returns(300, 0), returns(5000, 1):
        compilations.clear()
        jaxsv.loglik(GARCH(), PARAMS, y)
        jaxsv.volatility(GARCH(), PARAMS, y)
    assert compilations == []


MODELS = [
    *(GARCH(kind=kind) for kind in ("garch", "igarch", "gjr", "aparch", "gqarch", "egarch")),
    GARCH(p=2, q=2, ar=2, errors="skew_t"),
    SV(errors="t", leverage=True, jumps=True),
    SV(order=2, errors="ged"),
    SV(factors=2, leverage=True),
    SwitchingSV(),
]


def starting_values(model, data):
    """The coordinates of every start, and the parameters of the first."""
    space, starts = set_up(choose_engine(model, "auto", {}), model, data, {}, [])
    return starts, params_at(space, starts[0])


def test_starting_values_compile_nothing(compilations, x64):
    data = padded(returns(700, 0))
    jax.clear_caches()
    for model in MODELS:
        starting_values(model, data)
        assert compilations == [], model


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_starting_values_are_the_same_under_jit(model, x64):
    data = padded(returns(700, 0))
    got, want = jax.jit(starting_values)(model, data), starting_values(model, data)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9), want, got)
