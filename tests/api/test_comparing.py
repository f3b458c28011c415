"""`compare`, `backtest`, parameter uncertainty, and their commands."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch import arch_model
from scipy import stats

import jaxsv
from jaxsv import GARCH, SV, FitWarning, InputError, SwitchingSV
from jaxsv.analysis import forecast_tests
from jaxsv.api import comparing
from jaxsv.cli import main
from jaxsv.models.nesting import BOUNDARY, INTERIOR, UNIDENTIFIED, Nesting
from tests.support.plain_series import DAYS, MODELS, TRUTH, at_truth, series

Y, ARCH = series("leverage"), GARCH(q=0)


def test_fits_are_ranked_and_a_boundary_takes_a_mixture():
    y = series("gjr", 1).sample(frac=1, random_state=0).to_numpy()  # so that p is far from 0
    found = jaxsv.compare(GARCH(), y, vary={"q": [0, 1]}, criterion="aic")
    small, large = (found.results[name] for name in ("GARCH(q=0)", "GARCH()"))
    assert found.table["aic"].is_monotonic_increasing
    assert found.best is min(small, large, key=lambda fit: fit.aic)
    assert found.table.loc["GARCH()", "bic"] == pytest.approx(4 * np.log(DAYS) - 2 * large.loglik)
    (ratio, df, pvalue, _) = found.tests.loc["GARCH(q=0)", "GARCH()"]
    assert (ratio, df) == (pytest.approx(2 * (large.loglik - small.loglik), abs=1e-6), 1)
    assert pvalue == pytest.approx(stats.chi2.sf(ratio, 1) / 2 if ratio else 1)


def test_a_fixed_parameter_is_tested_by_the_right_null_distribution():
    def test(fixed, y=Y, **how):
        fits = {"small": jaxsv.fit(GARCH(), y, fixed=fixed), "large": jaxsv.fit(GARCH(), y)}
        return jaxsv.compare(fits, **how).tests.loc["small", "large"]

    inside = test({"const": 0.0})
    assert inside["pvalue"] == pytest.approx(stats.chi2.sf(inside["statistic"], 1))
    assert "mixture" in test({"beta": [0.0]})["law"]
    silent = {"alpha": [0.0], "beta": [0.0]}
    assert np.isnan(test(silent)["pvalue"])
    assert test(silent, bootstrap=19)["pvalue"] == 0.05
    assert np.isnan(test({"alpha": [0.0]})["pvalue"])  # beta has no effect


@pytest.mark.parametrize(
    ("smaller", "larger", "want"),
    [
        (SV(), SV(leverage=True, order=2, ar=1), INTERIOR),
        (SV(), SV(errors="t"), BOUNDARY),
        (SV(), SV(errors="t", noise=True), Nesting(2)),
        (SV(), SV(factors=2), UNIDENTIFIED),
        (SV(), SV(jumps=True), UNIDENTIFIED),
        (SV(), SwitchingSV(), UNIDENTIFIED),
        (GARCH(), GARCH(kind="gjr"), INTERIOR),
        (SV(leverage=True), SV(leverage="same_day", errors="t"), None),
        (SV(errors="ged"), SV(errors="skew_t"), None),
        (GARCH(), GARCH(kind="egarch"), None),
        (GARCH(), SV(errors="t"), None),
    ],
    ids=repr,
)
def test_nesting(smaller, larger, want):
    assert larger.nests(smaller) == want and smaller.nests(larger) is None


def test_what_cannot_be_ranked_is_refused():
    fit = jaxsv.fit(GARCH(), Y)
    for other in (jaxsv.fit(GARCH(), Y.iloc[1:]), jaxsv.fit(GARCH(), Y / 100)):
        with pytest.raises(InputError, match="different samples"):
            jaxsv.compare([fit, other])
    with pytest.raises(InputError, match="quasi-likelihood"):
        jaxsv.compare([fit, dataclasses.replace(fit, quasi=True)])


def test_one_failed_model_does_not_end_the_table():
    with pytest.warns(FitWarning, match="is not ranked"):
        found = jaxsv.compare([SV(), GARCH()], Y, method="recursion")
    assert list(found.table.index) == ["GARCH()", "SV()"]
    assert "its variance is latent" in found.table.loc["SV()", "note"]
    assert "SV()" in str(found) and "<table" in found._repr_html_()
    assert "gap error" in found.to_latex()


def test_the_tests_of_a_comparison_run_on_its_device(monkeypatch):
    device, seen, ratio_tests = jax.devices("cpu")[0], [], comparing.ratio_tests

    def recording(*arguments):
        seen.append(jax.default_device.value)
        return ratio_tests(*arguments)

    monkeypatch.setattr(comparing, "ratio_tests", recording)
    jaxsv.compare([jaxsv.fit(GARCH(), Y)], device=device)
    assert seen == [device]


@pytest.mark.parametrize("expanding", [False, True])
def test_a_backtest_forecasts_as_arch_does_from_each_window(expanding):
    found = jaxsv.backtest(GARCH(), Y, window=1600, refit=195, expanding=expanding)
    days, fits = found.days.xs("GARCH()"), found.fits.xs("GARCH()")
    assert days.index.equals(Y.index[1600:]) and fits.index.equals(Y.index[[1599, 1794]])
    start = 0 if expanding else 195
    params = fits[["const", "omega", "alpha[0]", "beta[0]"]].iloc[1].to_numpy(copy=True)
    window = Y.iloc[start:1795]
    peer = arch_model(window).fit(disp="off", backcast=window.var(), tol=1e-12)
    np.testing.assert_allclose(params, peer.params, atol=1e-4)
    volatility = arch_model(Y.iloc[start:]).fix(params).conditional_volatility.iloc[-5:]
    np.testing.assert_allclose(days["variance"].iloc[-5:], volatility**2)
    scores = stats.norm.logpdf(days["return"], days["mean"], days["variance"] ** 0.5)
    qlike = np.log(days["variance"]) + (days["return"] - days["mean"]) ** 2 / days["variance"]
    assert list(found.table.iloc[0]) == pytest.approx([200, scores.mean(), qlike.mean(), 2, 0])


@pytest.mark.slow
def test_a_backtest_takes_even_the_recursions_start_from_its_window():
    slow = TRUTH["gjr"] | {"omega": 0.01, "alpha": [0.01], "gamma": [0.0], "beta": [0.98]}
    y, how = series("gjr"), {"window": 100, "refit": DAYS, "fixed": slow}
    changed = y.where(np.arange(DAYS) < 110, 10 * y)
    one, other = (jaxsv.backtest(MODELS["gjr"], x, **how).days for x in (y, changed))
    known = ["mean", "variance", "VaR_99", "ES_99"]
    pd.testing.assert_frame_equal(one[known].iloc[:11], other[known].iloc[:11], check_exact=True)
    assert one["variance"].iloc[11] != other["variance"].iloc[11]


def test_the_tests_of_a_backtest_agree_with_statsmodels_and_scipy():
    found = jaxsv.backtest({"garch": GARCH(), "arch": ARCH}, Y, window=1000, refit=800)
    garch, arch = found.days.xs("garch"), found.days.xs("arch")
    for score, sign in (("log_score", 1), ("qlike", -1)):
        gains = sign * (garch[score] - arch[score]).to_numpy()
        want = sm.OLS(gains, np.ones(800)).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
        row = found.tests.loc["garch", "arch", score]
        assert list(row)[:2] == pytest.approx([*want.tvalues, *want.pvalues])
        assert (row["verdict"] == "no clear difference") == (row["pvalue"] > 0.05)
    hits = (arch["return"] < -arch["VaR_95"]).to_numpy()
    rate = stats.power_divergence(np.bincount(hits), [760, 40], lambda_="log-likelihood")
    moves = pd.crosstab(hits[:-1], hits[1:])
    apart = stats.chi2_contingency(moves, correction=False, lambda_="log-likelihood")
    both = stats.chi2.sf(rate.statistic + apart.statistic, 2)
    want = [hits.sum(), 40, rate.pvalue, apart.pvalue, both]
    assert list(found.breaches.loc["arch", "95"])[:5] == pytest.approx(want)


def test_no_breaches_are_too_few_and_cannot_cluster():
    none = np.zeros(500, bool)
    assert forecast_tests.kupiec(none, 0.01) == pytest.approx(-1000 * np.log(0.99))
    assert np.isnan(forecast_tests.independence(none))


@pytest.mark.slow
def test_a_fits_forecast_can_carry_the_parameters_uncertainty():
    fit = jaxsv.fit(GARCH(), Y)
    draws = fit.forecast_paths(1, 400, draws=400).params
    for name, values in draws.items():
        assert values.std() == pytest.approx(np.squeeze(fit.std_errors[name]), rel=0.2)
    assert np.corrcoef(draws["omega"], draws["beta"][:, 0])[0, 1] < -0.5
    sets = np.column_stack(list(draws.values()))
    each = [arch_model(Y).fix(row).forecast().variance.iloc[-1, 0] for row in sets]
    want = np.mean(each) + draws["const"].var()
    assert fit.forecast(1, paths=400, draws=400).loc[1, "variance"] == pytest.approx(want)


@pytest.mark.slow
def test_the_commands_agree_with_python(tmp_path, monkeypatch, capsys):
    def run(line):
        assert main(line.split()) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    longer = series("gjr", days=DAYS + 5)
    longer.iloc[:DAYS].to_csv("old.csv"), longer.to_csv("new.csv")
    at_truth("gjr").save("fit.jaxsv")
    run(
        "forecast fit.jaxsv --update new.csv --kind returns -n 64 --output out.csv --save fit.jaxsv"
    )
    want = at_truth("gjr").update(longer).forecast(64).reset_index(drop=True)
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, 1:], want.iloc[:, 1:])
    assert len(jaxsv.load("fit.jaxsv").returns) == DAYS + 5
    assert "Ljung-Box" in run("fit fit.jaxsv --diagnostics --latex out.tex")

    y, rivals = longer.iloc[:DAYS], "old.csv --kind returns --garch garch --vary q=0,1"
    assert str(jaxsv.compare([ARCH, GARCH()], y)) in run(f"compare {rivals}")
    want = jaxsv.backtest([ARCH, GARCH()], y, window=1000, refit=800)
    assert str(want) in run(f"backtest {rivals} --window 1000 --refit 800 --plot out.png")
    assert main(["forecast", "fit.jaxsv", "--leverage"]) == 2
    assert "does not apply to a saved result" in capsys.readouterr().err
