"""Labels of any type that hold dates are checked as dates, and give the returns in a year."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxsv
from jaxsv import InputError
from jaxsv.inputs.extending import with_future
from jaxsv.inputs.frequency import returns_per_year
from jaxsv.inputs.sample import sample_of
from jaxsv.inputs.times import comparable, times_of
from tests.support.plain_series import DATES, DAYS, MODELS, TRUTH, at_truth, series

MODEL, PARAMS = MODELS["gjr"], TRUTH["gjr"]
LABELS = {
    "ISO": lambda days: days.strftime("%Y-%m-%d"),
    "day first": lambda days: days.strftime("%d.%m.%Y"),
    "month first": lambda days: days.strftime("%m/%d/%y"),
    "month names": lambda days: days.strftime("%b %d, %Y"),
    "date objects": lambda days: pd.Index(days.date),
    "timestamp objects": lambda days: days.astype(object),
    "integers": lambda days: days.strftime("%Y%m%d").astype(int),
    "epochs": lambda days: pd.Index(days.as_unit("ms").asi8),
    "periods": lambda days: days.to_period("D"),
    "categories": lambda days: pd.CategoricalIndex(days.strftime("%Y-%m-%d")),
    "under a ticker": lambda days: pd.MultiIndex.from_product([["ABC"], days]),
}
every_type = pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)


def relabelled(y, labels):
    return y.set_axis(labels(y.index))


@every_type
def test_the_times_are_those_of_the_labels(labels):
    assert list(times_of(labels(DATES)).tz_localize(None)) == list(DATES)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(2100, 1900, -1)),
        pd.Index(np.arange(200_100, 200_000, -1)),
        pd.Index(np.arange(1_500_000_100, 1_500_000_000, -1)),
        pd.Index([f"day {i}" for i in range(100, 0, -1)]),
        pd.Index([f"2020-{week}" for week in range(1, 53)]),
    ],
)
def test_other_labels_are_not_dates(index):
    assert times_of(index) is None


def test_the_spacing_settles_the_first_of_each_month():
    months = pd.date_range("1990", periods=60, freq="MS")
    for layout in ("%m/%d/%Y", "%d/%m/%Y"):
        assert list(times_of(months.strftime(layout))) == list(months)


@every_type
def test_newest_first_is_refused_everywhere(labels):
    y = relabelled(series("gjr", days=300), labels)[::-1]
    both = pd.DataFrame({"a": y.to_numpy(), "b": y.to_numpy()[::-1]}, y.index)
    for call in (
        lambda: jaxsv.fit(MODEL, y),
        lambda: jaxsv.sample(MODEL, y),
        lambda: jaxsv.loglik(MODEL, PARAMS, y),
        lambda: jaxsv.backtest(MODEL, y),
        lambda: jaxsv.diagnostics(y),
        lambda: jaxsv.fit(jaxsv.MultivariateGARCH(), both),
        lambda: jaxsv.fit(MODEL, y.to_numpy(), x_mean=y),
    ):
        with pytest.raises(InputError, match="out of order at row"):
            call()


def test_fit_many_gives_the_order_as_its_reason():
    y = relabelled(series("gjr", days=300), LABELS["ISO"])[::-1]
    with pytest.warns(jaxsv.FitWarning, match="failed"):
        assert "out of order" in jaxsv.fit_many(MODEL, y.to_frame())["reason"].item()


@pytest.mark.parametrize("stray", ["Total", "2011-02-30", np.nan])
def test_a_stray_label_does_not_hide_the_order(stray):
    y = series("gjr", days=300)
    y.index = pd.Index([*y.index[:-1].strftime("%Y-%m-%d"), stray])
    assert list(times_of(y.index)[:-1]) == list(DATES[:299]) and times_of(y.index)[-1] is pd.NaT
    undated = jaxsv.diagnostics(y.to_numpy())
    pd.testing.assert_frame_equal(jaxsv.diagnostics(y).table, undated.table)
    with pytest.raises(InputError, match="out of order"):
        jaxsv.diagnostics(y[::-1])


@every_type
def test_an_update_goes_by_the_dates_and_keeps_the_labels(labels):
    y = relabelled(series("gjr", days=DAYS + 30), labels)
    fit = at_truth("gjr", y.iloc[:DAYS])
    moved = fit.update(y.iloc[DAYS - 20 : DAYS + 4])
    for day in range(DAYS + 4, len(y)):  # one label alone may be ambiguous
        moved = moved.update(y.iloc[day : day + 1])
    assert list(moved.volatility().index) == list(y.index)
    np.testing.assert_array_equal(moved.returns, y)
    with pytest.raises(InputError, match="out of order"):
        fit.update(y.iloc[DAYS:][::-1])
    with pytest.raises(InputError, match="lies before the last one"):
        at_truth("gjr", y.iloc[np.r_[:50, 51:DAYS]]).update(y.iloc[45:55])


def test_labels_of_different_types_match_by_date():
    y, text = series("gjr", days=DAYS + 3), LABELS["day first"]
    moved = at_truth("gjr").update(relabelled(y.iloc[-9:], text))
    pd.testing.assert_series_equal(moved.returns, y, check_freq=False)
    x = pd.Series(np.arange(len(DATES)) / 1000, text(DATES))[::-1]
    sample = sample_of(y, x, None)
    np.testing.assert_array_equal(sample.x_mean.iloc[:, 0], np.arange(len(y)) / 1000)
    ahead = with_future(sample, 2, x, None)
    np.testing.assert_array_equal(ahead.x_mean.iloc[:, 0], np.arange(len(y) + 2) / 1000)
    assert ahead.returns.isna().tolist() == [False] * len(y) + [True] * 2


def test_a_stored_result_of_reversed_dates_opens_with_a_warning(tmp_path):
    fit = at_truth("gjr")
    backwards = relabelled(fit.returns, LABELS["ISO"])[::-1]
    dataclasses.replace(fit, returns=backwards).save(tmp_path / "old")
    with pytest.warns(jaxsv.FitWarning, match="out of order"):
        again = jaxsv.load(tmp_path / "old")
    assert list(again.volatility().index) == list(backwards.index)


def spaced(step, periods=600, **more):
    return pd.date_range("2001-01-03", periods=periods, freq=step, **more)


HOURS, MINUTES = spaced("h", 3000), spaced("5min", 9000, tz="America/New_York")
SESSION = MINUTES[MINUTES.indexer_between_time("09:35", "16:00")]
EVENING = HOURS + pd.Timedelta(hours=2)  # a week of currencies opens on Sunday at 22:00


@pytest.mark.parametrize(
    ("index", "want"),
    [
        (pd.RangeIndex(50), 252),
        (spaced("B"), 252),
        (spaced("B").delete(slice(5, None, 17)), 252),
        (spaced("B", 20), 252),
        (spaced("D"), 365),
        (spaced("D", 20), 365),
        (spaced("D")[spaced("D").day_of_week < 6], 302),
        (spaced("W-FRI"), 52),
        (spaced("W-FRI").delete(slice(100, 200)), 52),
        (spaced("W-FRI").strftime("%d/%m/%Y"), 52),
        (spaced("2W"), 26),
        (spaced("BME"), 12),
        (spaced("ME").to_period("M"), 12),
        (spaced("QE", 100), 4),
        (spaced("YE", 60), 1),
        (spaced("10D"), 36.5),
        (HOURS, 24 * 365),
        (HOURS[EVENING.day_of_week < 5], 24 * 252),
        (SESSION[SESSION.day_of_week < 5], 78 * 252),
    ],
)
def test_the_returns_in_a_year(index, want):
    assert returns_per_year(pd.Series(1.0, index)) == want


def test_empty_weekends_are_not_returns():
    assert returns_per_year(pd.Series(1.0, spaced("B")).asfreq("D")) == 252


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_compact_times_of_day_are_times(form):
    hours = pd.date_range("2020-01-30", periods=100, freq="h")
    assert list(times_of(hours.strftime(form).astype("int64"))) == list(hours)


def test_a_new_date_that_is_ambiguous_is_refused():
    old = pd.bdate_range(end="2024-03-01", periods=30)
    with pytest.raises(InputError, match="order of day and month"):
        comparable(old, pd.Index(["03/04/2024"]))
    assert comparable(old, pd.Index(["03/14/2024"]))[1][0] == pd.Timestamp("2024-03-14")
