"""Minimum distance: bring a gap g(z) near zero in the metric of its covariance V.

With D the Jacobian of g, the estimate has the covariance (D' V^-1 D)^-1. If the model is right,
g' V^-1 g is chi-squared, and g has the covariance V - D (D' V^-1 D)^-1 D' (Hansen, 1982).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from jaxsv.backend.control import best_in_turn, host, row
from jaxsv.backend.programs import program
from jaxsv.estimators.estimate import Estimate, MomentTest, Status
from jaxsv.estimators.uncertainty import uncertainty
from jaxsv.models.markov import in_range
from jaxsv.models.space import Space
from jaxsv.optimize.newton import Descent, Local, Rules, descend, unbegun


class Gap(NamedTuple):
    """g and D, and anything that speeds up the next evaluation."""

    value: Float[Array, " k"]
    jacobian: Float[Array, "k p"]
    warm_start: Any = None


class Metric(NamedTuple):
    """V, a matrix R with R' R = V^-1, and V's rank. A redundant moment gets no weight."""

    covariance: Float[Array, "k k"]
    root: Float[Array, "k k"]
    rank: Array


Measure = Callable[[Array, Any], Gap]  # (z, warm_start) -> the gap


@program
def metric_of(covariance: Float[Array, "k k"]) -> Metric:
    """The metric of a gap with this covariance."""
    sizes = jnp.sqrt(jnp.diag(covariance))
    shrink = jnp.where(sizes > 0, 1 / sizes, 0)
    values, vectors = jnp.linalg.eigh(shrink * covariance * shrink[:, None])
    firm = values > jnp.finfo(values.dtype).eps ** 0.7
    root = (vectors * jnp.where(firm, values**-0.5, 0)).T * shrink
    return Metric(covariance, jnp.where(jnp.isfinite(covariance).all(), root, jnp.nan), firm.sum())


@program
def local_of(z: Array, gap: Gap, metric: Metric) -> Local:
    """Half the distance, with Gauss and Newton's curvature."""
    g, slopes = metric.root @ gap.value, metric.root @ gap.jacobian
    return Local(z, g @ g / 2, g @ slopes, slopes.T @ slopes, gap)


def approach(measure: Measure, metric: Metric, z: Array, warm_start: Any, rules: Rules) -> Descent:
    """Search from z. The best point's `extra` is its gap."""

    def local(z: Array, last: Gap) -> Local:
        return local_of(z, measure(z, last.warm_start), metric)

    return descend(local, z, _no_gap(metric, z, warm_start), rules)


def _no_gap(metric: Metric, z: Array, warm_start: Any) -> Gap:
    blank: Any = np.zeros((len(metric.root), len(z)), z.dtype)
    return Gap(blank[:, 0], blank, warm_start)


def nearest(
    measure: Measure, metric: Metric, starts: Float[Array, "n p"], rules: Rules, insist: int
) -> Descent:
    """Search from the first `insist` starts, and from more until one converges."""
    starts = host(starts)

    def search(i: Any, _: Descent) -> Descent:
        return approach(measure, metric, row(starts, i), None, rules)

    nothing = unbegun(starts[0], _no_gap(metric, starts[0], None))
    return best_in_turn(search, _compare, nothing, insist, len(starts))


@program
def _compare(found: Descent, best: Descent) -> tuple[Array, Array]:
    """Whether the new one is better, with convergence first, and whether either converged."""
    nearer = found.best.value < best.best.value
    wins = jnp.where(found.converged == best.converged, nearer, found.converged)
    return wins, found.converged | best.converged


@program
def conclude(space: Space, at: Local, metric: Metric, converged: Array) -> Estimate:
    """The estimate, its covariance and the test, at a point whose `extra` is its gap."""
    found, gap = space.minimum(at._replace(gradient=0 * at.gradient), converged), at.extra
    x, params = found.point.x, space.named(at.z)
    sound = jnp.isfinite(at.value + at.curvature.sum()) & in_range(space.model, params)
    failures = [Status.NOT_FINITE.value, Status.LARGE_GRADIENT.value]
    status = jnp.select([~sound, ~converged], failures, Status.CONVERGED.value)
    moving = space.free & (space.side(x) == 0)
    slopes = gap.jacobian * moving
    spent = slopes @ jnp.linalg.pinv(at.curvature * moving * moving[:, None]) @ slopes.T
    variance, left = jnp.diag(metric.covariance), jnp.diag(metric.covariance - spent)
    df, nan = metric.rank - space.free.sum(), jnp.nan * at.value
    ratios = jnp.where((df > 0) & (left > 1e-4 * variance), gap.value / jnp.sqrt(left), nan)
    pvalue = jnp.where(df > 0, gammaincc(df.astype(nan.dtype) / 2, at.value), nan)
    spread = uncertainty(space, x, found.hessian, None)._asdict()
    test = MomentTest(2 * at.value, df, pvalue, ratios)
    return Estimate(params, loglik=nan, loglik_error=nan, status=status, j_test=test, **spread)
