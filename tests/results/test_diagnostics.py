"""Residual tests against statsmodels and SciPy, and implied moments against NumPy's simulations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import jaxsv
from tests.support.plain_series import DATES, DAYS, MODELS, at_truth, posing, series, simulated

pytestmark = pytest.mark.filterwarnings("ignore:acorr_lm:FutureWarning")


def reference(x, scores, fitted):
    def ljung_box(x, fitted=0):
        return tuple(acorr_ljungbox(x, [10 + fitted], model_df=fitted).iloc[0])

    signs = np.column_stack([x < 0, x * (x < 0), x * (x >= 0)])[:-1]
    bias = (len(x) - 1) * sm.OLS(x[1:] ** 2, sm.add_constant(signs)).fit().rsquared
    return [
        ljung_box(x, fitted),
        ljung_box(x**2),
        ljung_box(np.log(x**2)),
        tuple(stats.jarque_bera(scores)),
        tuple(het_arch(x, nlags=10))[:2],
        (bias, stats.chi2.sf(bias, 3)),
    ]


def test_tests_of_raw_returns_agree_with_statsmodels():
    y = series("leverage")
    table, x = jaxsv.diagnostics(y).to_frame(), (y - y.mean()).to_numpy()
    np.testing.assert_allclose(table[["statistic", "pvalue"]], reference(x, x, 0), rtol=1e-7)
    assert table.loc["ARCH-LM", "verdict"] == "volatility clusters"


@pytest.mark.parametrize("name", ["leverage", "gjr"])
def test_a_fit_with_every_parameter_fixed_is_summarised_and_diagnosed(name):
    fit = at_truth(name)
    assert fit.nparams == 0 and set(fit.summary().to_frame()["remark"]) == {"fixed"}
    table, residuals = fit.diagnostics().table, fit.residuals()
    want = reference(*residuals[["standardised", "normal_score"]].to_numpy().T, 0)
    np.testing.assert_allclose(table[["statistic", "pvalue"]], want, rtol=1e-7)
    assert table["pvalue"].min() > 1e-3


def test_the_wrong_model_is_found_out():
    verdicts = at_truth("leverage", series("gjr")).diagnostics(significance=1e-3).table["verdict"]
    assert verdicts["Ljung-Box, levels"] == "autocorrelated"


@pytest.mark.parametrize("name", MODELS)
def test_implied_moments_agree_with_a_plain_simulation(name):
    found = at_truth(name).implied_moments(lags=5, days=400_000)
    y, h = simulated(name, 1000)
    x, v = y - y.mean(), np.exp(h)

    def check(row, statistic):
        """The standard error comes from 20 groups of series."""
        groups = [statistic(x[:, i::20], v[:, i::20]) for i in range(20)]
        assert abs(row["implied"] - statistic(x, v)) < 4.5 * np.hypot(
            stats.sem(groups), row["error"]
        )

    def correlation(now, before, lag):
        return np.corrcoef(now[lag:].ravel(), before[:-lag].ravel())[0, 1]

    check(found.table.loc["mean"], lambda x, v: x.mean() + y.mean())
    check(found.table.loc["variance"], lambda x, v: x.var())
    check(found.table.loc["skewness"], lambda x, v: stats.skew(x, None))
    check(found.table.loc["kurtosis"], lambda x, v: stats.kurtosis(x, None) + 3)
    check(found.table.loc["variance_cv"], lambda x, v: v.std() / v.mean())
    pairs = {
        "returns": lambda x, v: (x, x),
        "absolute": lambda x, v: [np.abs(x)] * 2,
        "squares": lambda x, v: [x**2] * 2,
        "log_squares": lambda x, v: [np.log(x**2)] * 2,
        "cross": lambda x, v: (x**2, x),
        "variance": lambda x, v: (v, v),
    }
    for title, pair in pairs.items():
        for lag in (1, 5):
            row = found.correlations.loc[title, lag]
            check(row, lambda x, v, pair=pair, lag=lag: correlation(*pair(x, v), lag))

    own = series(name) - series(name).mean()
    assert found.table.loc["kurtosis", "sample"] == pytest.approx(stats.kurtosis(own) + 3)
    np.testing.assert_allclose(
        found.correlations.loc["squares", "sample"], sm.tsa.acf(own**2, nlags=5)[1:]
    )
    if persistence := {"leverage": 0.9, "gjr": 0.89}.get(name):
        life = found.table.loc["half_life", "implied"]
        assert life == pytest.approx(np.log(0.5) / np.log(persistence))
    if name == "leverage":
        assert set(found.summary().table["method"]) == {"closed form"}


def test_the_moments_of_garch_are_the_textbook_ones():
    a, b = 0.1, 0.85
    fit = posing(jaxsv.GARCH(mean="zero"), {"omega": 0.1, "alpha": [a], "beta": [b]})
    found, gap = fit.implied_moments(lags=5, days=100_000), 1 - (a + b) ** 2
    want = [0.1 / (1 - a - b), 3 * gap / (gap - 2 * a**2)]
    assert list(found.table.loc[["variance", "kurtosis"], "implied"]) == pytest.approx(want)
    squares = (a + a**2 * b / (gap + a**2)) * (a + b) ** np.arange(5)
    np.testing.assert_allclose(found.correlations.loc["squares", "implied"], squares, rtol=1e-6)


def test_implied_moments_hold_the_regressors_at_their_means():
    x = pd.DataFrame({"x": np.linspace(1, 3, DAYS)}, DATES[:DAYS])
    values = {"omega": 0.5, "alpha": [0.0], "beta_mean": [2.0], "beta_vol": [0.4]}
    fit = posing(jaxsv.GARCH(q=0, mean="zero"), values, x_mean=x, x_vol=x)
    table = fit.implied_moments(days=100_000).table
    assert table.loc["mean", "implied"] == pytest.approx(2.0 * 2)
    assert table.loc["variance", "implied"] == pytest.approx(0.5 * np.exp(0.4 * 2))


def test_the_moments_of_an_autoregression_allow_for_correlated_squares():
    """Choi's (2011) equations 3.15 and 3.18 do not, and give 3.467 and 1e-6."""
    values = {"ar": [0.5], "mu": 0.0, "phi": 0.95, "sigma": 0.15}
    fit = posing(jaxsv.SV(mean="zero", ar=1), values)
    table = fit.implied_moments(days=100_000).summary().table
    rows = table.loc[["kurtosis", "squares, lag 10"]]
    np.testing.assert_allclose(rows["implied"], [3.756, 0.054], atol=5e-4)
    assert set(rows["method"]) == {"closed form"}


@pytest.mark.parametrize(
    ("changes", "absent"),
    [
        ({"nu": 3.5}, {"kurtosis", "variance_cv"}),
        ({"alpha": [0.3], "beta": [0.6]}, {"skewness", "kurtosis", "variance_cv"}),
        (
            {"beta": [0.92]},
            {"mean", "variance", "skewness", "kurtosis", "variance_cv", "half_life"},
        ),
    ],
)
def test_a_moment_that_does_not_exist_is_reported_so(changes, absent):
    """The moment of order k needs k < nu and E (beta + (alpha + gamma [e < 0]) e^2)^(k/2) < 1."""
    fit = jaxsv.fit(MODELS["gjr"], series("gjr"), fixed=at_truth("gjr").params | changes)
    table = fit.implied_moments(lags=5, days=100_000).table
    assert set(table.index[table["method"] == "does not exist"]) == absent
    assert set(table.index[table["implied"].isna()]) == absent


@pytest.mark.slow
def test_the_in_mean_term_splits_into_premium_and_feedback():
    """With phi = 0 the past predicts nothing, and the feedback is one integral over h."""
    values = {"mu": 0.0, "phi": 0.0, "sigma": 0.5, "premium": 0.3}
    y = series("leverage")
    fit = posing(jaxsv.SV(mean="zero", in_mean="variance"), values)
    table, v = fit.risk_premium(), np.exp(np.linspace(-4, 4, 401))
    joint = stats.norm.pdf(np.log(v), 0, 0.5) * stats.norm.pdf(
        y.to_numpy()[:, None], 0.3 * v, v**0.5
    )
    np.testing.assert_allclose(table["premium"], 0.3 * np.exp(0.125), rtol=1e-4)
    np.testing.assert_allclose(table.sum(axis=1), 0.3 * joint @ v / joint.sum(1), rtol=1e-3)
    variance = np.exp(0.125) + 0.09 * np.exp(0.25) * np.expm1(0.25)
    np.testing.assert_allclose(fit.residuals()["variance"], variance, rtol=1e-4)
    rows = fit.implied_moments(lags=1, days=100_000).table.loc[["premium_mean", "feedback_sd"]]
    want = 0.3 * np.exp(0.125) * np.array([1, np.expm1(0.25) ** 0.5])
    np.testing.assert_allclose(rows["implied"], want, rtol=1e-4)


@pytest.mark.slow
def test_the_implied_premium_is_conditioned_on_the_realised_measure():
    """Earlier measures determine h in realised GARCH, so the premium is 0.2 exp(h) exactly."""
    model = jaxsv.GARCH(kind="realised", mean="zero", in_mean="variance")
    values = {"omega": 0.0, "alpha": [0.3], "beta": [0.5], "premium": 0.2}
    values |= {"xi": 0.0, "psi": 1.0, "tau": [0.0, 0.0], "sigma_u": 0.5}
    fit = posing(model, values, realised=at_truth("leverage").returns ** 2)
    rows = fit.implied_moments(lags=1, days=100_000).table.loc[["premium_mean", "premium_sd"]]
    variance_of_h = (0.3 * 0.5) ** 2 / (1 - 0.8**2)
    want = 0.2 * np.exp(variance_of_h / 2) * np.array([1, np.expm1(variance_of_h) ** 0.5])
    np.testing.assert_array_less(abs(rows["implied"] - want), 4.5 * rows["error"])
    np.testing.assert_allclose(rows["implied"], want, rtol=0.05)
