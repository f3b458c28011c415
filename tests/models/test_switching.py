"""Regimes with leverage, jumps and their own means, against a dense grid and the equations."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsv
from jaxsv import SV, SwitchingSV, functional
from jaxsv.models.nesting import INTERIOR, UNIDENTIFIED
from tests.support.cases import sp500

P = np.array([[0.97, 0.03], [0.06, 0.94]])
REGIMES = {"mu": np.array([-0.2, 1.6]), "phi": 0.8, "sigma": 0.4, "transition": P}
JUMPS = {"jump_prob": 0.03, "jump_mean": -1.0, "jump_sd": 3.0}
CASES = {
    "leverage": ({"leverage": True}, {"rho": -0.6}),
    "GED, leverage": ({"leverage": True, "errors": "ged"}, {"rho": -0.6, "nu": 1.4}),
    "jumps": ({"jumps": True}, JUMPS),
    "both": ({"jumps": True, "leverage": True}, JUMPS | {"rho": -0.6}),
    "mean": ({"mean": "switching"}, {"const": np.array([0.3, -0.8])}),
}
Y = sp500("2008-08-01", 60).to_numpy().copy()
Y[[7, 30, 31]] = np.nan
X_VOL = np.sin(np.arange(len(Y)))


def on_a_grid(p, y, shifts):
    """The log-likelihood, by a filter over the regime and 500 values of x = h - shift."""
    x, spacing = np.linspace(-5, 7, 500, retstep=True)
    shape = p.get("nu", 2)
    errors = stats.gennorm(shape, scale=1 / stats.gennorm(shape).std())
    mu, total = p["mu"][:, None], 0.0
    first = stats.norm.pdf(x, mu, p["sigma"] / np.sqrt(1 - p["phi"] ** 2))
    mass = P[[1, 0], [0, 1], None] / (P[0, 1] + P[1, 0]) * first * spacing
    for value, shift in zip(y, shifts, strict=True):
        # Each part is a measure, and the mean and variance of z under it.
        sd, parts = np.exp((x + shift) / 2), [(mass, 0 * x, 1 + 0 * x)]
        if not np.isnan(value):
            u, share = value - np.reshape(p.get("const", 0), (-1, 1)), p.get("jump_prob", 0)
            z = np.sign(value) * stats.norm.isf(np.maximum(errors.sf(abs(value) / sd), 1e-300))
            parts = [(mass * (1 - share) * errors.pdf(u / sd) / sd, z, 0 * x)]
            if share:
                u, both = value - p["jump_mean"], np.hypot(sd, p["jump_sd"])
                weights = mass * share * stats.norm.pdf(u, 0, both)
                parts.append((weights, sd * u / both**2, 1 - (sd / both) ** 2))
        rho, normaliser, mass = p.get("rho", 0), sum(part[0].sum() for part in parts), 0
        for weights, z, variance in parts:
            means = mu + p["phi"] * (x - mu) + p["sigma"] * rho * z
            std = p["sigma"] * np.sqrt(1 - rho**2 + rho**2 * variance)
            steps = stats.norm.pdf(x, means[..., None], std[:, None])
            mass += np.einsum("si,sij->sj", P.T @ weights / normaliser, steps) * spacing
        total += np.log(normaliser)
    return total


@pytest.mark.parametrize(
    ("case", "method"),
    [
        pytest.param("both", "quadrature", marks=pytest.mark.slow),
        ("mean", "quadrature"),
        *(pytest.param(case, "quadrature", marks=pytest.mark.slow) for case in list(CASES)[:3]),
        *(
            pytest.param(case, method, marks=pytest.mark.slow)
            for case in ("both", "mean")
            for method in ("eis", "particle")
        ),
    ],
)
def test_the_likelihood_is_that_of_a_dense_grid(case, method):
    options, extra = CASES[case]
    model, params = SwitchingSV(**{"mean": "zero"} | options), REGIMES | extra | {"beta_vol": [0.3]}
    found = jaxsv.likelihood(model, params, Y, x_vol=X_VOL, method=method)
    want = on_a_grid(params, Y, 0.3 * X_VOL)
    assert found.error < 0.3 and found.value == pytest.approx(want, abs=4 * found.error + 1e-3)


def test_a_simulated_return_is_correlated_with_the_next_shock_only():
    model = SwitchingSV(mean="zero", leverage=True)
    path = jaxsv.simulate(model, REGIMES | {"rho": -0.6}, 20_000)
    h, mu = 2 * np.log(path.volatility.to_numpy()), REGIMES["mu"][path.regime.to_numpy()[1:]]
    e, eta = (path.returns / path.volatility).to_numpy(), (h[1:] - mu - 0.8 * (h[:-1] - mu)) / 0.4
    found = eta.std(), np.corrcoef(e[:-1], eta)[0, 1], np.corrcoef(e[1:], eta)[0, 1]
    np.testing.assert_allclose(found, [1, -0.6, 0], atol=0.025)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", ["both", "mean"])
def test_the_score_is_the_slope_of_the_dense_likelihood(case):
    (options, extra), y, shifts = CASES[case], Y[:35], np.zeros(35)
    model, params = SwitchingSV(**{"mean": "zero"} | options), REGIMES | extra
    score = jax.grad(lambda p: functional.loglik(model, params | p, y, nodes=80))(extra)
    steps = {
        name: 1e-5 * (np.arange(np.size(x)).reshape(np.shape(x)) + x) for name, x in extra.items()
    }
    ends = [
        on_a_grid(params | {name: extra[name] + side * steps[name] for name in extra}, y, shifts)
        for side in (1, -1)
    ]
    slope = sum(np.sum(score[name] * steps[name]) for name in extra)
    assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)


def test_a_simulated_return_has_the_mean_of_its_regime():
    path = jaxsv.simulate(SwitchingSV(mean="switching"), REGIMES | CASES["mean"][1], 20_000)
    np.testing.assert_allclose(path.returns.groupby(path.regime).mean(), [0.3, -0.8], atol=0.09)


@pytest.mark.parametrize("rival", [{"mean": "switching"}, {"errors": "t"}])
def test_leverage_is_refused_where_a_return_does_not_reveal_its_shock(rival):
    with pytest.raises(jaxsv.InputError, match="leverage does not combine with"):
        SwitchingSV(leverage=True, **rival)


def test_the_options_are_nested():
    plain, leverage, jumps = SwitchingSV(), SwitchingSV(leverage=True), SwitchingSV(jumps=True)
    assert leverage.nests(plain) == INTERIOR and plain.nests(leverage) is None
    assert jumps.nests(plain) == leverage.nests(SV(leverage=True)) == UNIDENTIFIED
    assert SwitchingSV(mean="switching").nests(plain) == INTERIOR
    assert plain.nests(SwitchingSV(mean="switching")) is None
    assert plain.nests(SV(leverage=True)) is None and leverage.nests(jumps) is None
