"""A loaded result is the one that was saved, and does all that it did."""

import dataclasses
import datetime
import json
import zipfile

import dateutil.tz
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import logistic
from matplotlib import pyplot
from scipy import stats

import jaxsv
from jaxsv import custom
from jaxsv.cli import main
from jaxsv.mcmc.priors import layers_of
from jaxsv.results.bayes.path_summary import PathSummary
from tests.support.saving import FILES, assert_same, garch_posterior, stored

pytestmark = pytest.mark.filterwarnings("ignore::jaxsv.FitWarning")

DAYS = 120
# A fit has the same fields in both formats.
LATEST = FILES | {"posterior": FILES["posterior"].with_name("posterior-2.jaxsv")}
NEW = pd.Series([0.5, -1.0], pd.bdate_range("2020-06-17", periods=2))
SHOWN = [repr, lambda r: repr(r.summary()), lambda r: r.summary().to_latex(), lambda r: r.to_dict()]


@pytest.fixture
def y():
    return stored("fit").returns


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.jaxsv"


@pytest.fixture
def round_trip(path):
    """Save and load, then compare every field and the outcome of each use."""

    def run(result, *uses, **again):
        result.save(path)
        loaded = jaxsv.load(path, **again)
        assert_same(loaded, result)
        for use in (*SHOWN, *uses):
            assert_same(use(loaded), use(result))
        pyplot.close("all")
        return loaded

    return run


def lines(figure):
    return [line.get_ydata() for ax in figure.axes for line in ax.lines]


def test_a_fit_of_format_1_is_read():
    fit = stored("fit")
    assert (fit.model, fit.method, fit.converged, fit.nobs) == (jaxsv.SV(), "quadrature", True, 119)
    assert (fit.params["sigma"], fit.loglik) == (0.7396667533459806, -190.98304330145913)
    assert fit.cov_params.loc["phi", "phi"] == pytest.approx(0.481136**2, rel=1e-5)
    assert fit.returns.index.equals(pd.bdate_range("2020", periods=DAYS))
    assert jaxsv.loglik(fit.model, fit.params, fit.returns) == pytest.approx(fit.loglik, abs=1e-6)


def test_a_posterior_of_format_1_is_read():
    post = stored("posterior")
    assert post.draws["phi"].shape == (2, 400)
    assert post.draws["phi"].mean() == pytest.approx(0.860402283)
    assert list(post.volatility().sum()) == pytest.approx([147.381763, 109.303591, 193.038732])
    assert post.priors["mu"] == "norm(scale=3)"
    assert list(jax.random.key_data(post.key)) == [0, 7]


def test_a_posterior_of_format_2_is_read():
    post = jaxsv.load(LATEST["posterior"])
    assert post.draws["phi"].shape == (2, 200) and post.returns.equals(stored("fit").returns)
    assert post.draws["phi"].mean() == pytest.approx(0.433159821)
    assert post._saved_tuning["computed"].shape[1] == len(post.draws) + 1


@pytest.mark.parametrize("kind", FILES)
def test_saving_again_writes_the_fields_of_the_latest_format(kind, path):
    def fields(file):
        with zipfile.ZipFile(file) as zipped:
            return list(json.loads(zipped.read("jaxsv.json"))["fields"])

    stored(kind).save(path)
    assert fields(path) == fields(LATEST[kind])


def test_a_fit_takes_no_priors():
    with pytest.raises(jaxsv.InputError, match="it is a fit, which has no priors"):
        jaxsv.load(FILES["fit"], priors="ksc")


def test_an_sv_fit(round_trip):
    round_trip(stored("fit"), lambda r: r.volatility(), lambda r: lines(r.plot()))


@pytest.mark.slow
def test_a_garch_fit_with_regressors(round_trip, y):
    x = pd.DataFrame({"Monday": y.index.day_of_week == 0, 7: np.arange(DAYS) % 3}, y.index)
    future = np.ones((2, 2))
    fit = jaxsv.fit(jaxsv.GARCH(), y, x_mean=x, key=jax.random.PRNGKey(3), covariance="sandwich")
    uses = [
        lambda r: r.volatility("predicted"),
        lambda r: repr(r.diagnostics()),
        lambda r: r.forecast(2, x_mean=future, paths=1000),
        lambda r: r.update(NEW, x_mean=future).volatility(),
        lambda r: jaxsv.compare([r, fit]).table,
    ]
    round_trip(fit, *uses)
    assert round_trip(fit.update(NEW, x_mean=future), uses[0]).estimated_rows == DAYS


@pytest.mark.slow
def test_a_switching_fit(round_trip, y):
    model, transition = jaxsv.SwitchingSV(), [[0.9, 0.1], [0.2, 0.8]]
    fixed = {"const": 0, "mu": [-1, 1], "phi": 0.5, "sigma": 0.5, "transition": transition}
    fit = jaxsv.fit(model, y, fixed=fixed)
    round_trip(fit, lambda r: r.regimes())


@pytest.mark.slow
def test_a_moment_estimator(round_trip, y):
    fit = jaxsv.fit(jaxsv.SV(mean="zero"), y, method="gmm")
    assert round_trip(fit).j_test.df > 0


@pytest.mark.parametrize(
    "fields",
    [
        {"method": "eis", "options": {"draws": 32}, "_log_weights": np.linspace(-1, 1, 32)},
        {"method": "indirect", "options": {"auxiliary": jaxsv.GARCH(kind="gjr", errors="t")}},
        {"converged": False, "loglik": -np.inf, "loglik_error": np.nan, "notes": ("lost",)},
        {"key": np.int64(2**62)},
        {"key": jax.random.key(1, impl="rbg")},
    ],
    ids=["weights", "a model as an option", "a failure", "a large key", "another generator"],
)
def test_what_other_fits_hold(fields, round_trip):
    round_trip(dataclasses.replace(stored("fit"), **fields))


HOURS = pd.date_range("2024-03-29", periods=DAYS, freq="h", name="time")
INDEXES = {
    "positions": pd.RangeIndex(DAYS),
    "a range": pd.RangeIndex(5, 5 + 2 * DAYS, 2, name="row"),
    "integers": pd.Index(np.arange(DAYS) ** 2),
    "floats": pd.Index(np.arange(DAYS) / 252),
    "text": pd.Index([f"día {i}" for i in range(DAYS)]),
    "mixed": pd.Index([("a", 1), None, 2.5, *range(DAYS - 3)], tupleize_cols=False),
    "nanoseconds": (HOURS.as_unit("ns") + pd.Timedelta(1, "ns")),
    "a change of clocks": HOURS.tz_localize("UTC").tz_convert("Europe/Berlin"),
    "UTC": HOURS.tz_localize("UTC"),
    "an offset": HOURS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "months": pd.period_range("2000-01", periods=DAYS, freq="M"),
    "dates": pd.Index(pd.date_range("2020", periods=DAYS).date),
    "clocks": pd.Index(HOURS.time),
    "durations": pd.to_timedelta(np.arange(DAYS) ** 2, "s"),
    "intervals": pd.interval_range(0, DAYS, name="bin"),
    "levels": pd.MultiIndex.from_product([["a", "b"], HOURS[: DAYS // 2]], names=["x", None]),
}


def on(index, name="y"):
    fit = stored("fit")
    return dataclasses.replace(fit, returns=fit.returns.set_axis(index).rename(name))


@pytest.mark.parametrize("kind", INDEXES)
def test_kinds_of_index(kind, round_trip):
    round_trip(on(INDEXES[kind], ("Close", 1)))


def test_a_time_zone_without_a_name_becomes_utc(path):
    times = HOURS.tz_localize("UTC")
    on(times.tz_convert(dateutil.tz.tzstr("CET-1CEST,M3.5.0,M10.5.0/3"))).save(path)
    pd.testing.assert_index_equal(jaxsv.load(path).returns.index, times)


def test_a_label_that_the_format_lacks_is_refused(path):
    with pytest.raises(jaxsv.InputError, match="cannot store 1j, of the type complex"):
        on(HOURS, 1j).save(path)
    assert not path.exists()


class Logistic(custom.ErrorLaw):
    def log_density(self, params, e):
        return logistic.logpdf(e, scale=3**0.5 / jnp.pi)


class Own(custom.ScalarStateModel):
    parameters = {"mu": custom.LogVariance()}
    memory: float = 0.5

    def first_law(self, params, regime):
        return params["mu"], 0.6

    def move(self, params, x, regime, day):
        return params["mu"] + self.memory * (x - params["mu"]), 0.5

    def log_observation(self, params, h, day):
        return jax.scipy.stats.norm.logpdf(day.y, 0, jnp.exp(h / 2))

    def draw_observation(self, params, h, day, z, errors):
        return jnp.exp(h / 2) * z


def test_a_users_model_is_passed_again(round_trip, path, y):
    fit = jaxsv.fit(Own(), y, fixed={"mu": 0.2})
    round_trip(fit, model=Own())
    with pytest.raises(jaxsv.InputError, match=r"Own\(\) holds code of your own; pass it again"):
        jaxsv.load(path)
    with pytest.raises(jaxsv.InputError, match=r"result of Own\(\), not of Own\(memory=0.9\)"):
        jaxsv.load(path, Own(memory=0.9))


def test_so_is_a_model_with_a_users_errors(round_trip, path):
    fit = dataclasses.replace(stored("fit"), model=jaxsv.SV(errors=Logistic()))
    round_trip(fit, model=jaxsv.SV(errors=Logistic()))
    with pytest.raises(jaxsv.InputError, match=r"not of SV\(\)"):
        jaxsv.load(path, jaxsv.SV())
    with pytest.raises(jaxsv.InputError, match=r"result of SV\(\), not of SV\(errors='t'\)"):
        jaxsv.load(FILES["fit"], jaxsv.SV(errors="t"))


def test_a_posterior(round_trip, y):
    post = garch_posterior(y, paths=True, key=5)
    uses = [
        lambda r: r.volatility(level=0.8),
        lambda r: r.volatility("predicted"),
        lambda r: r.paths,
        lambda r: r.marginal_likelihood(100),
        lambda r: lines(r.plot_traces()),
        lambda r: r.update(NEW).volatility(),
    ]
    round_trip(post, *uses)
    round_trip(post.update(NEW), uses[0], uses[2])


def test_summaries_of_paths_with_regimes():
    rng, summary = np.random.default_rng(0), PathSummary(5, 2)
    summary.add(rng.normal(size=(30, 5)), rng.integers(2, size=(30, 5)))
    want = summary.mean(), summary.quantile(0.1), summary.regime_probabilities()
    found = PathSummary.from_arrays(summary.to_arrays())
    assert_same((found.mean(), found.quantile(0.1), found.regime_probabilities()), want)


def test_every_kind_of_scipy_prior_is_stored(round_trip):
    distributions = [stats.laplace(1, 2), stats.halfnorm(), stats.halfcauchy(), stats.lognorm(2)]
    distributions += [
        stats.expon(2),
        stats.invgamma(3),
        stats.uniform(-1, 2),
        stats.dirichlet([1, 2]),
    ]
    distributions += [stats.truncnorm(-1, 2), stats.truncnorm(0, np.inf), stats.norm([0, 1], 2)]
    priors = layers_of([{"mu": distribution} for distribution in distributions])
    round_trip(dataclasses.replace(stored("posterior"), _given_priors=priors))


def test_numpyro_priors_are_passed_again(path):
    from numpyro.distributions import Gumbel

    post, priors = stored("posterior"), ["ksc", {"mu": Gumbel(0.0, 3.0)}]
    given = layers_of(priors)
    words = post.priors | {"mu": str(given[1]["mu"])}
    dataclasses.replace(post, _given_priors=given, priors=words).save(path)
    assert_same(jaxsv.load(path).volatility(), post.volatility())
    with pytest.raises(jaxsv.InputError, match=r"pass them again, as load\(priors="):
        jaxsv.load(path).marginal_likelihood()
    with pytest.raises(jaxsv.InputError, match="its prior of mu was"):
        jaxsv.load(path, priors=["ksc", {"mu": Gumbel(0.0, 4.0)}])
    assert str(jaxsv.load(path, priors=priors)._given_priors[1]["mu"]) == words["mu"]


@pytest.mark.parametrize("kind", ["truncated", "transformed", "mixture", "general mixture"])
def test_the_parts_of_a_numpyro_prior_must_match_too(kind, path):
    from numpyro import distributions as d

    def priors(x):
        weights = d.Categorical(jnp.array([0.5, 0.5]))
        inner = d.TruncatedNormal(0.0, x, low=-9.0)
        made = {
            "truncated": inner,
            "transformed": d.TransformedDistribution(
                d.Normal(), d.transforms.AffineTransform(0, x)
            ),
            "mixture": d.MixtureSameFamily(weights, d.Normal(0.0, jnp.array([1.0, x]))),
            "general mixture": d.MixtureGeneral(weights, [d.Normal(), d.Cauchy(0.0, x)]),
        }
        return ["ksc", {"mu": made[kind]}]

    def save(words):
        post = stored("posterior")
        dataclasses.replace(post, _given_priors=given, priors=post.priors | {"mu": words}).save(
            path
        )

    given = layers_of(priors(3.0))
    save(str(given[1]["mu"]))
    jaxsv.load(path, priors=priors(3.0))
    with pytest.raises(jaxsv.InputError, match="its prior of mu was"):
        jaxsv.load(path, priors=priors(4.0))
    if kind == "truncated":
        save("NumPyro's LeftTruncatedDistribution(low=-9)")  # as release 0.1.0 describes it
        with pytest.warns(jaxsv.FitWarning, match="cannot be checked"):
            jaxsv.load(path, priors=priors(3.0))


@pytest.mark.parametrize(("command", "kind"), [("fit", "fit"), ("sample", "posterior")])
def test_the_commands_take_and_write_a_saved_result(command, kind, path, capsys):
    assert main([command, str(FILES[kind]), "--save", str(path)]) == 0
    assert repr(stored(kind).summary()) in capsys.readouterr().out
    assert_same(jaxsv.load(path), stored(kind))


def test_bad_priors_are_not_taken_for_a_damaged_file():
    with pytest.raises(jaxsv.InputError, match="priors") as caught:
        jaxsv.load(FILES["posterior"], priors=5)
    assert "damaged" not in str(caught.value)
