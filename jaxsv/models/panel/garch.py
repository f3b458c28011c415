"""GARCH(1, 1) variances with constant or dynamic correlations (Bollerslev, 1990; Engle, 2002).

With u[t] = y[t] - const and z[t] = u[t] / sqrt(v[t]), all vectors of length N,

    v[t+1] = omega + alpha * u[t]^2 + beta * v[t]
    Q[t+1] = (1 - a - b) correlation + a z[t] z[t]' + b Q[t]

The correlation matrix of z[t] is the N by N matrix Q[t], scaled to a unit diagonal. Constant
correlations are the case a = b = 0. Earlier returns determine the state (v, Q), so the filter is
the recursion itself. Where returns are missing, u^2 and z z' are replaced by their expectations,
which is an approximation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.control import when
from jaxsv.backend.parallel import is_parallel
from jaxsv.core.errors import check_choice
from jaxsv.core.types import Params, Scalar
from jaxsv.domains.joint import Shares
from jaxsv.domains.matrix import Correlations
from jaxsv.domains.scalar import Domain, NonNegative, Positive
from jaxsv.models.data import Data, Day, Start
from jaxsv.models.nesting import UNIDENTIFIED, Nesting
from jaxsv.models.panel.base import ClosedFormFilter, FactoredCovariance, Noise, PanelModel, degrees
from jaxsv.models.panel.start import rough_estimates
from jaxsv.models.theory import Theory
from jaxsv.numerics.matrices import Matrix, Vector, Whitened, lower_root, normalised
from jaxsv.numerics.scans import affine_scan


class Conditional(NamedTuple):
    """The state of one day: the conditional variances, and Engle's matrix Q."""

    variances: Vector
    Q: Matrix


class MultivariateGARCH(PanelModel[Conditional]):
    """N series with GARCH(1, 1) variances, and constant (CCC) or dynamic (DCC) correlations.

    With u = y - const and z = u / sqrt(v),

        v[t+1] = omega + alpha * u[t]^2 + beta * v[t]
        Q[t+1] = (1 - a - b) correlation + a z[t] z[t]' + b Q[t]

    The correlation matrix of z[t] is Q[t], scaled to a unit diagonal. Q starts at `correlation`,
    and v at omega + (alpha + beta) mean(u^2). On a missing day, u^2 and z z' are replaced by their
    expectations.

    The model's parameters are:

    - `const`, `omega`, `alpha`, `beta`: as in `GARCH`, with one element for each series.
    - `correlation`: the N by N correlation matrix, to which Q reverts.
    - `dcc`: the pair (a, b), if the correlations are dynamic.
    - `nu`: the degrees of freedom, with t errors.

    Args:
        kind: "dcc", or "ccc" to hold Q fixed at `correlation`.
        mean: "constant", or "zero" to leave out `const`.
        errors: "normal", or "t" for a multivariate t.
        series: The number of series. Leave it out: it is taken from the data or the parameters.

    Raises:
        InputError: If an option is unknown.

    Example:
        >>> params = {"omega": [0.05, 0.1], "alpha": [0.1, 0.05], "beta": [0.85, 0.9]}
        >>> params |= {"correlation": [[1, 0.5], [0.5, 1]], "dcc": [0.03, 0.95]}
        >>> jaxsv.simulate(jaxsv.MultivariateGARCH(mean="zero"), params, 50).covariance.shape
        (50, 2, 2)
    """

    kind: str = "dcc"
    errors: str = "normal"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, ("dcc", "ccc"))
        check_choice("errors", self.errors, ("normal", "t"))

    @property
    def per_series(self) -> str:
        return "correlation"

    @property
    def factor_axes(self) -> dict[str, tuple[int, ...]]:
        return {"dcc": (0,)}

    @property
    def noise_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (0,), (self.series + 1,)

    @property
    def _dynamic(self) -> bool:
        return self.kind == "dcc" and self.series != 1

    @property
    def parameters(self) -> dict[str, Domain]:
        n = (self.series,)
        domains = self.mean_equation.parameters
        domains["omega"] = Positive(shape=n, search=(1e-9, 100.0), units=2)
        domains |= {"alpha": NonNegative(shape=n), "beta": NonNegative(shape=n, knee=1.0)}
        domains["correlation"] = Correlations(shape=n + n)
        domains |= {"dcc": Shares(shape=(2,))} if self._dynamic else {}
        return domains | ({"nu": degrees()} if self.errors == "t" else {})

    def starts(self, data: Data) -> list[Start]:
        one = np.ones(self.series)
        start: Start = {
            "omega": 0.02 * data.scale**2,
            "alpha": 0.07 * one,
            "beta": 0.91 * one,
            "correlation": rough_estimates(data).correlation,
            "dcc": np.array([0.02, 0.95]),
            "nu": 8.0,
        }
        return [self.mean_equation.start(data) | start]

    @property
    def closed_form_filter(self) -> ClosedFormFilter:
        return _Recursion(model=self)

    def tail(self, params: Params) -> Scalar | None:
        return params["nu"] if self.errors == "t" else None

    def covariance(self, params: Params, state: Conditional) -> FactoredCovariance:
        return FactoredCovariance.of(
            jnp.sqrt(state.variances)[:, None] * lower_root(normalised(state.Q))
        )

    def first_state(self, params: Params, key: PRNGKeyArray) -> Conditional:
        """Start a simulation at the unconditional variances, or else at omega / (1 - beta)."""
        gap = 1 - params["alpha"] - params["beta"]
        gap = jnp.where(gap > 0, gap, 1 - params["beta"])
        return Conditional(params["omega"] / gap, params["correlation"])

    def next_state(self, params: Params, state: Conditional, day: Day, noise: Noise) -> Conditional:
        """The step for a day on which all returns are observed, as in a simulation."""
        z = day.y / jnp.sqrt(state.variances)
        return self.after(params, state, day, z * z[:, None])

    def after(self, params: Params, state: Conditional, day: Day, outer: Matrix) -> Conditional:
        """The next day's state, given z z' or its expectation as `outer`."""
        squares = jnp.where(day.observed, day.y**2, state.variances)
        variances = params["omega"] + params["alpha"] * squares + params["beta"] * state.variances
        if not self._dynamic:
            return Conditional(variances, state.Q)
        a, b = params["dcc"]
        return Conditional(variances, (1 - a - b) * params["correlation"] + a * outer + b * state.Q)

    def nests(self, smaller: Theory) -> Nesting | None:
        extensions = {
            "mean": ("zero", "constant"),
            "errors": ("normal", "t"),
            "kind": ("ccc", "dcc"),
        }
        extended = self._extended_options(smaller, extensions)
        if extended is None:
            return None
        return UNIDENTIFIED if "kind" in extended else Nesting(int("errors" in extended))


class _Recursion(ClosedFormFilter[Conditional, Conditional]):
    """The filter. Its belief is the state itself, which earlier returns determine."""

    model: MultivariateGARCH

    @property
    def description(self) -> str:
        return "the covariance recursion (exact, unless returns are missing)"

    def first(self, params: Params, days: Day, opening: Bool[Array, "T N"]) -> Conditional:
        squares = jnp.where(opening, days.y**2, 0).sum(0) / opening.sum(0)
        variances = params["omega"] + (params["alpha"] + params["beta"]) * squares
        return Conditional(variances, params["correlation"])

    def revise(self, params: Params, belief: Conditional, day: Day) -> tuple[Conditional, Scalar]:
        R = normalised(belief.Q)
        seen = Whitened.of(R, day.y / jnp.sqrt(belief.variances), day.observed)
        log_jacobian = jnp.where(day.observed, jnp.log(belief.variances), 0).sum() / 2
        after = self.model.after(params, belief, day, seen.expected_outer(R))
        return after, seen.log_density(self.model.tail(params)) - log_jacobian

    def run(
        self, params: Params, first: Conditional, days: Day, length: Int[Array, ""]
    ) -> tuple[Conditional, Conditional, Float[Array, " T"]]:
        """Filter a whole series, by associative scans if the form is parallel in time.

        The variances are always affine recursions, and so is Q given every z z'. With a missing
        return the expectation of z z' is not linear in Q, so DCC then loops over the days.
        """
        sequential = partial(super().run, params, first, days, length)
        if not is_parallel():
            return sequential()
        before = self._scanned(params, first, days)
        results = before, *jax.vmap(partial(self.revise, params))(before, days)
        if not self.model._dynamic:
            return results
        gaps = ~days.observed.all(1) & (jnp.arange(len(days.y)) < length)
        return when(gaps.any(), lambda _: sequential(), results)

    def distributions(
        self, params: Params, before: Conditional, after: Conditional, days: Day, kind: str
    ) -> Conditional:
        return before

    def points(self, params: Params, distribution: Conditional, key: PRNGKeyArray) -> Conditional:
        return jax.tree.map(lambda x: x[None], distribution)

    def _scanned(self, params: Params, first: Conditional, days: Day) -> Conditional:
        """The state of each day, by scans. A dynamic Q is valid up to the first missing return."""
        rates = params["beta"] + jnp.where(days.observed, 0, params["alpha"])
        news = params["omega"] + params["alpha"] * days.y**2
        each_series = jax.vmap(affine_scan, in_axes=-1, out_axes=-1)
        variances = each_series(rates[:, None, None], news[:, None], first.variances[None])[1][:, 0]
        count, shape = len(variances), (len(variances), *first.Q.shape)
        if not self.model._dynamic:
            return Conditional(variances, jnp.broadcast_to(first.Q, shape))
        (a, b), z = params["dcc"], days.y / jnp.sqrt(variances)
        news = (1 - a - b) * params["correlation"] + a * z[:, None] * z[..., None]
        Q = affine_scan(
            jnp.full((count, 1, 1), b), news.reshape(count, 1, -1), first.Q.reshape(1, -1)
        )
        return Conditional(variances, Q[1].reshape(shape))
