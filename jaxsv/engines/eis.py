"""Efficient importance sampling (Liesenfeld and Richard, 2003, as in Choi, 2011, chapter 2).

Starting from the Laplace approximation, each round regresses log p(y[t] | signal) on a quadratic in
the signal, under the current importance density, and makes the fit that day's site g[t]. Choi adds
the next day's integrating constant to the regressand; it is exactly quadratic, so the backward pass
of `gaussian.condition` carries it instead.

For a model whose mode is misleading, the rounds start from the returns' moving variance instead.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend import lapack
from jaxsv.backend.control import select
from jaxsv.backend.programs import program
from jaxsv.core.errors import check_choice, check_count
from jaxsv.core.types import Params
from jaxsv.engines.gaussian import Posterior, Sites, condition, covariances, means, recentre
from jaxsv.engines.importance import GaussianSampler, Sampler, draw, normals
from jaxsv.engines.mode import Signal, differentiable, expand, find_mode, prior_signal
from jaxsv.models.data import Data, Day, moving_log_variance
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of
from jaxsv.numerics.small import cholesky, invert_lower, mul, positive_part

# Added to the variance of the regressors, so that a degenerate signal still spans a regression.
JITTER = 1e-4
HERMITE_NODES = 7, 4  # for h, and for the shock
REGRESSION_DRAWS = 64
EXTRA_ROUNDS = 4  # from a crude start


class Regressing(Sampler):
    """The options of efficient importance sampling, besides those of any sampler.

    Args:
        regression: "numerical" solves each regression in expectation by Gauss-Hermite quadrature
            (NAIS); "simulated" runs it on drawn paths, as Choi does.
        rounds: how many times the regressions are repeated.
    """

    name: ClassVar[str] = "eis"
    description: ClassVar[str] = "efficient importance sampling (simulated)"
    smoother_description: ClassVar[str] = "the EIS importance density (an approximation)"

    regression: str = "numerical"
    rounds: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("regression", self.regression, ("numerical", "simulated"))
        check_count("rounds", self.rounds, 1, 100)


class Design(NamedTuple):
    """Where a round's regressions are run: at `centre + root @ points`."""

    centre: Signal
    root: Float[Array, "T k k"]
    points: Float[Array, "*T k n"]  # simulated ones differ by day
    solver: Float[Array, "*T terms n"]  # the map from responses to coefficients


class Setup(NamedTuple):
    """All but the last round, which `density` runs at the parameters it is given."""

    warm_start: Signal
    key: PRNGKeyArray
    sites: Sites
    design: Design


class EIS(Regressing, GaussianSampler):
    """Efficient importance sampling of a Gaussian state."""

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Setup:
        options = EIS(regression=self.regression, rounds=self.rounds)  # `draws` compiles nothing
        mode = find_mode(model, params, data, warm_start) if model.regular else warm_start
        return _early_rounds(options, model, params, data, key, mode)

    def density(
        self, model: Any, params: Params, data: Data, setup: Setup
    ) -> tuple[Sites, Posterior]:
        days = days_of(model, params, data)
        prior = model.dynamics(params), prior_signal(model, params, days)
        sites = _regressions(model, params, days, setup.design)
        proper = jnp.isfinite(condition(*jax.lax.stop_gradient((*prior, sites))).log_normaliser)
        sites = select(proper, sites, setup.sites)
        return sites, condition(*prior, sites)


@program
def _early_rounds(
    options: EIS, model: Any, params: Params, data: Data, key: PRNGKeyArray, mode: Signal
) -> Setup:
    days = days_of(model, params, data)
    prior = model.dynamics(params), prior_signal(model, params, days)

    def improve(state: tuple[Sites, Array, Sites, Design], _: None) -> tuple[Any, None]:
        """Take up the last round's sites and propose the next. If improper, go less far."""
        proposed, reach = state[:2]
        posterior = condition(*prior, proposed)
        proper, design = (
            jnp.isfinite(posterior.log_normaliser),
            _design(options.regression, posterior, key),
        )
        sites, design = select(proper, (proposed, design), state[2:])
        reach = jnp.where(proper, jnp.minimum(2 * reach, 1), reach / 3)
        target = _regressions(model, params, days, design)
        if not model.regular:  # negative precisions can leave the next design nearly singular
            target = target._replace(precision=jax.vmap(positive_part)(target.precision))
        return (
            jax.vmap(partial(_damp, reach))(sites, target, design.root),
            reach,
            sites,
            design,
        ), None

    if model.regular:
        sites = expand(model, params, days, differentiable(model, params, data, mode))
    else:
        sites = _crude_sites(data, prior[1])
    shapes = jax.eval_shape(lambda: _design(options.regression, condition(*prior, sites), key))
    unknown = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), shapes)
    start = sites, jnp.ones((), mode.dtype), sites, unknown
    rounds = options.rounds + (0 if model.regular else EXTRA_ROUNDS)
    return Setup(mode, key, *jax.lax.scan(improve, start, length=rounds)[0][2:])


def _crude_sites(data: Data, level: Signal) -> Sites:
    """Each day says that h is the moving log-variance, as firmly as a normal return would."""
    guess, unit = moving_log_variance(data, 9), np.eye(level.shape[1], dtype=level.dtype)[0]
    known = data.observed & ~jnp.isnan(guess)
    precision = known[:, None, None] * unit * unit[:, None] / 2
    return Sites(jnp.nan_to_num(guess)[:, None] * unit, 0 * level[:, 0], 0 * level, precision)


def _design(regression: str, posterior: Posterior, key: PRNGKeyArray) -> Design:
    centre = means(posterior).signal
    k, dtype = centre.shape[1], centre.dtype
    root = jax.vmap(cholesky)(covariances(posterior) + JITTER * jnp.eye(k, dtype=dtype))
    if regression == "numerical":
        rules = [np.polynomial.hermite_e.hermegauss(n) for n in HERMITE_NODES[:k]]
        nodes, weights = (
            np.stack([axis.ravel() for axis in np.meshgrid(*part)])
            for part in zip(*rules, strict=True)
        )
        terms = np.stack(_terms(nodes))
        weighted = terms * weights.prod(0)
        solver = np.linalg.solve(weighted @ terms.T, weighted)
        return Design(centre, root, jnp.asarray(nodes, dtype), jnp.asarray(solver, dtype))
    half = jnp.stack(draw(posterior, jax.random.fold_in(key, 1), REGRESSION_DRAWS // 2), axis=1)
    half += JITTER**0.5 * normals(jax.random.fold_in(key, 2), half.shape, dtype)
    half = jax.vmap(lambda root, draws: mul(invert_lower(root), draws))(root, half)
    points = jnp.concatenate([half, -half], axis=2)
    columns = jax.vmap(lambda x: jnp.stack(_terms(x)))(points)
    return Design(centre, root, points, jax.vmap(lapack.solve)(columns @ columns.mT, columns))


def _regressions(model: GaussianStateModel, params: Params, days: Day, design: Design) -> Sites:
    axes = [0 if part.ndim == 3 else None for part in design[2:]]
    return jax.vmap(partial(_regress, model, params), (0, 0, 0, *axes))(days, *design)


def _terms(x: Any) -> list[Any]:
    """The monomials of a quadratic in the rows of x: 1, each x[i], each x[i] x[j] with i <= j."""
    return [1 + 0 * x[0], *x, *(x[i] * x[j] for i, j in zip(*np.triu_indices(len(x)), strict=True))]


def _regress(
    model: GaussianStateModel,
    params: Params,
    day: Day,
    centre: Float[Array, " k"],
    root: Float[Array, "k k"],
    points: Float[Array, "k n"],
    solver: Float[Array, "terms n"],
) -> Sites:
    """One day's site, from a regression on the signals `centre + root @ points`."""
    k = len(centre)
    signals = centre[:, None] + mul(root, points)
    coefficients = solver @ jax.vmap(partial(model.log_signal, params, day))(*signals)
    upper = jnp.zeros((k, k), root.dtype).at[np.triu_indices(k)].set(coefficients[k + 1 :])
    inverse = invert_lower(root)
    slope, precision = (
        mul(inverse.T, coefficients[1 : k + 1]),
        mul(inverse.T, upper + upper.T, inverse),
    )
    return Sites(centre, coefficients[0], slope, -precision)


def _damp(reach: Array, old: Sites, new: Sites, root: Float[Array, "k k"]) -> Sites:
    """Move only part of the way to the new site where h is uncertain: a full step overshoots."""
    keep = 1 - reach * 2 / (2 + root[0, 0] ** 2)
    return jax.tree.map(lambda a, b: b + keep * (a - b), recentre(old, new.centre), new)
