"""An input past a limit is refused before any allocation, and a misspelt name is corrected."""

import inspect
import tracemalloc

import numpy as np
import pytest

import jaxsv
from jaxsv import functional
from jaxsv.core.errors import check_share
from jaxsv.results.storage import archive
from tests.support.saving import FILES, stored

SV = jaxsv.SV()
PARAMS = {"const": 0.0, "mu": 0.0, "phi": 0.9, "sigma": 0.3}
Y = np.random.default_rng(0).normal(size=2000)


def vast(*shape):
    """An array that takes no memory until it is copied."""
    return np.broadcast_to(1.0, shape)


def loglik(y=Y, **options):
    return jaxsv.loglik(SV, PARAMS, y, **options)


PAST = {
    "returns": (lambda: jaxsv.fit(SV, vast(10**7 + 1)), "limit of 10,000,000 rows"),
    "a lazy sequence": (lambda: loglik(range(10**7 + 1)), "limit of 10,000,000 rows"),
    "the pure layer": (lambda: functional.loglik(SV, PARAMS, vast(10**7 + 1)), "10,000,000 rows"),
    "a table as a series": (lambda: loglik(vast(10**6, 100)), "expected one series"),
    "regressors": (lambda: loglik(x_mean=vast(10**5, 501)), "limit of 500"),
    "their rows": (lambda: loglik(x_vol=vast(10**7 + 1)), "x_vol is over the limit"),
    "their numbers": (lambda: loglik(x_vol=vast(10**7, 101)), "limit of 1,000,000,000"),
    "pure regressors": (lambda: functional.fit(SV, Y, x_vol=vast(10**7 + 1)), "x_vol is over"),
    "simulated days": (lambda: jaxsv.simulate(SV, PARAMS, 10**7 + 1), "to 10,000,000,"),
    "pure days": (lambda: functional.simulate(SV, PARAMS, 10**7 + 1, key=0), "to 10,000,000,"),
    "nodes": (lambda: loglik(method="quadrature", nodes=4097), "to 4,096,"),
    "particles": (lambda: loglik(method="particle", particles=10**6 + 1), "to 1,000,000,"),
    "pmmh": (lambda: jaxsv.sample(SV, Y, method="pmmh", particles=10**6 + 1), "to 1,000,000,"),
    "paths": (lambda: loglik(method="eis", draws=10**6 + 1), "to 1,000,000,"),
    "paths by days": (lambda: jaxsv.fit(SV, Y, method="eis", draws=10**6), "1,000,000,000 numbers"),
    "simulations": (lambda: jaxsv.fit(SV, Y, method="indirect", simulations=10**6), "to 100,000,"),
    "draws": (lambda: jaxsv.sample(SV, Y, draws=10**8 + 1), "to 100,000,000,"),
    "chains": (lambda: jaxsv.sample(SV, Y, chains=1025), "to 1,024,"),
    "draws by chains": (lambda: jaxsv.sample(SV, Y, draws=10**8), "1,000,000,000 numbers"),
    "kept paths": (lambda: jaxsv.sample(SV, Y, draws=10**6, paths=True), "drop paths="),
    "prior series": (lambda: jaxsv.prior_predictive(SV, Y, draws=10**6), "1,000,000,000 numbers"),
    "replicates": (lambda: stored("posterior").predictive(10**7), "1,000,000,000 numbers"),
    "evidence": (lambda: stored("posterior").marginal_likelihood(10**7 + 1), "to 10,000,000,"),
    "horizon": (lambda: stored("fit").forecast(20_001), "to 20,000,"),
    "forecast paths": (lambda: stored("fit").forecast_paths(1000, 10**5 + 1), "to 100,000,"),
    "parameter draws": (lambda: stored("fit").residuals(draws=10_001), "to 10,000,"),
    "new returns": (lambda: stored("fit").update(vast(10**7 + 1)), "10,000,000"),
    "bootstrap": (lambda: jaxsv.compare([SV], Y, bootstrap=10**5 + 1), "to 100,000,"),
}


@pytest.mark.parametrize("name", PAST)
def test_past_a_limit_nothing_large_is_allocated(name):
    call, message = PAST[name]
    tracemalloc.start()
    try:
        with pytest.raises(jaxsv.InputError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("family", "option", "limit", "parameter"),
    [
        (jaxsv.SV, "order", 8, "phi"),
        (jaxsv.SV, "ar", 30, "ar"),
        (jaxsv.SV, "factors", 5, "sigma"),
        (jaxsv.SwitchingSV, "regimes", 8, "mu"),
        (jaxsv.GARCH, "p", 30, "alpha"),
        (jaxsv.GARCH, "q", 10, "beta"),
    ],
)
def test_a_limit_itself_is_allowed(family, option, limit, parameter):
    assert family(**{option: limit}).parameters[parameter].shape == (limit,)
    with pytest.raises(jaxsv.InputError, match=f"{option} .* to {limit}, not {limit + 1}"):
        family(**{option: limit + 1})


@pytest.mark.parametrize("count", [0, -1, 2.0, True, "2", None])
def test_a_count_is_a_whole_number(count):
    with pytest.raises(jaxsv.InputError, match="order must be a whole number from 1 to 8"):
        jaxsv.SV(order=count)


@pytest.mark.parametrize("zero", [False, True])
@pytest.mark.parametrize("one", [False, True])
def test_a_share_is_a_number_with_the_allowed_ends(zero, one):
    allowed = [0.5, np.float32(0.5)] + [0] * zero + [1.0] * one
    refused = [-0.1, 1.1, np.nan, True, "0.5", None] + [0] * (not zero) + [1.0] * (not one)
    for value in allowed:
        check_share("share", value, zero=zero, one=one)
    for value in refused:
        with pytest.raises(jaxsv.InputError, match="share must be a number"):
            check_share("share", value, zero=zero, one=one)


def test_the_size_of_a_saved_result(tmp_path, monkeypatch):
    post = stored("posterior")
    monkeypatch.setattr(archive, "LARGEST", 100_000)
    for call in (lambda: post.save(tmp_path / "a"), lambda: jaxsv.load(FILES["posterior"])):
        with pytest.raises(jaxsv.InputError, match="over the limit of 100,000"):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: jaxsv.read_returns("prices.csv", colum="Close"), "column"),
        (lambda: jaxsv.read_returns("prices.csv", kind="price"), "prices"),
        (lambda: jaxsv.datasets.load(nam="eurusd"), "name"),
        (lambda: jaxsv.datasets.load("eurus"), "eurusd"),
        (lambda: jaxsv.load(FILES["fit"], modle=SV), "model"),
        (lambda: jaxsv.SV(levrage=True), "leverage"),
        (lambda: jaxsv.GARCH(kind="egarh"), "egarch"),
        (lambda: jaxsv.fit(SV, Y, methd="eis"), "method"),
        (lambda: jaxsv.fit(SV, Y, method="laplase"), "laplace"),
        (lambda: jaxsv.fit(SV, Y, method="eis", draw=8), "draws"),
        (lambda: jaxsv.fit(SV, Y, fixed={"sigam": 1}), "sigma"),
        (lambda: jaxsv.sample(SV, Y, chain=2), "chains"),
        (lambda: jaxsv.sample(SV, Y, method="nut"), "nuts"),
        (lambda: jaxsv.sample(SV, Y, prior="ksc"), "priors"),
        (lambda: jaxsv.compare([SV], Y, criteria="aic"), "criterion"),
        (lambda: jaxsv.backtest(SV, Y, windw=100), "window"),
        (lambda: jaxsv.simulate(SV, PARAMS, 5, keys=1), "key"),
        (lambda: functional.loglik(SV, PARAMS, Y, xmean=Y), "x_mean"),
        (lambda: functional.loglik(SV, PARAMS | {"ph": 0.5}, Y), "phi"),
        (lambda: stored("fit").volatility(levl=0.9), "level"),
        (lambda: stored("fit").forecast(path=500), "paths"),
        (lambda: stored("fit").diagnostics(lag=5), "lags"),
        (lambda: stored("posterior").volatility("smooth"), "smoothed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unknown_name_gets_the_nearest(call, nearest):
    with pytest.raises(jaxsv.InputError, match=f"did you mean '{nearest}'"):
        call()


def test_every_public_function_checks_its_keywords():
    verbs = [getattr(module, name) for module in (jaxsv, jaxsv.datasets) for name in module.__all__]
    for kind in (jaxsv.Fit, jaxsv.Posterior):
        verbs += [getattr(kind, name) for name in dir(kind) if not name.startswith("_")]
    checked = jaxsv.fit.__code__
    bare = [
        verb.__qualname__
        for verb in filter(inspect.isfunction, verbs)
        if verb.__code__ is not checked and inspect.signature(verb).parameters
    ]
    assert not bare


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda y: jaxsv.fit(jaxsv.SV(), y, method="nuts"), "pass it to jaxsv.sample"),
        (lambda y: jaxsv.sample(jaxsv.SV(), y, method="eis"), "pass it to jaxsv.fit"),
        (lambda y: jaxsv.loglik(jaxsv.SV(), {}, y, method="gmm"), "matches moments"),
        (lambda y: jaxsv.fit(jaxsv.SV(), np.stack([y, y], 1)), "use fit_many"),
    ],
)
def test_a_call_of_the_wrong_verb_names_the_right_one(call, advice):
    with pytest.raises(jaxsv.InputError, match=advice):
        call(np.sin(np.arange(50.0)))
