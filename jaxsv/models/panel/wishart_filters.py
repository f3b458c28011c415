"""The two Wishart models whose filters are recursions in closed form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend import lapack
from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.panel.base import Belief, normals
from jaxsv.models.panel.wishart_processes import Autoregressive, wishart
from jaxsv.numerics.matrices import (
    Matrix,
    Seen,
    bartlett,
    inverse,
    log_diagonal,
    lower_root,
    noncentral_wishart,
    product,
    whitener,
    with_mean,
)
from jaxsv.numerics.special import LOG_2PI

POINTS = 256


class WishartLaw(NamedTuple):
    """A precision that is Wishart, with the mean inv(scale)."""

    dof: Scalar
    scale: Matrix


class Uhlig(Belief):
    """The belief S says that the precision is Wishart(nu, inv(S) / nu), and

        S[t+1] = (nu S[t] + y[t] y[t]') / (nu + 1).

    Missing returns break this conjugacy. They take their expected part of y y'.
    """

    series: int

    @property
    def description(self) -> str:
        return "Uhlig's filter (exact, unless returns are missing)"

    @property
    def smoother_description(self) -> str:
        return "a Wishart law with the smoothed mean precision (an approximation)"

    def first(self, params: Params, days: Day, opening: Bool[Array, "T N"]) -> Matrix:
        return params["level"]

    def revise(self, params: Params, belief: Matrix, day: Day) -> tuple[Matrix, Scalar]:
        nu, n = params["nu"], self.series
        seen = Seen.of(belief, day.y, day.observed)
        shrink = jnp.sqrt((nu - n - 1) / nu)  # from S to the covariance of the returns
        widened = seen._replace(
            whitener=seen.whitener * jnp.where(day.observed, shrink, 1), white=seen.white * shrink
        )
        after = (nu * belief + seen.expected_outer(belief)) / (nu + 1)
        return after, widened.log_density(nu - n + 1)

    def laws(self, params: Params, before: Array, after: Array, days: Day, kind: str) -> WishartLaw:
        nu, shares = params["nu"], days.observed.mean(1, dtype=before.dtype)
        if kind == "predicted":
            return WishartLaw(nu + 0 * shares, before)
        if kind == "filtered":
            return WishartLaw(nu + shares, after)

        def step(later: Any, day: Any) -> tuple[Any, WishartLaw]:
            """P[t] = P[t+1] nu / (nu + 1) + z z', with independent z ~ N(0, inv(S) / (nu + 1))."""
            (dof, mean), (S, share, last) = later, day
            own = inverse(S)
            mean = jnp.where(last, own, (nu * mean + own) / (nu + 1))
            scale = inverse(mean)
            fresh = jnp.sum(scale * own) / (self.series * (nu + 1))
            dof = jnp.where(last, nu + share, 1 / ((1 - fresh) ** 2 / dof + fresh**2))
            return (dof, mean), WishartLaw(jnp.maximum(dof, nu), scale)

        last = jnp.cumsum(shares[::-1])[::-1] - shares < 0.5 / self.series
        return jax.lax.scan(step, (nu, after[-1]), (after, shares, last), reverse=True)[1]

    def points(self, params: Params, law: WishartLaw, key: PRNGKeyArray) -> Float[Array, "J N N"]:
        n = self.series
        draws = normals(params, key, (POINTS, n, n))
        roots = jax.vmap(wishart, (None, None, 0))(law.dof, inverse(law.scale), draws)
        covariances = jax.vmap(lambda root: inverse(product(root, root.T)))(roots)
        covariances = with_mean(covariances, law.scale * law.dof / (law.dof - n - 1))
        return jax.vmap(lambda matrix: lower_root(inverse(matrix)))(covariances)


class Noncentral(NamedTuple):
    """The law of X X', where E X E X' is centre centre' and each column has this `variance`."""

    centre: Matrix
    variance: Matrix
    known: Bool[Array, ""]  # whether it is centre centre' exactly


class Realised(Belief):
    """A Wishart autoregression that is observed. A day with any entry missing is skipped whole.

    Its density holds a hypergeometric function of a matrix. The quasi-likelihood is the normal one
    with the exact mean and covariance of the matrix's entries. Those are uncorrelated in the basis
    that whitens `variance` and makes the centre's square diagonal.
    """

    process: Autoregressive

    @property
    def description(self) -> str:
        return "Gaussian quasi-likelihood of the realised covariances"

    @property
    def quasi(self) -> bool:
        return True

    @property
    def smoother_description(self) -> str:
        return "the realised covariances, and their predictions on missing days"

    def first(self, params: Params, days: Day, opening: Bool[Array, "T N N"]) -> Noncentral:
        settled = self.process.settled(params)
        return Noncentral(jnp.zeros_like(settled), settled, jnp.bool_(False))

    def _seen(self, belief: Noncentral, day: Day) -> Noncentral:
        known = day.observed.all()
        root = lower_root(jnp.where(known, day.y, np.eye(len(day.y), dtype=int)))
        return Noncentral(jnp.where(known, root, belief.centre), belief.variance, known)

    def revise(self, params: Params, belief: Noncentral, day: Day) -> tuple[Noncentral, Scalar]:
        nu, n, W = params["nu"], len(day.y), whitener(belief.variance)
        centre, unit = product(W, belief.centre), np.eye(n, dtype=int)
        # Equal eigenvalues have no derivative.
        apart = jnp.diag(1e-7 * jnp.arange(n, dtype=W.dtype))
        m, basis = lapack.eigh(product(centre, centre.T) + apart)
        gaps = product(basis.T, W, day.y, W.T, basis) - unit * (nu + m)
        variances = (1 + unit) * (nu + m + m[:, None])
        terms = jnp.tril(LOG_2PI + jnp.log(variances) + gaps**2 / variances)
        value = (n + 1) * log_diagonal(W) - terms.sum() / 2
        now, phi = self._seen(belief, day), self.process.transition(params)
        variance = jnp.where(now.known, 0, product(phi, now.variance, phi.T))
        variance += params["shock_covariance"]
        after = Noncentral(product(phi, now.centre), variance, belief.known)
        return after, jnp.where(now.known, value, 0)

    def laws(self, params: Params, before: Any, after: Any, days: Day, kind: str) -> Noncentral:
        return before if kind == "predicted" else jax.vmap(self._seen)(before, days)

    def points(self, params: Params, law: Noncentral, key: PRNGKeyArray) -> Float[Array, "J N N"]:
        nu, n, shocks = params["nu"], len(law.centre), lower_root(law.variance)
        draws = normals(params, key, (POINTS, n, n + 1))
        # One step from a singular centre would have no Cholesky factor.
        floor = 1e-6 * product(shocks, bartlett(nu, 0 * shocks))
        centre = lower_root(product(law.centre, law.centre.T) + product(floor, floor.T))
        roots = jax.vmap(noncentral_wishart, (None, None, None, 0))(nu, centre, shocks, draws)
        mean = product(law.centre, law.centre.T) + nu * law.variance
        roots = jax.vmap(lower_root)(with_mean(roots @ roots.mT, mean))
        return jnp.where(law.known, law.centre, roots)
