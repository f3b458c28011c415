"""Efficient importance sampling (Liesenfeld and Richard, 2003, as in Choi, 2011, chapter 2).

Starting from the Laplace approximation, each round regresses log p(y[t] | signal) on a quadratic in
the signal, under the current importance density, and makes the fit that day's site g[t]. Choi adds
the next day's integrating constant to the regressand; it is exactly quadratic, so the backward pass
of `gaussian.condition` carries it instead. Then

    p(y) = E_prior[prod g[t]] * E_importance[prod p(y[t] | signal) / g[t]],

and the last factor is averaged over fresh antithetic draws, which keeps exp(loglik) unbiased. The
key fixes every random number, so the estimate is a smooth function of the parameters.
"""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.engines.base import Engine, Likelihood
from jaxsv.engines.gaussian import Posterior, Sites, condition, covariances, deviations, means
from jaxsv.engines.laplace import Laplace, ModeEngine, ModeGuide
from jaxsv.engines.mode import differentiable, expand, prior_signal
from jaxsv.models.data import Data, Day
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of
from jaxsv.numerics.control import select
from jaxsv.numerics.errors import check_choice, check_count
from jaxsv.numerics.laws import Params
from jaxsv.numerics.small import cholesky, dot, invert_lower, mul

# Added to the variance of the regressors, so that a degenerate signal still spans a regression.
JITTER = 1e-4
HERMITE_NODES = 7, 4  # for h, and for the shock
REGRESSION_DRAWS = 64


class EIS(ModeEngine):
    """Efficient importance sampling.

    Args:
        draws: the number of paths, half of them mirror images of the rest.
        regression: "numerical" solves each regression in expectation by Gauss-Hermite quadrature
            (NAIS); "simulated" runs it on drawn paths, as Choi does.
        rounds: how many times the regressions are repeated.
    """

    name: ClassVar[str] = "eis"
    description: ClassVar[str] = "efficient importance sampling (simulated)"
    smoother_description: ClassVar[str] = "the EIS importance density (an approximation)"
    simulated: ClassVar[bool] = True

    draws: int = 256
    regression: str = "numerical"
    rounds: int = 3

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4, 100_000)
        check_choice("regression", self.regression, ("numerical", "simulated"))
        check_count("rounds", self.rounds, 1, 100)

    def pilot(self, model: Any) -> Engine:
        return Laplace()

    def approximation(self, model: Any, params: Params, data: Data, guide: Any) -> Posterior:
        return self.density(model, params, data, guide)[1]

    def evaluate(self, model: Any, params: Params, data: Data, guide: ModeGuide) -> Likelihood:
        sites, posterior = self.density(model, params, data, guide)
        spread = _draw(posterior, jax.random.fold_in(guide.key, 0), (self.draws + 1) // 2)
        days = days_of(model, params, data)
        mean = means(posterior).signal

        def log_ratio(day: Day, site: Sites, signals: Float[Array, "k S"]) -> Float[Array, " S"]:
            away = signals - site.centre[:, None]
            linear = site.slope[:, None] - mul(site.precision, away) / 2
            quadratic = site.value + sum(a * b for a, b in zip(away, linear, strict=True))
            return jax.vmap(partial(model.log_signal, params, day))(*signals) - quadratic

        paths = mean[..., None] + jnp.concatenate([spread, -spread], axis=2)
        log_weights = jax.vmap(log_ratio)(days, sites, paths).sum(0)
        average = logsumexp(log_weights) - np.log(len(log_weights)).item()
        pairs = jnp.exp(jax.lax.stop_gradient(log_weights - average)).reshape(2, -1).mean(0)
        return Likelihood(posterior.log_normaliser + average, pairs.std(ddof=1) / len(pairs) ** 0.5)

    def density(
        self, model: GaussianStateModel, params: Params, data: Data, guide: ModeGuide
    ) -> tuple[Sites, Posterior]:
        days, dynamics = days_of(model, params, data), model.dynamics(params)
        level = prior_signal(model, params, days)

        def improve(current: tuple[Sites, Posterior], _: None) -> tuple[Any, None]:
            posterior = current[1]
            jitter = JITTER * jnp.eye(level.shape[1], dtype=level.dtype)
            root = jax.vmap(cholesky)(covariances(posterior) + jitter)
            design = self._design(posterior, root, guide.key)
            regress = partial(_regress, model, params)
            axes = (0, 0, 0, *(0 if part.ndim == 3 else None for part in design))
            sites = jax.vmap(regress, axes)(days, means(posterior).signal, root, *design)
            sites = jax.vmap(_damp)(current[0], sites, root)
            proposal = condition(dynamics, level, sites)
            return select(jnp.isfinite(proposal.log_normaliser), (sites, proposal), current), None

        sites = expand(model, params, days, differentiable(model, params, data, guide.hint))
        start = sites, condition(dynamics, level, sites)
        return jax.lax.scan(improve, start, length=self.rounds)[0]

    def _design(self, posterior: Posterior, root: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        """Standardised regressors (k, n), and the map (terms, n) from responses to coefficients.

        Simulated ones differ by day, and so have a leading axis more.
        """
        k, dtype = root.shape[1], root.dtype
        if self.regression == "numerical":
            rules = [np.polynomial.hermite_e.hermegauss(n) for n in HERMITE_NODES[:k]]
            nodes, weights = (
                np.stack([axis.ravel() for axis in np.meshgrid(*part)])
                for part in zip(*rules, strict=True)
            )
            terms = np.stack(_terms(nodes))
            weighted = terms * weights.prod(0)
            solver = np.linalg.solve(weighted @ terms.T, weighted)
            return jnp.asarray(nodes, dtype), jnp.asarray(solver, dtype)
        half = _draw(posterior, jax.random.fold_in(key, 1), REGRESSION_DRAWS // 2)
        half += JITTER**0.5 * _normals(jax.random.fold_in(key, 2), half.shape, dtype)
        half = jax.vmap(lambda root, draws: mul(invert_lower(root), draws))(root, half)
        points = jnp.concatenate([half, -half], axis=2)
        columns = jax.vmap(lambda x: jnp.stack(_terms(x)))(points)
        return points, jnp.linalg.solve(columns @ columns.mT, columns)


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


def _damp(old: Sites, new: Sites, root: Float[Array, "k k"]) -> Sites:
    """Move only part of the way to the new site where h is uncertain: a full step overshoots."""
    keep = root[0, 0] ** 2 / (2 + root[0, 0] ** 2)
    away = new.centre - old.centre
    slope = old.slope - mul(old.precision, away)
    old = Sites(new.centre, old.value + dot(away, old.slope + slope) / 2, slope, old.precision)
    return jax.tree.map(lambda a, b: b + keep * (a - b), old, new)


def _normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """Drawn in float32, which is faster and gives the same numbers in either precision."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def _draw(posterior: Posterior, key: PRNGKeyArray, count: int) -> Float[Array, "T k count"]:
    (days, r, m), dtype = posterior.gain.shape, posterior.gain.dtype
    first, rest = jax.random.split(key)
    normals = _normals(first, (m, count), dtype), _normals(rest, (days, r, count), dtype)
    return deviations(posterior, *normals)
