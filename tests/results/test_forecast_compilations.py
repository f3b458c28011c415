"""What follows a fit compiles once for a model, whatever the sizes and the numeric options."""

import jax
import numpy as np
import pytest

import jaxsv
from tests.support.plain_series import at_truth, series

FORECAST = ["_advance", "_at_points", "_closed_forms", "_log_densities", "_terms"]


def other_calls(fit):
    fit.forecast()
    fit.forecast(22, level=0.8, risk=(0.9, 0.975, 0.995), paths=3000, key=7)
    fit.forecast(256, risk=0.95, paths=250)
    fit.forecast_paths(300, 7)
    fit.residuals()
    fit.diagnostics(lags=5, significance=0.1)


@pytest.mark.slow
def test_sizes_and_options_share_the_programs_of_a_first_forecast(compilations):
    fit, short = at_truth("gjr"), at_truth("gjr", series("gjr", days=300))
    fit.forecast(10)
    compilations.clear()
    other_calls(fit)
    other_calls(short)
    other_calls(short.update(series("gjr").iloc[300:]))
    assert compilations == []


def test_every_number_of_draws_shares_its_programs(compilations):
    fit = jaxsv.fit(jaxsv.GARCH(), series("gjr"))
    few = fit.forecast_paths(2, 4, draws=4).params["omega"]
    fit.forecast(10, draws=4)
    compilations.clear()
    many = fit.forecast_paths(2, 131, draws=131).params["omega"]
    fit.residuals(draws=3)
    assert compilations == []
    assert len(np.unique(many)) == 131
    np.testing.assert_array_equal(many[:4], few)


def test_a_summary_compiles_one_program_at_most(compilations):
    fit = at_truth("gjr")
    compilations.clear()
    assert "Persistence" in str(fit.summary())
    assert compilations in ([], ["_persistence"])


@pytest.mark.slow
def test_a_first_forecast_compiles_each_program_once_and_no_eager_operation(compilations):
    fit = at_truth("gjr")
    jax.clear_caches()
    compilations.clear()
    fit.forecast(10)
    fit.diagnostics()
    others = [name for name in compilations if name not in FORECAST]
    assert sorted(name for name in compilations if name in FORECAST) == FORECAST
    assert len(others) <= 3, others  # the key, its streams, and the filter


@pytest.mark.slow
def test_grids_and_clouds_of_any_size_share_the_programs(compilations):
    fit = at_truth("leverage")
    fit.forecast(10)
    compilations.clear()
    other_calls(fit)
    fit.forecast(10, nodes=96)
    fit.forecast(10, method="particle", particles=100)
    assert not set(compilations) & set(FORECAST)


@pytest.mark.slow
def test_a_longer_horizon_needs_no_other_grid_for_the_likelihood(compilations):
    fit = at_truth("leverage")
    jax.clear_caches()
    fit.forecast()
    assert "score_pass" in compilations
    compilations.clear()
    assert fit.forecast(250, paths=1000).attrs["risk"] == "integrated"
    assert "score_pass" not in compilations
