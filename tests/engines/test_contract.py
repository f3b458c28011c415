"""Every engine on every kind of model that it accepts, against a brute-force likelihood.

A new model joins `CASES`, and a new simulated method joins `SAMPLERS`.
"""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsv
from jaxsv import SV, SwitchingSV, functional
from jaxsv.engines.registry import ENGINES, choose_engine, methods
from jaxsv.functional.arguments import data_of, problem_of
from tests.support import brute
from tests.support.cases import MODELS, params_for, sp500
from tests.support.marks import slow_except

pytestmark = pytest.mark.usefixtures("x64")

Y = np.array([0.6, -1.9, np.nan, 0.05, -3.2, 1.4, -0.4, np.nan, 2.1, 0.8])
X = {"x_mean": np.cos(np.arange(10.0))[:, None], "x_vol": np.eye(3)[np.arange(10) % 3, 1:]}
BETAS = {"beta_mean": [0.3], "beta_vol": [0.5, -0.3]}
BASE = {"const": 0.1, "mu": 0.4, "phi": 0.8, "sigma": 0.5}
FACTORS = {"phi": [0.9, 0.2], "sigma": [0.3, 0.6], "rho": [-0.5, 0.3]}
REGIMES = {"mu": [-1.0, 2.0], "phi": 0.5, "transition": [[0.8, 0.2], [0.3, 0.7]]}
CASES = {
    "basic": (SV(), BASE),
    "mean terms": (
        SV(ar=2, in_mean="variance", leverage=True),
        BASE | BETAS | {"ar": [0.3, -0.2], "premium": -0.2, "rho": -0.6},
    ),
    "noise and jumps": (
        SV(noise=True, jumps=True, leverage=True),
        BASE | {"rho": -0.6, "noise": 0.4, "jump_prob": 0.1, "jump_mean": -1.0, "jump_sd": 2.0},
    ),
    "same day": (
        SV(leverage="same_day", in_mean="volatility", ar=1),
        BASE | {"rho": -0.6, "premium": 0.3, "ar": [0.5]},
    ),
    "random walk": (SV(random_walk=True, mean="zero"), {"h0": 0.3, "sigma": 0.4}),
    "factors": (SV(factors=2, leverage=True), BASE | FACTORS),
    "order": (
        SV(order=2, errors="t", leverage="same_day"),
        BASE | {"phi": [0.3, 0.5], "rho": -0.5, "nu": 7.0},
    ),
    "long memory": (
        SV(long_memory=True, leverage=True),
        BASE | {"phi": 0.3, "d": 0.3, "rho": -0.6},
    ),
    "feedback": (
        SV(in_mean="variance", feedback=True, leverage=True),
        BASE | {"premium": 0.2, "feedback": -0.5, "rho": -0.5},
    ),
    "regimes": (
        SwitchingSV(errors="t", ar=1),
        BASE | BETAS | REGIMES | {"ar": [0.3], "nu": 7.0},
    ),
}
SAMPLERS = {
    "eis": {"method": "eis", "draws": 32},
    "simulated eis": {"method": "eis", "draws": 32, "regression": "simulated"},
    "mcl": {"method": "mcl", "draws": 4096},
    "log squares": {"method": "mcl_log_squares", "draws": 256, "offset": 0},
    "prior": {"method": "prior", "draws": 256},
    **{
        proposal: {"method": "particle", "particles": 128, "proposal": proposal}
        for proposal in ("bootstrap", "auxiliary", "accept_reject", "guided")
    },
}
# These run on fewer cases, because each case compiles anew and no model option reaches the code
# in which they differ from the other samplers.
FEW = {"simulated eis": ("factors", "regimes"), "prior": ("basic", "regimes")}
FEW |= dict.fromkeys(("guided", "auxiliary"), ("basic", "factors", "order", "regimes"))
# These cases reach no sampler's own code that the others miss, and are slow to compile.
ONLY = dict.fromkeys(("long memory", "feedback"), ("eis", "bootstrap"))


def problem(case):
    model, params = CASES[case]
    params = {name: np.array(value) for name, value in params.items()}
    return model, params, X if "beta_vol" in params else {}


@functools.cache
def truth(case):
    model, params, x = problem(case)
    return (brute.sv if isinstance(model, SV) else brute.switching)(model, params, Y, **x)


def is_likelihood(case, method, **options):
    try:
        return not choose_engine(CASES[case][0], method, options).is_quasi(CASES[case][0])
    except jaxsv.InputError:
        return False


def test_every_simulated_method_is_under_contract():
    simulated = {kind.name for kind in ENGINES if kind.simulated}
    assert {options["method"] for options in SAMPLERS.values()} == simulated


def test_one_series_and_a_panel_get_only_their_own_engines():
    panel = jaxsv.MultivariateSV().sized(2)
    assert methods(panel) == ["eis", "variational", "particle", "qml"]
    for method in "eis", "particle", "qml":
        assert type(choose_engine(panel, method, {})) is not type(choose_engine(SV(), method, {}))
    for model, method in (panel, "prior"), (SV(), "variational"):
        with pytest.raises(jaxsv.InputError, match="unknown method"):
            choose_engine(model, method, {})


@pytest.mark.parametrize(
    "case",
    slow_except([case for case in CASES if is_likelihood(case, "quadrature")], "basic", "regimes"),
)
def test_quadrature_is_exact(case):
    (model, params, x), want = problem(case), truth(case)
    settings = x | {"nodes": 96}
    value = functional.loglik(model, params, Y, **settings)
    assert value == pytest.approx(want.loglik, abs=4 * want.error)
    smoothed, filtered = (
        f(model, params, Y, **settings) for f in (functional.smooth, functional.filter)
    )
    np.testing.assert_allclose(smoothed.smoothed.mean, want.volatility, rtol=3 * want.error)
    assert filtered.logliks.sum() == pytest.approx(float(value), abs=1e-4)
    assert filtered.filtered.mean[-1] == pytest.approx(float(smoothed.smoothed.mean[-1]), rel=1e-5)
    blind = functional.filter(model, params, np.append(Y[:-1], np.nan), **settings)
    np.testing.assert_allclose(
        np.array(blind.filtered)[:, -1], np.array(filtered.predicted)[:, -1], rtol=1e-3
    )
    if want.regimes is not None:
        np.testing.assert_allclose(smoothed.smoothed_regimes[:, -1], want.regimes, atol=0.01)
        np.testing.assert_allclose(
            filtered.filtered_regimes[-1], smoothed.smoothed_regimes[-1], atol=1e-6
        )


@pytest.mark.parametrize(
    ("case", "sampler"),
    [
        (case, sampler)
        for case in CASES
        for sampler, options in SAMPLERS.items()
        if case in FEW.get(sampler, CASES)
        and sampler in ONLY.get(case, SAMPLERS)
        and is_likelihood(case, **options)
    ],
)
@pytest.mark.slow
def test_a_simulated_likelihood_is_unbiased(case, sampler):
    (model, params, x), want = problem(case), truth(case)
    keys, options = jax.random.split(jax.random.key(0), 400), x | SAMPLERS[sampler]
    runs = [functional.likelihood(model, params, Y, key=key, **options)[:2] for key in keys]
    values, errors = np.array(runs).T
    ratios = np.exp(values - want.loglik)
    assert stats.sem(ratios) < 0.02
    assert abs(ratios.mean() - 1) < 4 * np.hypot(stats.sem(ratios), want.error)
    assert 0.5 < np.sqrt(np.mean(errors**2)) / values.std() < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method"),
    [
        *((case, "quadrature") for case in ("mean terms", "same day", "random walk", "regimes")),
        ("noise and jumps", "laplace"),
        ("order", "laplace"),
        ("mean terms", "mcl"),
        ("factors", "eis"),
        ("long memory", "laplace"),
        ("feedback", "laplace"),
    ],
)
def test_gradients_match_finite_differences(case, method):
    model, params, x = problem(case)
    options = x | {"method": method} | {"quadrature": {"nodes": 64}}.get(method, {})
    f = jax.jit(jax.value_and_grad(lambda p: functional.loglik(model, p, Y, **options)))
    gradient = f(params)[1]
    for name, value in params.items():
        for at in np.ndindex(value.shape):
            step = np.zeros(value.shape)
            step[at] = 1e-5
            up, down = (f(params | {name: value + move})[0] for move in (step, -step))
            assert gradient[name][at] == pytest.approx(
                float(up - down) / 2e-5, rel=1e-4, abs=1e-4
            ), name


@pytest.mark.slow
def test_the_gradient_through_drawn_regimes_is_consistent():
    model, params, x = problem("regimes")
    exact, simulated = (
        jax.jit(jax.grad(lambda p, o=options: functional.loglik(model, p, Y, **x, **o)))(params)
        for options in ({"nodes": 64}, {"method": "eis", "draws": 20_000})
    )
    for name in params:
        np.testing.assert_allclose(simulated[name], exact[name], rtol=0.03, atol=0.03, err_msg=name)


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("factors", "eis"),
        pytest.param("order", "mcl", marks=pytest.mark.slow),
        pytest.param("regimes", "eis", marks=pytest.mark.slow),
    ],
)
def test_approximate_smoothers_are_close(case, method):
    (model, params, x), want = problem(case), truth(case)
    got = functional.smooth(model, params, Y, method=method, **x)
    np.testing.assert_allclose(got.smoothed.mean, want.volatility, rtol=0.1)
    if want.regimes is not None:
        np.testing.assert_allclose(got.smoothed_regimes[:, -1], want.regimes, atol=0.03)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("mean terms", {"method": "quadrature", "nodes": 96}),
        ("same day", {"method": "quadrature", "nodes": 96}),
        ("regimes", {"method": "quadrature", "nodes": 96}),
        ("factors", SAMPLERS["eis"]),
        ("regimes", SAMPLERS["bootstrap"]),
    ],
    ids=str,
)
@pytest.mark.slow
def test_drawn_paths_weighted_by_their_likelihood_follow_the_posterior(case, options):
    (model, params, x), want, options = problem(case), truth(case), dict(options)
    data, method = data_of(model, Y, x.get("x_mean"), x.get("x_vol")), options.pop("method")
    rows = []
    for key in jax.random.split(jax.random.key(0), 300):
        engine, arguments = problem_of(model, params, data, method, key, options)
        h, regime = jax.tree.map(np.asarray, engine.drawn(*arguments))
        features = np.exp(h / 2) if regime is None else np.column_stack([np.exp(h / 2), regime])
        weight = np.exp(float(engine.likelihood(*arguments).value) - want.loglik)
        rows.append(weight * features.mean(0))
    expected = want.volatility if want.regimes is None else np.append(want.volatility, want.regimes)
    errors = np.hypot(stats.sem(rows), want.error * expected)
    assert (errors < 0.04 * np.maximum(expected, 1)).all()
    np.testing.assert_array_less(np.abs(np.mean(rows, 0) - expected), 4 * errors)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a few draws dominate")
@pytest.mark.parametrize(("method", "most_sd"), [("eis", 0.08), ("mcl", 0.35), ("particle", 0.05)])
def test_the_defaults_are_precise_on_a_thousand_returns(method, most_sd):
    """The Laplace approximation is 0.25 too low here, so weights that correct nothing fail."""
    model, y = MODELS["basic"], sp500("2007-01-01", 1000)
    params = params_for(model, phi=0.98, sigma=0.2)
    values = [jaxsv.loglik(model, params, y, method=method, key=key) for key in range(20)]
    assert np.std(values, ddof=1) < most_sd
    # The log of an unbiased estimate is too low by about half its variance.
    expected = jaxsv.loglik(model, params, y) - np.var(values, ddof=1) / 2
    assert np.mean(values) == pytest.approx(expected, abs=4 * stats.sem(values))
