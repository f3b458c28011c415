"""Intervals, Wald tests and derived quantities, against closed forms and restricted fits."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxsv
from jaxsv import FitWarning, InputError, NumericalError
from tests.support import plain_garch
from tests.support.cases import MODELS, sp500
from tests.support.plain_series import MODELS as PLAIN
from tests.support.plain_series import TRUTH, series, simulated
from tests.support.saving import stored

FALL, Z = stats.chi2.ppf(0.95, 1) / 2, stats.norm.ppf(0.975)


@functools.cache
def fitted(name):
    return jaxsv.fit(PLAIN[name], series(name))


ONE_SIDED = {"const": 0.0, "omega": 0.05, "alpha": [0.1], "gamma": [-0.1], "beta": [0.9]}


def test_wald_intervals_are_symmetric_on_each_parameters_own_scale():
    fit = fitted("leverage")
    found, p, errors, sides = fit.conf_int(), fit.params, fit.std_errors, np.array([-Z, Z])
    assert found.index.equals(fit.summary().table.index) and list(found) == ["lower", "upper"]
    np.testing.assert_allclose(found.loc["mu"], p["mu"] + sides * errors["mu"])
    log = np.log(p["sigma"]) + sides * errors["sigma"] / p["sigma"]
    np.testing.assert_allclose(found.loc["sigma"], np.exp(log))
    fisher = np.arctanh(p["rho"]) + sides * errors["rho"] / (1 - p["rho"] ** 2)
    np.testing.assert_allclose(found.loc["rho"], np.tanh(fisher))
    assert list(fit.conf_int(0.5, names=["phi", "mu"]).index) == ["mu", "phi"]


def test_wald_intervals_stay_in_range_however_large_the_errors():
    fit = fitted("gjr")
    wide = dataclasses.replace(fit, std_errors={n: 3 * x for n, x in fit.std_errors.items()})
    lower, upper = wide.conf_int().T.to_numpy()
    lower = dict(zip(fit.cov_params.index, lower, strict=True))
    assert lower["alpha[0]"] == 0 and lower["omega"] > 0 and lower["nu"] > 2 and upper[1] < 1
    assert stored("fit").conf_int().loc["phi"].between(-1, 1, "neither").all()


def test_only_regular_tests_of_zero_are_reported():
    table = fitted("gjr").summary().table
    assert list(table["z"].dropna().index) == ["const", "ar[0]", "gamma[0]"]
    table = fitted("leverage").summary().table.dropna()
    assert list(table.index) == ["const", "phi", "rho"]
    np.testing.assert_allclose(table["z"], table["estimate"] / table["std. error"])
    np.testing.assert_allclose(table["pvalue"], 2 * stats.norm.sf(table["z"].abs()))
    assert "<0.0001" in repr(fitted("leverage").summary())


def test_a_fit_at_each_end_of_a_profile_interval_is_1_92_lower():
    fit = fitted("leverage")
    for name, ends in fit.conf_int(method="profile", names=["phi", "rho"]).iterrows():
        assert ends["lower"] < fit.params[name] < ends["upper"]
        for end in ends:
            held = jaxsv.fit(fit.model, fit.returns, fixed={name: end})
            assert fit.loglik - held.loglik == pytest.approx(FALL, abs=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsv.FitWarning")
def test_profiles_start_from_a_bound_and_end_at_one():
    y = sp500("2005", 1500)
    fit = jaxsv.fit(jaxsv.GARCH(kind="gjr"), y)
    assert fit.at_bound == ("alpha",) and fit.conf_int().loc["alpha[0]"].isna().all()
    lower, upper = fit.conf_int(method="profile", names="alpha").iloc[0]
    held = jaxsv.fit(fit.model, y, fixed={"alpha": [upper]})
    assert lower == 0 and fit.loglik - held.loglik == pytest.approx(FALL, abs=0.005)
    assert fit.derived().table["std. error"].gt(0).all()
    with pytest.raises(InputError, match=r"alpha\[0\] has no standard error"):
        fit.wald_test(lambda p: p["alpha"] - 0.1)
    fit = jaxsv.fit(
        fit.model, jaxsv.simulate(fit.model, ONE_SIDED, 1500).returns, fixed={"alpha": [0.1]}
    )
    lower, _ = fit.conf_int(method="profile", names="gamma").iloc[0]
    assert lower == pytest.approx(-0.1, abs=1e-3)  # where alpha + gamma is 0
    fit = jaxsv.fit(MODELS["t"], jaxsv.datasets.load("eurusd")["2007":][:250])
    lower, upper = fit.conf_int(method="profile", names="nu").iloc[0]
    held = jaxsv.fit(fit.model, fit.returns, fixed={"nu": lower})
    assert upper == np.inf and fit.loglik - held.loglik == pytest.approx(FALL, abs=0.005)


@pytest.mark.slow
def test_the_profile_of_one_element_of_a_vector_is_that_of_a_plain_likelihood():
    y, model = series("gjr")[:300], jaxsv.GARCH(ar=2, mean="zero")
    fit = jaxsv.fit(model, y, fixed={"omega": 0.1, "alpha": [0.1], "beta": [0.8]})
    found = fit.conf_int(0.9, "profile")

    def deviance(second, first):
        u = y - first * y.shift(1, fill_value=0) - second * y.shift(2, fill_value=0)
        return -2 * plain_garch.run(model, fit.params, u.to_numpy(), np.zeros(len(y)))[0]

    for end in found.loc["ar[0]"]:
        least = optimize.minimize_scalar(deviance, (-0.1, 0.1), args=(end,), tol=1e-4).fun
        assert least + 2 * fit.loglik == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.01)
    assert list(found.loc["omega"]) == [0.1, 0.1]


def test_a_profile_is_measured_from_the_higher_maximum_that_it_finds():
    fit = fitted("leverage")
    params = fit.params | {"const": fit.params["const"] - 1.5 * fit.std_errors["const"]}
    loglik = jaxsv.loglik(fit.model, params, fit.returns)
    short = dataclasses.replace(fit, params=params, loglik=loglik)
    with pytest.warns(FitWarning, match="local maximum"):
        found = short.conf_int(method="profile", names="const")
    np.testing.assert_allclose(found, fit.conf_int(method="profile", names="const"), atol=2e-4)


def test_wald_statistics_are_the_quadratic_forms():
    fit = fitted("leverage")
    gaps = np.array([fit.params["phi"] - 0.9, fit.params["rho"] + 0.5])
    want = gaps @ np.linalg.solve(fit.cov_params.loc[["phi", "rho"], ["phi", "rho"]], gaps)
    found = fit.wald_test({"phi": 0.9, "rho": -0.5})
    assert (found.statistic, found.df) == (pytest.approx(want), 2)
    assert found.pvalue == pytest.approx(stats.chi2.sf(want, 2))
    slopes = np.array([0, 0, 0, fit.params["rho"], fit.params["sigma"]])
    want = (slopes[3] * slopes[4] + 0.2) ** 2 / (slopes @ fit.cov_params @ slopes)
    assert fit.wald_test(lambda p: p["sigma"] * p["rho"] + 0.2).statistic == pytest.approx(want)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsv.FitWarning")
def test_the_wald_test_holds_its_size_and_rejects_a_wrong_value():
    truth, count = TRUTH["leverage"], 300
    fits = [jaxsv.fit(PLAIN["leverage"], y) for y in simulated("leverage", count)[0].T]
    nulls = {name: truth[name] for name in ("const", "rho")}
    sizes = [np.mean([f.wald_test(x).pvalue < 0.05 for f in fits]) for x in (nulls, {"rho": 0})]
    lower, upper = np.moveaxis([fit.conf_int().to_numpy() for fit in fits], 2, 0)
    values = np.array(list(truth.values()))
    misses = ((values < lower) | (values > upper)).mean(0)
    least, most = np.array(stats.binom.interval(0.999, count, 0.05)) / count
    assert least <= min(sizes[0], *misses) and max(sizes[0], *misses) <= most and sizes[1] > 0.99


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ({"sigma": 0}, "not inside that parameter's range"),
        ({"rh": 0}, "did you mean 'rho'"),
        ({"rho": [0, 0]}, "must be a number"),
        ({}, "finite numbers"),
        ("rho = 0", "must be a dict"),
        (lambda p: [p["rho"], 2 * p["rho"]], "follows from the others"),
        (lambda p: 1.0, "follows from the others"),
    ],
)
def test_restrictions_that_cannot_be_tested(restrictions, message):
    with pytest.raises(InputError, match=message):
        fitted("leverage").wald_test(restrictions)


def test_a_failed_fit_and_a_quasi_likelihood_are_refused():
    failed = dataclasses.replace(fitted("leverage"), converged=False)
    for use in (failed.conf_int, failed.derived, lambda: failed.wald_test({"rho": 0})):
        with pytest.raises(NumericalError, match="did not converge"):
            use()
    with pytest.raises(InputError, match="true likelihood"):
        dataclasses.replace(fitted("leverage"), quasi=True).conf_int(method="profile")


def test_derived_quantities_of_sv_have_their_analytical_errors():
    fit = fitted("leverage")
    _, mu, phi, sigma, _ = fit.params.values()
    variance, life = sigma**2 / (1 - phi**2), np.log(0.5) / np.log(phi)
    values = np.array([np.exp(mu / 2), life, np.exp(mu / 2 + variance / 4)])
    slopes_of_logs = [
        [0, 0.5, 0, 0, 0],
        [0, 0, -1 / (phi * np.log(phi)), 0, 0],
        [0, 0.5, variance * phi / (1 - phi**2) / 2, variance / sigma / 2, 0],
    ]
    errors = np.sqrt(
        np.diag(slopes_of_logs @ fit.cov_params.to_numpy() @ np.array(slopes_of_logs).T)
    )
    want = np.column_stack([errors**0, errors, np.exp(-Z * errors), np.exp(Z * errors)])
    np.testing.assert_allclose(fit.derived().table, values[:, None] * want, rtol=1e-5)


def test_derived_quantities_of_garch_and_of_the_user():
    fit = fitted("gjr")

    def persistence(p):
        return p["alpha"][0] + p["gamma"][0] / 2 + p["beta"][0]

    own = {
        "persistence": persistence,
        "half_life": lambda p: np.log(0.5) / np.log(persistence(p)),
        "unconditional_volatility": lambda p: (p["omega"] / (1 - persistence(p))) ** 0.5,
    }
    found, want = (fit.derived(x).table.iloc[:, :2] for x in (None, own))
    pd.testing.assert_frame_equal(found, want, rtol=1e-4)
    with pytest.raises(InputError, match="functions must be a dict"):
        fit.derived(persistence)


@pytest.mark.slow
def test_the_half_life_of_a_wishart_autoregression_is_that_of_its_variances():
    model = jaxsv.WishartSV(kind="autoregressive", of="realised")
    truth = {"phi": [0.9, 0.8], "shock_covariance": [[0.02, 0.01], [0.01, 0.03]], "nu": 6.0}
    matrices = np.asarray(jaxsv.simulate(model, truth, 400).covariance)
    fit = jaxsv.fit(model, matrices)
    # A variance is a sum of squared Gaussian AR(1)s, so its autocorrelations are phi^(2 k).
    lives = fit.derived().table["estimate"]
    np.testing.assert_allclose(fit.params["phi"] ** (2 * lives.to_numpy()), 0.5)


def test_a_posterior_gives_the_quantiles_of_its_draws():
    post = stored("posterior")
    phi, shares = post.draws["phi"].ravel(), [0.5, 0.05, 0.95]
    np.testing.assert_allclose(post.conf_int(0.9).loc["phi"], np.quantile(phi, shares[1:]))
    assert post.conf_int().index.equals(post.summary().table.index)
    want = np.quantile(np.log(0.5) / np.log(np.abs(phi)), shares)
    np.testing.assert_allclose(post.derived(level=0.9).table.loc["half_life"], want, rtol=0.03)


@pytest.mark.slow
def test_several_series():
    rates = pd.concat(map(jaxsv.datasets.load, ["eurusd", "eurgbp"]), axis=1)["2008":"2011"]
    fit = jaxsv.fit(jaxsv.MultivariateGARCH(kind="ccc"), rates)
    name, r = "correlation[eurgbp, eurusd]", fit.params["correlation"][1, 0]
    error = fit.std_errors["correlation"][1, 0]
    assert fit.wald_test(lambda p: p["correlation"][0, 1]).statistic == pytest.approx(
        (r / error) ** 2
    )
    logits = special.logit((1 + r) / 2) + np.array([-2, 2]) * Z * error / (1 - r**2)
    np.testing.assert_allclose(fit.conf_int().loc[name], 2 * special.expit(logits) - 1)
    for end in fit.conf_int(method="profile", names=name).iloc[0]:
        held = jaxsv.fit(fit.model, rates, fixed={"correlation": [[1, end], [end, 1]]})
        assert fit.loglik - held.loglik == pytest.approx(FALL, abs=0.005)
    found = fit.derived().table["estimate"].filter(like="persistence")
    np.testing.assert_allclose(found, fit.params["alpha"] + fit.params["beta"])
