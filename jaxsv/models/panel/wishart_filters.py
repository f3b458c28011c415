"""The filters of the two Wishart models that have one in closed form.

`Uhlig` is the conjugate filter of the Wishart random walk (Uhlig, 1997). `Realised` gives a
Gaussian quasi-likelihood for a Wishart autoregression (Gouriéroux, Jasiak and Sufana, 2009) whose
matrices are observed. Each class gives its equations. All matrices are N by N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend import lapack
from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.panel.base import ClosedFormFilter, normals
from jaxsv.models.panel.wishart_processes import Autoregressive, wishart
from jaxsv.numerics.matrices import (
    Matrix,
    Whitened,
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

POINTS = 256  # the number of states that represent one day's distribution


class WishartDistribution(NamedTuple):
    """A Wishart distribution of the precision matrix, whose mean is inv(scale)."""

    dof: Scalar
    scale: Matrix


class Uhlig(ClosedFormFilter[Matrix, WishartDistribution]):
    """The conjugate filter of the Wishart random walk. Its belief is a matrix S[t].

    Given the earlier returns, the precision is Wishart(nu, inv(S[t]) / nu). So y[t] is multivariate
    t with nu - N + 1 degrees of freedom, and

        S[t+1] = (nu S[t] + y[t] y[t]') / (nu + 1).

    Missing returns break the conjugacy. Their part of y y' is replaced by its expectation, which is
    an approximation.
    """

    series: int

    @property
    def description(self) -> str:
        return "Uhlig's filter (exact, unless returns are missing)"

    @property
    def smoother_description(self) -> str:
        return "a Wishart distribution with the smoothed mean precision (an approximation)"

    def first(self, params: Params, days: Day, opening: Bool[Array, "T N"]) -> Matrix:
        return params["level"]

    def revise(self, params: Params, belief: Matrix, day: Day) -> tuple[Matrix, Scalar]:
        nu, n = params["nu"], self.series
        seen = Whitened.of(belief, day.y, day.observed)
        shrink = jnp.sqrt((nu - n - 1) / nu)  # the returns' covariance is S / shrink^2
        widened = seen._replace(
            whitener=seen.whitener * jnp.where(day.observed, shrink, 1), white=seen.white * shrink
        )
        after = (nu * belief + seen.expected_outer(belief)) / (nu + 1)
        return after, widened.log_density(nu - n + 1)

    def distributions(
        self, params: Params, before: Array, after: Array, days: Day, kind: str
    ) -> WishartDistribution:
        nu, observed_shares = params["nu"], days.observed.mean(1, dtype=before.dtype)
        if kind == "predicted":
            return WishartDistribution(nu + 0 * observed_shares, before)
        if kind == "filtered":
            return WishartDistribution(nu + observed_shares, after)

        def step(
            later: tuple[Scalar, Matrix], day: tuple[Matrix, Scalar, Array]
        ) -> tuple[tuple[Scalar, Matrix], WishartDistribution]:
            """One backward step of the smoother, from the identity

                P[t] = P[t+1] nu / (nu + 1) + z z',    z ~ N(0, inv(S[t+1]) / (nu + 1)).

            The mean is exact. The degrees of freedom approximate the variance of the sum.
            """
            (dof, mean), (S, observed_share, last) = later, day
            own = inverse(S)
            mean = jnp.where(last, own, (nu * mean + own) / (nu + 1))
            scale = inverse(mean)
            new_share = jnp.sum(scale * own) / (self.series * (nu + 1))
            dof = jnp.where(
                last, nu + observed_share, 1 / ((1 - new_share) ** 2 / dof + new_share**2)
            )
            return (dof, mean), WishartDistribution(jnp.maximum(dof, nu), scale)

        # The smoother starts on the last day that has a return, and equals the filter from then on.
        last = jnp.cumsum(observed_shares[::-1])[::-1] - observed_shares < 0.5 / self.series
        return jax.lax.scan(step, (nu, after[-1]), (after, observed_shares, last), reverse=True)[1]

    def points(
        self, params: Params, distribution: WishartDistribution, key: PRNGKeyArray
    ) -> Float[Array, "J N N"]:
        """Draw states, and adjust them so that their mean covariance is exact."""
        n = self.series
        draws = normals(params, key, (POINTS, n, n))
        roots = jax.vmap(wishart, (None, None, 0))(
            distribution.dof, inverse(distribution.scale), draws
        )
        covariances = jax.vmap(lambda root: inverse(product(root, root.T)))(roots)
        covariances = with_mean(
            covariances, distribution.scale * distribution.dof / (distribution.dof - n - 1)
        )
        return jax.vmap(lambda matrix: lower_root(inverse(matrix)))(covariances)


class Noncentral(NamedTuple):
    """A noncentral Wishart distribution: that of X X', where the columns of X are independent.

    Each column has the covariance `variance`, and (E X)(E X)' = centre @ centre.T.
    """

    centre: Matrix
    variance: Matrix
    known: Bool[Array, ""]  # whether the matrix was observed, and so equals centre @ centre.T


class Realised(ClosedFormFilter[Noncentral, Noncentral]):
    """The filter of a Wishart autoregression whose matrices are the data.

    Each matrix is noncentral Wishart given the last observed one. That density involves a
    hypergeometric function of a matrix, so the filter uses a quasi-likelihood: the normal density
    with the exact mean and covariance of the matrix's entries. In the basis that turns `variance`
    into the identity and centre @ centre.T into diag(m), those entries are uncorrelated. Entry
    [i, j] then has the mean [i = j] (nu + m[i]) and the variance (1 + [i = j]) (nu + m[i] + m[j]).

    A day on which any entry is missing is skipped entirely.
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
        covariance = self.process.column_covariance(params)
        return Noncentral(jnp.zeros_like(covariance), covariance, jnp.bool_(False))

    def _filtered(self, belief: Noncentral, day: Day) -> Noncentral:
        """The distribution of a day's matrix given that day's data."""
        known = day.observed.all()
        root = lower_root(jnp.where(known, day.y, np.eye(len(day.y), dtype=int)))
        return Noncentral(jnp.where(known, root, belief.centre), belief.variance, known)

    def revise(self, params: Params, belief: Noncentral, day: Day) -> tuple[Noncentral, Scalar]:
        nu, n, W = params["nu"], len(day.y), whitener(belief.variance)
        centre, unit = product(W, belief.centre), np.eye(n, dtype=int)
        # The eigenvectors have no derivative where eigenvalues coincide, so separate them slightly.
        jitter = jnp.diag(1e-7 * jnp.arange(n, dtype=W.dtype))
        m, basis = lapack.eigh(product(centre, centre.T) + jitter)
        residuals = product(basis.T, W, day.y, W.T, basis) - unit * (nu + m)
        variances = (1 + unit) * (nu + m + m[:, None])
        terms = jnp.tril(LOG_2PI + jnp.log(variances) + residuals**2 / variances)
        value = (n + 1) * log_diagonal(W) - terms.sum() / 2
        now, phi = self._filtered(belief, day), self.process.transition(params)
        variance = jnp.where(now.known, 0, product(phi, now.variance, phi.T))
        variance += params["shock_covariance"]
        after = Noncentral(product(phi, now.centre), variance, belief.known)
        return after, jnp.where(now.known, value, 0)

    def distributions(
        self, params: Params, before: Noncentral, after: Noncentral, days: Day, kind: str
    ) -> Noncentral:
        return before if kind == "predicted" else jax.vmap(self._filtered)(before, days)

    def points(
        self, params: Params, distribution: Noncentral, key: PRNGKeyArray
    ) -> Float[Array, "J N N"]:
        """Draw states with the exact mean, or repeat the matrix if it was observed."""
        nu, n, shocks = params["nu"], len(distribution.centre), lower_root(distribution.variance)
        draws = normals(params, key, (POINTS, n, n + 1))
        # A singular centre has no Cholesky factor, so add a tiny positive definite matrix.
        floor = 1e-6 * product(shocks, bartlett(nu, 0 * shocks))
        centre = lower_root(
            product(distribution.centre, distribution.centre.T) + product(floor, floor.T)
        )
        roots = jax.vmap(noncentral_wishart, (None, None, None, 0))(nu, centre, shocks, draws)
        mean = product(distribution.centre, distribution.centre.T) + nu * distribution.variance
        roots = jax.vmap(lower_root)(with_mean(roots @ roots.mT, mean))
        return jnp.where(distribution.known, distribution.centre, roots)
