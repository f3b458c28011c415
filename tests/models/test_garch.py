"""The GARCH family, against its textbook equations and against `arch`."""

import jax
import numpy as np
import pytest
from arch import arch_model
from scipy import stats

import jaxsv
from jaxsv import GARCH, FitWarning, InputError, functional
from jaxsv.cli import main
from jaxsv.engines.recursion_derivatives import BLOCK, loglik_expansion
from jaxsv.models.data import Data
from tests.support import plain_garch
from tests.support.cases import awkward, sp500

Y = sp500("2003-01-01", 1500)
TWO = {"const": 0.05, "omega": 0.05, "alpha": [0.06, 0.04], "beta": [0.5, 0.3], "nu": 6.0}
OPTIONS = {"p": 2, "q": 2, "errors": "t"}
CASES = {
    "arch": (GARCH(3, kind="arch"), {"const": 0.1, "omega": 0.8, "alpha": [0.2, 0.0, 0.4]}),
    "garch": (GARCH(1, 2, errors="t", in_mean="variance"), TWO | {"alpha": [0.1], "premium": 0.05}),
    "igarch": (GARCH(kind="igarch", **OPTIONS), TWO | {"beta": [0.6, 0.3]}),
    "egarch": (
        GARCH(kind="egarch", in_mean="variance", **OPTIONS),
        TWO | {"gamma": [-0.1, 0.03], "premium": 0.05},
    ),
    "gjr": (
        GARCH(kind="gjr", in_mean="volatility", **OPTIONS),
        TWO | {"gamma": [0.1, -0.03], "premium": 0.1},
    ),
    "tarch": (GARCH(2, 1, "tarch", errors="t"), TWO | {"gamma": [0.1, -0.03], "beta": [0.8]}),
    "aparch": (GARCH(kind="aparch", **OPTIONS), TWO | {"gamma": [0.5, -0.2], "delta": 1.3}),
    "gqarch": (GARCH(kind="gqarch", **OPTIONS), TWO | {"gamma": [-0.08, 0.02]}),
}
IN_ARCH = {
    "arch": ({"p": 3}, {"vol": "ARCH", "p": 3}),
    "garch": ({}, {}),
    "gjr": ({"errors": "t"}, {"o": 1, "dist": "t"}),
    "tarch": ({}, {"o": 1, "power": 1.0}),
    "egarch": ({}, {"vol": "EGARCH", "o": 1}),
    "aparch": ({}, {"vol": "APARCH", "o": 1}),
}


def flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


@pytest.mark.parametrize("kind", CASES)
def test_every_kind_follows_its_equations_through_gaps_and_regressors(kind):
    (model, params), y = CASES[kind], awkward(60)
    x = {"x_mean": np.cos(np.arange(60)), "x_vol": np.arange(60) % 5 == 0}
    net = y - params["const"] - 0.2 * x["x_mean"]
    loglik, volatility = plain_garch.run(model, params, net, 0.4 * x["x_vol"])
    params = params | {"beta_mean": 0.2, "beta_vol": 0.4}
    assert jaxsv.loglik(model, params, y, **x) == pytest.approx(loglik, abs=1e-6)
    band = jaxsv.volatility(model, params, y, "predicted", **x)
    np.testing.assert_allclose(band, np.tile(volatility[:, None], 3), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bound of the search")
@pytest.mark.parametrize("kind", IN_ARCH)
def test_fits_agree_with_arch_in_any_units(kind):
    own, other = IN_ARCH[kind]
    y = jaxsv.datasets.load("eurjpy")["2002":].iloc[: len(Y)]
    model = GARCH(kind=kind, initial="backcast", **own)
    fit, decimal = jaxsv.fit(model, y), jaxsv.fit(model, y / 100)
    want = arch_model(y, rescale=False, **other).fit(disp="off", cov_type="classic", tol=1e-12)
    names = [name.partition("[")[0] for name in want.params.index]
    order = np.argsort(
        [list(fit.params).index("const" if n == "mu" else n) for n in names], stable=True
    )
    assert fit.converged and fit.loglik == pytest.approx(want.loglikelihood, abs=1e-3)
    errors = want.std_err.to_numpy()[order]
    assert (np.abs(flat(fit.params) - want.params.to_numpy()[order]) < 0.03 * errors).all()
    # A corner at zero leaves arch's differences no curvature to measure in the constant.
    np.testing.assert_allclose(flat(fit.std_errors)[1:], errors[1:], rtol=0.03)
    assert decimal.loglik == pytest.approx(fit.loglik + len(y) * np.log(100), abs=1e-5)
    np.testing.assert_allclose(100 * decimal.volatility(), fit.volatility(), rtol=1e-5)


def test_a_given_start_and_the_sandwich_agree_with_arch():
    fit = jaxsv.fit(GARCH(initial=2.5), Y, covariance="sandwich")
    want = arch_model(Y).fit(disp="off", backcast=2.5, tol=1e-12)
    np.testing.assert_allclose(flat(fit.params), want.params, rtol=1e-3)
    np.testing.assert_allclose(flat(fit.std_errors), want.std_err, rtol=5e-3)
    assert f"{fit.params['alpha'][0] + fit.params['beta'][0]:.5f}" in str(fit.summary())


@pytest.mark.parametrize(
    ("model", "params"),
    [
        # IGARCH has no variance for the sample's to estimate, so the fit is given the true start.
        (
            GARCH(kind="igarch", initial=1.0),
            {"const": 0.0, "omega": 0.02, "alpha": [0.1], "beta": [0.9]},
        ),
        (
            GARCH(kind="gqarch", ar=1, in_mean="volatility"),
            {
                "const": 0.0,
                "ar": [0.2],
                "omega": 0.1,
                "alpha": [0.1],
                "beta": [0.8],
                "gamma": [-0.1],
                "premium": 0.2,
            },
        ),
    ],
    ids=["igarch", "gqarch"],
)
@pytest.mark.slow
def test_kinds_that_arch_lacks_are_recovered_in_any_units(model, params):
    fits = [jaxsv.fit(model, jaxsv.simulate(model, params, 6000, key=k).returns) for k in range(60)]
    z = np.array([(flat(fit.params) - flat(params)) / flat(fit.std_errors) for fit in fits])
    assert (np.abs(z.mean(0)) < 0.5).all() and (np.abs(z.std(0) - 1) < 0.3).all()
    model = GARCH(**vars(model) | {"initial": "sample"})  # a number would not follow the units
    fit, decimal = (jaxsv.fit(model, fits[0].returns / unit) for unit in (1, 100))
    assert fit.nparams == len(params) - (model.kind == "igarch")
    np.testing.assert_allclose(100 * decimal.volatility(), fit.volatility(), rtol=1e-5)


def assert_blocks_match_automatic_differentiation(model, params, y, *regressors):
    """The blocks get two blocks' worth of padding and a ragged end, and the reference gets none."""
    params = {
        name: np.reshape(value, model.parameters[name].shape if name in model.parameters else 1)
        for name, value in params.items()
    }
    rows = (0, 2 * BLOCK + 1), (0, 0)
    padded = np.pad(y, rows[0], constant_values=np.nan)
    data = Data(padded, np.int32(len(y)), *(np.pad(x, rows) for x in regressors))
    got = jax.jit(lambda data: loglik_expansion(model, data)(params))(data)
    with functional.parallel_in_time(True):
        want = jax.jit(lambda data: loglik_expansion(model, data)(params))(data.unpadded())
    for ours, theirs in zip(got, want, strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_derivatives_in_blocks_are_exact_through_gaps_and_regressors(kind, x64):
    (model, params), day = CASES[kind], np.arange(len(Y))[:, None]
    y = np.where(day[:, 0] % 97 < 3, np.nan, Y)
    params = params | {"beta_mean": 0.2, "beta_vol": 0.4}
    assert_blocks_match_automatic_differentiation(
        model, params, y, np.cos(day), 1.0 * (day % 5 == 0)
    )


def test_an_explosive_variance_does_not_overflow_in_the_padding(x64):
    model, params = GARCH(kind="arch", mean="zero"), {"omega": 0.5, "alpha": 9.0}
    assert_blocks_match_automatic_differentiation(model, params, Y[:100])
    loglik, volatility = plain_garch.run(model, params | {"alpha": [9.0]}, Y[:100], np.zeros(100))
    assert jaxsv.loglik(model, params, Y[:100]) == pytest.approx(loglik)
    np.testing.assert_allclose(jaxsv.volatility(model, params, Y[:100])["mean"], volatility)


def test_simulation_and_the_likelihood_share_one_recursion():
    model, params = CASES["aparch"]
    model = GARCH(**vars(model) | {"initial": "unconditional"})
    path = jaxsv.simulate(model, params, 20_000)
    np.testing.assert_allclose(
        jaxsv.volatility(model, params, path.returns)["mean"], path.volatility
    )
    errors = (path.returns - params["const"]) / path.volatility
    assert stats.kstest(errors, stats.t(6, scale=(4 / 6) ** 0.5).cdf).pvalue > 1e-3
    assert (path.volatility**1.3).mean() == pytest.approx(path.volatility[0] ** 1.3, rel=0.03)


def test_an_estimate_on_a_bound_is_exactly_there_and_says_so():
    with pytest.warns(FitWarning, match="alpha is at the lower bound"):
        fit = jaxsv.fit(GARCH(kind="gjr", errors="t", initial="backcast"), Y)
    assert fit.converged and fit.params["alpha"][0] == pytest.approx(0, abs=1e-9)
    assert np.isfinite(fit.std_errors["gamma"]).all()


def test_a_fixed_gamma_keeps_alpha_in_range():
    with pytest.warns(FitWarning, match="alpha is at the lower bound"):
        fit = jaxsv.fit(
            GARCH(kind="gjr", errors="t", initial="backcast"), -Y, fixed={"gamma": -0.25}
        )
    assert fit.converged and fit.params["alpha"][0] == pytest.approx(0.25, abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*bound of the search")
def test_an_outlier_brings_in_more_starts():
    model, starts = (
        GARCH(initial=2.5),
        [(a, b) for a in (0.01, 0.3, 1.5) for b in (0.01, 0.6, 0.98)],
    )
    for size in (-30, -200):
        y = Y.mask(np.arange(len(Y)) == 700, size)
        rivals = [jaxsv.fit(model, y, start={"alpha": a, "beta": b}).loglik for a, b in starts]
        assert jaxsv.fit(model, y).loglik > max(rivals) - 0.01


def test_the_pure_layer_fits_under_vmap_in_float32():
    ys = np.stack([Y[:700], Y[700:1400], np.full(700, np.inf)]).astype(np.float32)
    fits = jax.jit(jax.vmap(lambda y: functional.fit(GARCH(mean="zero"), y)))(ys)
    assert list(fits.converged) == [True, True, False] and fits.loglik.dtype == np.float32
    for y, loglik in zip(ys[:2], fits.loglik, strict=False):
        want = arch_model(y, mean="zero").fit(disp="off", backcast=float(np.mean(y**2)))
        assert loglik == pytest.approx(want.loglikelihood, abs=5e-3)


def test_the_fourth_moment_condition(x64):
    def growth(model, **params):
        return float(
            jax.jit(model.limits["fourth_moment"])({k: np.array(v) for k, v in params.items()})
        )

    basic = {"omega": 1.0, "alpha": [0.2], "beta": [0.7]}
    assert growth(GARCH(), **basic) == pytest.approx(3 * 0.04 + 2 * 0.14 + 0.49, abs=1e-5)
    t = GARCH(errors="t")
    assert growth(t, **basic, nu=6.0) == pytest.approx(6 * 0.04 + 0.28 + 0.49, abs=1e-5)
    assert growth(t, **basic, nu=3.9) == np.inf
    # Bollerslev's (1986) boundary for ARCH(2): a2 + 3 a1^2 + 3 a2^2 + 3 a1^2 a2 - 3 a2^3 = 1.
    first = ((1 - 0.3 - 3 * 0.09 + 3 * 0.027) / (3 + 0.9)) ** 0.5
    assert growth(GARCH(2, kind="arch"), omega=1.0, alpha=[first, 0.3]) == pytest.approx(
        1, abs=1e-5
    )


@pytest.fixture(scope="module")
def grid():
    """A short series, and its likelihood over alpha and beta with omega held."""
    y, step = sp500("2008-01-01", 200).to_numpy(), 0.002
    alpha, beta = np.meshgrid(np.arange(step / 2, 0.7, step), np.arange(0.3 + step / 2, 1, step))
    variance, total = 0.1 + (alpha + beta) * np.mean(y**2), 0
    for value in y:
        total -= (np.log(2 * np.pi * variance) + value**2 / variance) / 2
        variance = 0.1 + alpha * value**2 + beta * variance
    return y, alpha, beta, total + 2 * np.log(step)


@pytest.mark.parametrize(
    ("priors", "options"),
    [
        (None, {}),
        (["stephens", "fourth_moment"], {}),
        ({"alpha, beta": stats.dirichlet([2, 5, 1.5])}, {"method": "nuts", "draws": 500}),
    ],
    ids=["free", "fourth moment", "dirichlet by nuts"],
)
@pytest.mark.slow
def test_posteriors_match_direct_integration(grid, priors, options):
    y, alpha, beta, loglik = grid
    if priors is None:
        prior = stats.halfnorm.pdf(alpha, scale=0.5)
    elif isinstance(priors, list):
        area = np.trapezoid((b := np.linspace(0, 1, 9999)) * 0 + (np.sqrt(3 - 2 * b**2) - b) / 3, b)
        prior = (3 * alpha**2 + 2 * alpha * beta + beta**2 < 1) / area
    else:
        prior = alpha * beta**4 * np.maximum(1 - alpha - beta, 0) ** 0.5
    mass = prior * np.exp(loglik - loglik.max())
    post = jaxsv.sample(GARCH(mean="zero"), y, priors=priors, fixed={"omega": 0.1}, **options)
    table = post.summary().table
    for name, values in {"alpha[0]": alpha, "beta[0]": beta}.items():
        mean = np.average(values, weights=mass)
        std = np.average((values - mean) ** 2, weights=mass) ** 0.5
        assert table["mean"][name] == pytest.approx(mean, abs=4 * table["mcse"][name])
        assert table["sd"][name] == pytest.approx(std, rel=0.1)
    if not options:
        evidence = post.marginal_likelihood()
        assert evidence.value == pytest.approx(
            np.log(mass.sum()) + loglik.max(), abs=4 * evidence.error
        )
        assert evidence.error < 0.03 and (np.diff(post.volatility()[["lower", "upper"]]) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["igarch", "gjr", "gqarch"])
def test_prior_draws_keep_the_joint_conditions(kind):
    priors = {"gjr": [{"gamma": stats.norm(0, 0.3)}, "stationary"]}.get(kind)
    p = jaxsv.prior_predictive(GARCH(2, 2, kind), Y[:20], priors=priors, draws=300).params
    alpha, beta = p["alpha"], p["beta"]
    if kind == "igarch":
        np.testing.assert_allclose((alpha + beta).sum(1), 1)
        for part in (*alpha.T, *beta.T):
            assert stats.kstest(part, stats.beta(1, 3).cdf).pvalue > 1e-3
    elif kind == "gjr":
        assert (alpha + p["gamma"] >= 0).all() and (p["gamma"] < 0).any()
        assert ((alpha + p["gamma"] / 2 + beta).sum(1) < 1).all()
    else:
        assert 0.9 < ((p["gamma"] ** 2 / alpha).sum(1) / (4 * p["omega"])).max() < 1


def changed(kind, **changes):
    return lambda: jaxsv.loglik(CASES[kind][0], CASES[kind][1] | changes, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GARCH(kind="figarch"), "unknown kind"),
        (lambda: GARCH(0), "p must be"),
        (lambda: GARCH(1, 2, "arch"), "has no beta"),
        (lambda: GARCH(initial=-1.0), "positive variance"),
        (lambda: GARCH(kind="igarch", initial="unconditional"), "no unconditional variance"),
        (changed("garch", alpha=[-0.1]), "'alpha' must be zero or more"),
        (changed("igarch", beta=[0.5, 0.3]), "sum with alpha to 1"),
        (changed("gjr", gamma=[0.1, -0.05]), "at least -alpha"),
        (changed("gqarch", gamma=[-0.2, 0.0]), "variance can be negative"),
        (lambda: jaxsv.fit(GARCH(kind="igarch"), Y, fixed={"beta": 0.9}), "fix alpha instead"),
        (
            lambda: jaxsv.fit(GARCH(), Y, method="particle"),
            "no latent state; use one of 'recursion'",
        ),
        (lambda: jaxsv.fit(GARCH(), Y, x_vol=np.ones(len(Y))), "omega's constant"),
        (
            lambda: jaxsv.sample(GARCH(kind="egarch"), Y, priors="fourth_moment"),
            "cannot be confined",
        ),
        (lambda: jaxsv.sample(jaxsv.SV(), Y, priors="stephens"), "of a GARCH model"),
        (
            lambda: jaxsv.sample(GARCH(), Y, priors={"alpha,beta": stats.dirichlet([1, 1])}),
            "must have 3",
        ),
        (
            lambda: jaxsv.sample(GARCH(kind="igarch"), Y, priors={"beta": stats.beta(2, 2)}),
            "'alpha,beta'",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_command(tmp_path, capsys):
    Y.rename("r").to_csv(tmp_path / "y.csv")
    command = ["fit", str(tmp_path / "y.csv"), "--kind=returns"]
    assert main([*command, "--garch=garch", "--initial=2.5"]) == 0
    assert f"{jaxsv.fit(GARCH(initial=2.5), Y).loglik:.3f}" in capsys.readouterr().out
    for flags, message in {
        ("--garch=gjr", "--leverage"): "combine",
        ("--p=2",): "needs --garch",
    }.items():
        assert main([*command, *flags]) == 2 and message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsv.FitWarning")
def test_aparch_ends_no_lower_than_the_models_that_it_nests():
    y, cusps = jaxsv.datasets.load("eurusd").to_numpy(), 0
    for window in y[: 12 * 250].reshape(12, 250):
        gjr, tarch, aparch = (jaxsv.fit(GARCH(kind=k), window) for k in ("gjr", "tarch", "aparch"))
        assert aparch.loglik > max(gjr.loglik, tarch.loglik) - 0.02
        if "cusp" in "".join(aparch.notes) and np.isnan(aparch.std_errors["const"]):
            cusps += 1
            assert aparch.converged and np.abs(window - aparch.params["const"]).min() < 1e-4
    assert cusps


class Forgetful(GARCH):
    """Each day's variance is halfway between that of GARCH and 1."""

    def initial_state(self, params, days, opening):
        return (super().initial_state(params, days, opening) + 1) / 2

    def next_state(self, params, state, day, noise):
        return (super().next_state(params, state, day, noise) + 1) / 2


def test_a_subclass_is_fitted_with_its_own_step_and_inherits_no_closed_form():
    """It is GARCH with the coefficients (omega + 1) / 2, alpha / 2 and beta / 2."""
    options = {"mean": "zero", "initial": 1.0}
    same = {"omega": 0.6, "alpha": [0.15], "beta": [0.3]}
    y = jaxsv.simulate(GARCH(**options), same, 1500).returns
    fit = jaxsv.fit(Forgetful(**options), y, fixed={"beta": [0.6]})
    want = jaxsv.fit(GARCH(**options), y, fixed={"beta": [0.3]})
    assert fit.loglik == pytest.approx(want.loglik, abs=1e-4)
    np.testing.assert_allclose(fit.params["alpha"], 2 * want.params["alpha"], rtol=1e-3)
    np.testing.assert_allclose(fit.std_errors["alpha"], 2 * want.std_errors["alpha"], rtol=1e-2)
    assert {"persistence", "half_life"} <= set(want.derived().table.index)
    with pytest.raises(InputError, match="no usual quantities"):
        fit.derived()
