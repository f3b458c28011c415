"""A fit in two steps: the mean equation by least squares, then the rest by the likelihood.

The first step's covariance is White's, which allows for the changing variance. The second step
takes its estimates as known, and the covariance between the steps is given as zero. Both are right
in large samples if the errors are symmetric and there is no leverage.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError
from jaxsv.core.types import Params
from jaxsv.engines.base import Engine
from jaxsv.estimators import likelihood
from jaxsv.estimators.estimate import Estimate, Status
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.markov import Model
from jaxsv.models.space import Layout
from jaxsv.numerics.thin_svd import thin_svd

MAX_STEPS = 200


class LeastSquares(NamedTuple):
    """The first step."""

    params: Params
    covariance: Float[Array, "a a"]
    unidentified: Bool[Array, " a"]
    converged: Bool[Array, ""]


def maximise(
    engine: Engine,
    model: Model,
    data: Data,
    key: PRNGKeyArray,
    fixed: Params,
    start: list[Params],
    covariance: str,
) -> Estimate:
    """As `likelihood.maximise`. Least squares needs no start, so any for the mean is dropped."""
    domains = engine.domains(model, data)
    in_mean = {*model.mean_equation.parameters, "beta_mean"} - set(fixed)
    mean = Layout(items=tuple(item for item in domains.items() if item[0] in in_mean))
    if not mean.items:
        return likelihood.maximise(engine, model, data, key, fixed, start, covariance)
    if isinstance(model, GaussianStateModel) and outline(model).same_day:
        names = ", ".join(repr(name) for name, _ in mean.items)
        raise InputError(
            f"method {engine.name!r} cannot estimate {names} for {model}: same-day leverage gives"
            " exp(h / 2) e a mean of its own, which biases least squares; fix the mean equation,"
            " use mean='zero', or use method='auto'"
        )
    first = least_squares(model, mean, data, fixed)
    start = [{name: one[name] for name in one if name not in in_mean} for one in start]
    second = likelihood.maximise(engine, model, data, key, fixed | first.params, start, covariance)
    return _join(Layout(items=tuple(domains.items())), mean, first, second)


@program
def least_squares(model: Model, mean: Layout, data: Data, fixed: Params) -> LeastSquares:
    """Gauss-Newton steps: a lag that is missing, or before the first day, is itself estimated."""
    dtype, observed = data.y.dtype, data.observed
    eps = float(jnp.finfo(dtype).eps)

    def residuals(x: Array) -> tuple[Array, Array]:
        params = fixed | mean.unflatten(x)
        u = (model.mean_equation.residuals(params, data) / data.scale).ravel()
        return u, u

    def step(state: Any) -> Any:
        x, *_, count = state
        slopes, u = jax.jacfwd(residuals, has_aux=True)(x)
        sizes = jnp.linalg.norm(slopes, axis=0)
        sizes = jnp.where(sizes > 0, sizes, 1)
        padded = jnp.pad(slopes / sizes, ((0, len(x)), (0, 0)))  # never fewer rows than columns
        basis, values, axes = thin_svd(padded)
        firm = values > eps**0.6
        parts = basis[: len(u)].T * firm[:, None] * u
        shares = (axes.T / jnp.where(firm, values, 1)) @ parts / sizes[:, None]
        shares = shares.reshape(len(x), len(data.y), -1).sum(2)
        rounding = 16 * eps * jnp.linalg.norm(jnp.where(observed, data.y, 0) / data.scale)
        done = jnp.linalg.norm(parts.sum(1)) <= eps**0.75 * jnp.linalg.norm(u) + rounding
        return x - shares.sum(1), shares @ shares.T, ~firm @ axes**2 > 1e-6, done, count + 1

    a = sum(domain.size for _, domain in mean.items)
    begin: Any = jnp.zeros(a, dtype), jnp.zeros((a, a), dtype), jnp.zeros(a, bool), False, 0
    x, spread, flat, done, _ = jax.lax.while_loop(
        lambda state: ~state[3] & (state[4] < MAX_STEPS), step, begin
    )
    spread = jnp.where(flat | flat[:, None], jnp.nan, spread)
    return LeastSquares(mean.unflatten(x), spread, flat, done)


@program
def _join(whole: Layout, mean: Layout, first: LeastSquares, second: Estimate) -> Estimate:
    places = whole.unflatten(np.arange(len(second.covariance)))
    rows = np.concatenate([places[name].ravel() for name, _ in mean.items])
    covariance = second.covariance.at[np.ix_(rows, rows)].set(first.covariance)
    lost = jnp.isnan(jnp.diag(covariance))
    flat = {name: flags.any() for name, flags in mean.unflatten(first.unidentified).items()}
    short = second.converged & ~first.converged
    return second._replace(
        std_errors=whole.unflatten(jnp.sqrt(jnp.diag(covariance))),
        covariance=jnp.where(lost | lost[:, None], jnp.nan, covariance),
        status=jnp.where(short, Status.LARGE_GRADIENT.value, second.status),
        unidentified=second.unidentified | flat,
    )
