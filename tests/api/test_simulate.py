import numpy as np
import pytest
from scipy import stats
from scipy.special import gamma

import jaxsv
from tests.support.cases import MODELS, params_for

N = 200_000


@pytest.mark.parametrize("name", MODELS)
def test_paths_follow_the_model_equations(name):
    p = params_for(MODELS[name])
    path = jaxsv.simulate(MODELS[name], p, N, key=1)
    h = 2 * np.log(path.volatility.to_numpy())
    e = ((path.returns - p["const"]) / path.volatility).to_numpy()
    shock = (h[1:] - p["mu"] - p["phi"] * (h[:-1] - p["mu"])) / p["sigma"]
    nu = p.get("nu")
    distribution = stats.t(nu, scale=np.sqrt(1 - 2 / nu)) if nu else stats.norm
    assert stats.kstest(e, distribution.cdf).pvalue > 1e-3
    assert stats.kstest(shock, "norm").pvalue > 1e-3
    # corr(e, eta) = rho E sqrt((nu - 2) / chi2(nu)), and tomorrow's return is not involved.
    damping = np.sqrt(nu / 2 - 1) * gamma((nu - 1) / 2) / gamma(nu / 2) if nu else 1
    assert np.mean(e[:-1] * shock) == pytest.approx(p.get("rho", 0) * damping, abs=0.01)
    assert np.mean(e[1:] * shock) == pytest.approx(0, abs=0.01)


def test_the_first_day_is_stationary_and_keys_repeat():
    model = MODELS["basic"]
    p = params_for(model)
    first = [2 * np.log(jaxsv.simulate(model, p, 1, key=key).volatility[0]) for key in range(400)]
    assert (
        stats.kstest(first, stats.norm(p["mu"], p["sigma"] / np.sqrt(1 - p["phi"] ** 2)).cdf).pvalue
        > 1e-3
    )
    assert 2 * np.log(jaxsv.simulate(model, p, 1, key=5).volatility[0]) == first[5]


def test_an_overflow_is_reported():
    with pytest.raises(jaxsv.NumericalError, match="row 0 overflowed"):
        jaxsv.simulate(MODELS["basic"], params_for(MODELS["basic"], mu=3000.0), 1)
