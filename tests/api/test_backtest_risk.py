"""What a risk desk asks of a backtest: verdicts, horizons, losses, portfolios and files."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsv
from benchmarks.accuracy.panel_recovery import CASES, observed
from jaxsv import GARCH, FitWarning, InputError
from jaxsv.cli import main
from tests.support.plain_series import (
    DATES,
    DAYS,
    MODELS,
    TRUTH,
    assert_mean,
    at_truth,
    series,
    simulated,
)
from tests.support.saving import FILES, assert_same

Y, RIVALS = series("leverage"), {"garch": GARCH(), "arch": GARCH(q=0)}
MEASURE = 0 * Y + np.exp(simulated("leverage")[1, :DAYS, 0])  # the true variance
STORED = FILES["fit"].with_name("backtest-2.jaxsv")


@pytest.fixture(scope="module")
def found():
    return jaxsv.backtest(RIVALS, Y, window=1000, refit=800, realised=MEASURE.drop(Y.index[1200]))


def at_true_values(name, y, window=100, **how):
    return jaxsv.backtest(MODELS[name], y, window=window, refit=DAYS, fixed=TRUTH[name], **how)


def test_nine_breaches_in_a_year_are_reported_although_their_total_is_right():
    y = np.clip(np.random.default_rng(0).normal(size=1800), -2, None)
    y[1100 + 25 * np.arange(9)] = -3.0
    held = {"const": 0.0, "omega": 1.0, "alpha": [0.0]}
    found = jaxsv.backtest(GARCH(q=0), y, window=1000, refit=800, fixed=held, risk=0.99)
    (breaches,), (light,) = (x.to_dict("records") for x in (found.breaches, found.traffic_light))
    assert min(breaches["kupiec"], breaches["independence"], breaches["coverage"]) > 0.5
    assert breaches["verdict"] == "9 in 250 days" and "yellow (9)" in str(found)
    assert (light["last"], light["worst"], light["worst_end"]) == (0, 9, "1300")


@pytest.mark.slow
def test_the_shortfall_of_the_true_model_passes_and_that_of_thin_tails_fails():
    y = series("gjr")
    right = at_true_values("gjr", y, risk=0.975)
    assert right.shortfall[["unconditional", "conditional", "z2_pvalue"]].min(axis=None) > 0.01
    low = TRUTH["gjr"] | {"omega": 0.05}
    wrong = jaxsv.backtest(MODELS["gjr"], y, window=100, refit=DAYS, fixed=low, risk=0.975)
    row, days = wrong.shortfall.iloc[0], wrong.days
    assert row["verdict"].startswith("understated") and row["z2_pvalue"] < 0.01
    assert row["unconditional"] == pytest.approx(2 * stats.norm.sf(row["statistic"]))
    beyond = (days["return"] / days["ES_97.5"])[days["return"] < -days["VaR_97.5"]]
    assert row["z2"] == pytest.approx(1 + beyond.sum() / (0.025 * len(days)))


@pytest.mark.slow
def test_a_realised_measure_scores_models_that_do_not_take_it(found):
    variance, x = found.days.xs("arch")["variance"].drop(Y.index[1200]), MEASURE
    want = (np.log(variance) + x / variance).mean()
    assert found.scores.loc["arch", "qlike_realised"] == pytest.approx(want)
    assert found.tests.loc[("garch", "arch", "qlike_realised"), "statistic"] > 2
    with pytest.warns(FitWarning, match="units seem to differ"):
        jaxsv.backtest(GARCH(), Y, window=1000, refit=800, realised=MEASURE / 1e4)


def test_the_confidence_set_drops_the_worse_model_on_a_gain_and_on_a_loss(found):
    for score in ("log_score", "qlike_realised"):
        table, pair = found.confidence_set(score), found.tests.loc["garch", "arch", score]
        assert list(table["pvalue"]) == pytest.approx([1, pair["pvalue"]], abs=0.05)
        assert table["score"].equals(found.scores[score])
    assert table["included"].to_dict() == {"garch": True, "arch": False}
    with pytest.raises(InputError, match="did you mean 'fz_loss_99'"):
        found.confidence_set("fzloss_99")
    with pytest.raises(InputError, match="size must be"):
        found.confidence_set(size=10)


def test_the_summary_fits_on_a_screen_with_the_verdicts_first(found):
    many = jaxsv.backtest([GARCH()] * 6, Y, window=1000, refit=800)
    for text in (str(found), str(many)):
        lines = text.splitlines()
        assert len(lines) <= 24 and max(map(len, lines)) <= 100
        assert text.index("value at risk") < text.index("log_score") and "kupiec" not in text
    assert "giacomini_white" in str(found.summary(full=True))
    assert found.to_latex().count(r"\begin{tabular}") == 7
    pd.testing.assert_frame_equal(found.summary().table[found.table.columns], found.table)


def test_a_model_without_forecasts_is_left_out_of_every_test(tmp_path):
    models = {"garch": GARCH(), "refused": jaxsv.SV()}
    with pytest.warns(FitWarning, match="refused has no forecast on 800 days"):
        found = jaxsv.backtest(models, Y, window=1000, refit=800, method="recursion", risk=[])
    assert found.confidence_set()["included"].tolist() == [True, False]
    assert found.tests.empty and found.shortfall.empty and "refused" in str(found.summary(True))
    found.save(tmp_path / "saved")
    assert str(jaxsv.load(tmp_path / "saved").summary(True)) == str(found.summary(True))


@pytest.mark.slow
def test_a_period_is_forecast_as_from_a_fit_that_ends_before_it():
    y = series("gjr")
    y.iloc[[1788, 1795]] = np.nan
    how = {"window": 1780, "horizon": 5, "risk": 0.95}
    days = at_true_values("gjr", y, realised=y**2 + 0.1, **how).days.droplevel(0)
    assert days.index.equals(y.index[1780:-4])
    sums = y.rolling(5, min_periods=1).sum().shift(-4)[days.index]
    np.testing.assert_allclose(days["return"], sums)
    np.testing.assert_allclose(days["realised"].iloc[5], (y.iloc[1785:1790] ** 2 + 0.1).sum())
    for first in (1780, 1786, 1789):  # with no missing day, with one inside, and after one
        fit = at_truth("gjr", y.iloc[:1780]).update(y.iloc[:first])
        paths = fit.forecast_paths(5, 100_000).returns.to_numpy()
        total, row = paths[y.iloc[first : first + 5].notna()].sum(0), days.loc[y.index[first]]
        assert abs(row["mean"] - total.mean()) < 4.5 * total.std() / 8192**0.5
        assert row["variance"] == pytest.approx(total.var(), rel=0.1)
        assert abs(row["VaR_95"] + np.quantile(total, 0.05)) < 4.5 * row["VaR_95_error"]
        assert row["pit"] == pytest.approx(np.mean(total < row["return"]), abs=0.025)
        near = np.mean(np.abs(total - row["return"]) < 0.1) / 0.2
        assert row["log_score"] == pytest.approx(np.log(near), abs=0.3)
    later = at_true_values("gjr", y.where(y.index < y.index[1786], 3 * y), **how).days
    known = ["mean", "variance", "VaR_95", "ES_95"]
    np.testing.assert_allclose(later[known].iloc[:7], days[known].iloc[:7], rtol=1e-10)
    assert later["mean"].iloc[7] != pytest.approx(days["mean"].iloc[7], rel=0.1)


@pytest.mark.slow
def test_ten_day_forecasts_of_the_true_model_are_calibrated():
    found = at_true_values("leverage", Y, window=1300, horizon=10, risk=0.9)
    apart = found.days.iloc[::10]
    assert stats.kstest(apart["pit"], "uniform").pvalue > 1e-3
    assert_mean(apart["standardised"].to_numpy() ** 2, 1)
    assert found.breaches[["kupiec", "independence", "dynamic_quantile"]].min(axis=None) > 0.005
    assert found.shortfall[["unconditional", "conditional"]].min(axis=None) > 0.005


def test_no_two_days_share_their_random_numbers():
    held = {"const": 0.0, "omega": 1.0, "alpha": [0.0]}
    found = jaxsv.backtest(GARCH(q=0), Y[:1006], window=1000, refit=1, horizon=2, fixed=held)
    assert found.days["VaR_99"].nunique() == len(found.fits) == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon must"),
        ({"horizon": 11, "window": 1790}, "horizon must"),
        ({"horizon": 2, "risk": 0.9999}, "too few"),
        ({"long_only": True}, "several series"),
        ({"realised": -MEASURE}, "above zero"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxsv.backtest(GARCH(), Y, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 3])
def test_a_panels_backtest_keeps_its_covariances_and_portfolios(horizon, tmp_path):
    model, params = CASES["dcc"][:2]
    y = pd.DataFrame(observed(model, params, 300, 0)[1], DATES[:300], ["a", "b", "c"])
    y.iloc[:, 2] = y["c"].fillna(0.1) + 2 * y["a"].fillna(0.1)  # so that a short position pays
    y.iloc[260:267], y.iloc[275, 1] = y.iloc[260:267].fillna(0.2), np.nan
    how = {"window": 260, "refit": 40, "fixed": params, "horizon": horizon, "risk": 0.9}
    found = jaxsv.backtest(model, y, long_only=True, **how)
    days, weights = found.days.droplevel(0), found.weights.droplevel(0)
    fit = jaxsv.fit(model, y[:260], fixed=params)
    whole = fit.update(y)
    want = whole.covariance_table("predicted", days=days.index)
    pd.testing.assert_frame_equal(found.covariance_table(), want)
    np.testing.assert_array_equal(want.loc[DATES[270]], whole.covariance("predicted", days=270)[0])

    complete = y.loc[days.index].dropna().index
    long, free = (whole.minimum_variance(days=complete, long_only=x) for x in (True, False))
    np.testing.assert_allclose(weights.loc[complete], long, atol=1e-12)
    assert free.min(axis=None) < 0 == long.min(axis=None) == weights.loc[DATES[275], "b"]
    returns = (weights * y).sum(axis=1, min_count=1)[days.index].dropna()
    turnover = weights.dropna().diff().abs().sum(axis=1).iloc[1:].mean()
    row = found.portfolios.iloc[0]
    assert [row["volatility"], row["turnover"]] == pytest.approx([returns.std(), turnover])

    ahead, first = fit.forecast(horizon), days.iloc[0]
    last = ahead.portfolio(risk=0.9).iloc[-1]
    error = np.hypot(first["VaR_90_error"], last["cumulative_VaR_90_error"])
    assert abs(first["VaR_90"] - last["cumulative_VaR_90"]) < 4.5 * error
    u = y.iloc[260 : 260 + horizon].sum() - ahead.mean.sum()
    matrix = ahead.covariance_table(cumulative=True).loc[horizon]
    qlike = np.linalg.slogdet(matrix)[1] + u @ np.linalg.solve(matrix, u)
    assert first["qlike"] == pytest.approx(qlike, rel=0.02)
    assert "standard error" in str(ahead)
    found.save(tmp_path / "saved")
    assert_same(jaxsv.load(tmp_path / "saved"), found)


def test_a_saved_backtest_is_the_same(found, tmp_path):
    found.save(tmp_path / "saved")
    again = jaxsv.load(tmp_path / "saved")
    assert_same(again, found)
    assert_same(again.confidence_set(), found.confidence_set())
    assert len(again.days.loc[("arch", slice(DATES[1000], DATES[1004])), :]) == 5
    with pytest.raises(InputError, match="it is a backtest"):
        jaxsv.load(tmp_path / "saved", GARCH())
    with pytest.raises(InputError, match="has no covariances"):
        again.covariance_table()


def test_a_backtest_of_format_2_is_read():
    found = jaxsv.load(STORED)
    assert list(found.table.index) == ["ewma", "ccc"] and found.horizon == 1
    assert found.covariance_table("ccc").shape == (60, 2) and "value at risk" in str(found)
    days = found.days.xs("ewma")
    assert found.table.loc["ewma", "log_score"] == pytest.approx(days["log_score"].mean())
    assert (
        found.fits["converged"].dtype == bool and found.to_dict()["shortfall"][0]["level"] == "95"
    )


def test_the_commands_write_json_and_read_a_saved_backtest(found, tmp_path, monkeypatch, capsys):
    def run(line):
        assert main([*line.split(), "--json", "out.json"]) == 0
        return capsys.readouterr().out, json.loads((tmp_path / "out.json").read_text())

    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"y": Y, "rv": MEASURE}).to_csv("y.csv")
    rivals = "y.csv --column y --kind returns --garch garch --vary q=1,0"
    text, report = run(f"backtest {rivals} --window 1000 --refit 800 --realised rv --save b.jaxsv")
    assert [row["z2"] for row in report["shortfall"]] == pytest.approx(list(found.shortfall["z2"]))
    assert "qlike_realised" in report["scores"][0] and run("backtest b.jaxsv") == (text, report)
    assert "kupiec" in run("backtest b.jaxsv --full --output days.csv")[0]
    assert run(f"backtest {rivals} --window 1790 --horizon 3")[1]["horizon"] == 3
    report = run(f"compare {rivals}")[1]
    assert report["table"][0]["model"] == "GARCH()" and report["tests"][0]["df"] == 1

    at_truth("gjr").save("fit.jaxsv")
    text, report = run("forecast fit.jaxsv -n 3")
    want = at_truth("gjr").forecast(3)
    assert report["forecast"][2] == dict(want.loc[3]) | {"origin": str(DATES[DAYS - 1].date())}
    assert f"{want.loc[1, 'ES_99']:.5f}" in text and f" {want.loc[3, 'ES_99']:.2f} " in text
    for line, message in (
        ("forecast b.jaxsv", "is a backtest"),
        ("backtest b.jaxsv --refit 20", "--refit"),
    ):
        assert main(line.split()) == 2 and message in capsys.readouterr().err
