"""Every verb treats `realised=` alike, also among models of which only some describe a measure."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxsv
from jaxsv import InputError, functional
from jaxsv.api import candidates
from jaxsv.inputs.sample import sample_of
from jaxsv.studies.design import design_of
from jaxsv.studies.folder import IDENTITY
from jaxsv.studies.tables import tabulated
from tests.models.test_realised import GARCH, PARAMS, SV, series

Y, X = series(300, gaps=False)
PLAIN = jaxsv.GARCH(mean="zero")


def test_a_study_chooses_only_among_models_of_the_same_data():
    models = {"joint": GARCH, "plain": PLAIN, "arch": jaxsv.GARCH(q=0)}
    design = design_of({"truth": (GARCH, PARAMS[GARCH])}, 300, models, None, 0, False, "float64")
    index = pd.MultiIndex.from_product([["truth"], [300], list(models), [0]], names=IDENTITY)
    criteria = [900.0, 700.0, 720.0]  # the first is of the measure too, so it does not compare
    columns = {"omega": 0.1, "omega_se": 0.1, "omega_lower": 0.0, "omega_upper": 0.2}
    columns |= {"aic": criteria, "bic": criteria, "converged": True, "reason": "", "notes": ""}
    selection = tabulated(design, pd.DataFrame(columns, index)).selection
    assert selection["aic"].droplevel(["truth", "n"]).to_dict() == {"plain": 1, "arch": 0}


@pytest.mark.slow
def test_fit_many_matches_unlabelled_measures_by_position_as_fit_does():
    y, x = Y.to_numpy()[1:], X.to_numpy()
    for frame, measures in (({"a": y}, {"a": x}), (y[:, None], x[:, None])):
        with pytest.warns(jaxsv.FitWarning, match="1 of 1 fits failed"):
            table = jaxsv.fit_many(GARCH, frame, realised=measures, fixed=PARAMS[GARCH])
        assert "300 rows for 299 returns" in table["reason"].item()
    table = jaxsv.fit_many(GARCH, {"a": y}, realised={"a": X.iloc[1:]}, fixed=PARAMS[GARCH])
    want = jaxsv.loglik(GARCH, PARAMS[GARCH], y, realised=x[1:])
    assert table["loglik"].item() == pytest.approx(want)


def test_undated_prices_have_one_measure_too_many():
    prices = np.exp(Y.cumsum() / 100).rename("Close")
    y, x = jaxsv.read_returns(io.StringIO(prices.to_csv(index=False))), X.reset_index(drop=True)
    with pytest.raises(InputError, match="drop the first measure"):
        jaxsv.loglik(GARCH, PARAMS[GARCH], y, realised=x)
    want = jaxsv.loglik(GARCH, PARAMS[GARCH], Y.iloc[1:], realised=X)
    assert jaxsv.loglik(GARCH, PARAMS[GARCH], y, realised=x.to_numpy()[1:]) == pytest.approx(want)


def test_a_regressor_for_each_undated_price_is_lagged_with_a_warning():
    prices = np.exp(Y.cumsum() / 100).rename("Close")
    y, x = jaxsv.read_returns(io.StringIO(prices.to_csv(index=False))), X.reset_index(drop=True)
    with pytest.warns(jaxsv.FitWarning, match="x_mean .* the row of the day before"):
        sample = sample_of(y, x_mean=x, x_vol=None)
    np.testing.assert_array_equal(np.ravel(sample.x_mean), x[:-1])


@pytest.mark.parametrize("model", [GARCH, pytest.param(SV, marks=pytest.mark.slow)], ids=repr)
def test_the_pure_layer_does_not_take_a_negative_measure_for_a_gap(model, x64):
    logs = np.log(X.to_numpy())
    assert not np.isfinite(functional.loglik(model, PARAMS[model], Y.to_numpy(), realised=logs))
    filtered = functional.filter(model, PARAMS[model], Y.to_numpy(), realised=logs)
    assert np.isnan(filtered.filtered.mean[-1])


def test_compare_keeps_the_measure_from_a_plain_model_beside_a_fit_that_has_it():
    fit = jaxsv.fit(GARCH, Y, realised=X, fixed=PARAMS[GARCH])
    table = jaxsv.compare({"fit": fit, "plain": PLAIN}, Y, realised=X).table
    assert table.loc["plain", "loglik_returns"] == jaxsv.fit(PLAIN, Y).loglik


def test_compare_refuses_posteriors_of_different_data_before_sampling(monkeypatch):
    monkeypatch.setitem(candidates.ESTIMATORS, "sample", lambda *_, **__: pytest.fail("sampled"))
    with pytest.raises(InputError, match="do not describe the same realised measure"):
        jaxsv.compare([PLAIN, GARCH], Y, realised=X, estimator="sample")


def test_a_backtest_names_the_panel_model_that_takes_no_measure():
    with pytest.raises(InputError, match=r"EWMA\(\) takes no realised="):
        jaxsv.backtest(jaxsv.EWMA(), pd.DataFrame({"a": Y, "b": X}), realised=X)
