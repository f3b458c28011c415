"""The chain of a Gaussian state of one number, on a grid that follows its posterior mean.

    x[t+1] = level + phi (x[t] - level) + sigma eta[t]

The shock that leads from node i of row t to node j of the next is

    eta = drift[t] + (offset[j] - phi offset[i]) / sigma,

where the drift is the shock that leads from one centre to the other. The weight of that move is the
density of eta given the day's return, which has one of four forms, from the cheapest up:

- Without leverage it is the standard normal. The square of eta then splits into one matrix for all
  days, and terms that are linear in either day's offset and so join the weights of the nodes.
- Where the return fixes the normal z behind it, eta is N(rho z, 1 - rho^2).
- Where the model gives the cumulants of z, as for t errors, it is a normal times an Edgeworth
  polynomial. The next order of that expansion estimates its error.
- Otherwise it is the standard normal times the model's `log_coupling`, at every pair of nodes.

With same-day leverage the return of day t depends on the node that the move reaches. Row t then
holds the log-variance of the day before, and the return's density is part of the move.
"""

import enum
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.core.types import Params, Scalar
from jaxsv.engines.quadrature import recursion
from jaxsv.engines.quadrature.chain import Chain, Grid, Rows, Scales, at_nodes
from jaxsv.engines.quadrature.moves import (
    Edgeworth,
    Kernel,
    NextDayMoves,
    Normal,
    Pairwise,
    SameDayMoves,
    off_zero,
)
from jaxsv.engines.quadrature.recursion import Block, Distribution, Filter
from jaxsv.engines.results import Predicted
from jaxsv.models.data import Data, Day
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.numerics.special import LOG_2PI, fast_exp, fast_log, log_normal

BLUR = 0.95  # the least standard deviation of a move on a blurred grid, over the spacing
LARGE_SURPRISE, LARGE_SHOCK, RIVAL_REACH = 25.0, 6.0, 3.0  # see `least_reach`
SHOCK_SPACING, SHOCK_NODES = 0.4, 41  # of a same-day shock, as part of a predicted state


class Form(enum.Enum):
    """The form of the shock's density given the return."""

    INDEPENDENT = enum.auto()
    NORMAL = enum.auto()
    EDGEWORTH = enum.auto()
    PAIRWISE = enum.auto()


@functools.lru_cache(maxsize=256)
def cheapest_form(model: GaussianStateModel) -> Form:
    """The first form that the model allows."""
    if outline(model).signal == 1:
        return Form.INDEPENDENT
    number: Any = jax.ShapeDtypeStruct((), jnp.float32)
    params = {name: number.update(shape=domain.shape) for name, domain in model.parameters.items()}
    arguments = params, number, Day(number, number.update(dtype=bool), number)
    if jax.eval_shape(model.normal_score, *arguments) is not None:
        return Form.NORMAL
    if jax.eval_shape(model.normal_cumulants, *arguments) is not None:
        return Form.EDGEWORTH
    return Form.PAIRWISE


class Autoregression(NamedTuple):
    """The dynamics in the units of the log-variance. `sigma` has the sign of the shock's effect."""

    level: Scalar
    phi: Scalar
    sigma: Scalar
    rho: Scalar
    first_deviation: Scalar
    loading: Scalar  # the change in x for a unit of the model's own state

    @property
    def move_deviation(self) -> Scalar:
        return jnp.abs(self.sigma) * jnp.sqrt(1 - self.rho**2)

    def shock(self, x: Array, following: Array) -> Array:
        return (following - self.level - self.phi * (x - self.level)) / self.sigma


class GaussianChain(Chain):
    """The chain of a `GaussianStateModel` whose state is one number."""

    follows: ClassVar[bool] = True

    form: Form

    @property
    def lag(self) -> int:
        return int(outline(self.model).same_day)

    @property
    def approximate(self) -> bool:
        return self.form is Form.EDGEWORTH

    @property
    def batches_well(self) -> bool:
        return self.form in (Form.INDEPENDENT, Form.NORMAL)

    def autoregression(self, params: Params, grid: Grid | None = None) -> Autoregression:
        """The dynamics, with wider moves if the grid is blurred."""
        dynamics = self.model.dynamics(params)
        impact, first = dynamics.impact[0, 0], dynamics.first_root[0, 0]
        loading = dynamics.loading[0] if dynamics.lead is None else dynamics.lead[0] / impact
        rho = 0 * impact if dynamics.leverage is None else dynamics.leverage[0]
        phi, sigma = dynamics.transition[0, 0], loading * impact
        found = Autoregression(dynamics.level, phi, sigma, rho, jnp.abs(loading * first), loading)
        if grid is None:
            return found
        # Blurring adds noise to the shock, and leaves the effect of the return as it is.
        least = jnp.where(grid.blurred, BLUR * grid.spacing, 0)
        growth = jnp.sqrt(1 + jnp.maximum(least**2 - found.move_deviation**2, 0) / sigma**2)
        first = jnp.maximum(found.first_deviation, least)
        return found._replace(sigma=sigma * growth, rho=rho / growth, first_deviation=first)

    def scales(self, params: Params, data: Data, ends: Float[Array, " 2"]) -> Scales:
        state = self.autoregression(params)
        first, move = state.first_deviation, state.move_deviation
        move = move if outline(self.model).known_start else jnp.minimum(first, move)
        return Scales(state.level, jnp.zeros_like(ends), first, move, state.loading, state.rho)

    def first(self, params: Params, grid: Grid) -> Distribution:
        state, offsets = self.autoregression(params, grid), self.offsets(grid)
        if outline(self.model).known_start:
            return (offsets == 0).astype(offsets.dtype)[None]
        log_density = log_normal(grid.centres[0] + offsets, state.level, state.first_deviation**2)
        return (grid.spacing * fast_exp(log_density))[None]

    def centred(self, params: Params, rows: Rows) -> Rows:
        if not outline(self.model).known_start:
            return rows
        level = self.autoregression(params).level
        centre = jnp.where(rows.number == 0, level, rows.centre)
        return rows._replace(
            centre=centre, previous=jnp.where(rows.number == 1, level, rows.previous)
        )

    def block(self, params: Params, grid: Grid, rows: Rows) -> Block:
        state, rows = self.autoregression(params, grid), self.centred(params, rows)
        h, log_densities = self._log_densities(params, grid, rows)
        steps, cell = self.offsets(grid) / state.sigma, grid.spacing / state.sigma
        drift, linked = state.shock(rows.centre, rows.following)[:, None], rows.linked[:, None]
        log_scale = jnp.log(jnp.abs(cell)) - LOG_2PI / 2
        if self._has_constant_moves:
            # With u = steps and d = drift, -eta^2 / 2 is -(u[j] - phi u[i])^2 / 2, plus
            # d (phi u[i] - d / 2), which joins this row's weights, less d u[j], the next row's.
            leaving = jnp.where(linked, log_scale + drift * (state.phi * steps - drift / 2), 0)
            log_weights = log_densities + leaving - _drift_into(state, rows) * steps
            moves = fast_exp(-0.5 * (steps - state.phi * steps[:, None]) ** 2)
            return Block(log_weights, None, constant=moves[None])

        rho = jnp.where(rows.day.observed, state.rho, 0)[:, None]
        middle = steps[self.nodes // 2]
        if self.lag:
            shock = drift + steps - state.phi * middle, -state.phi * cell
        else:
            shock = drift + middle - state.phi * steps, cell
        kernel, log_factor = self._kernel(params, rows.day, h, rho, *shock)
        log_scale += log_factor
        if not self.lag:
            log_weights = log_densities + jnp.where(linked, log_scale, 0)
            return Block(log_weights, None, daily=NextDayMoves(kernel))
        peaks = jax.lax.stop_gradient(log_densities).max(1, keepdims=True)
        daily = SameDayMoves(kernel, fast_exp(log_scale + log_densities - peaks))
        return Block(jnp.broadcast_to(peaks, h.shape), None, daily=daily)

    @property
    def _has_constant_moves(self) -> bool:
        return self.form is Form.INDEPENDENT and not self.lag

    def _log_densities(self, params: Params, grid: Grid, rows: Rows) -> tuple[Array, Array]:
        """The day's log-variance h at each node, and log p(y[t] | h)."""
        centre = rows.following if self.lag else rows.centre
        h = (centre + rows.day.shift)[:, None] + self.offsets(grid)
        return h, at_nodes(functools.partial(self.model.log_day, params), rows.day, h)

    def _kernel(
        self,
        params: Params,
        days: Day,
        h: Float[Array, "B N"],
        rho: Float[Array, "B 1"],
        intercept: Float[Array, "B N"],
        slope: Scalar,
    ) -> tuple[Kernel, Array]:
        """The density of the shock `intercept + slope * j`, and the log of a factor left out."""
        model = self.model
        if self.form is Form.PAIRWISE:
            each_row = jax.tree.map(
                lambda x: jnp.broadcast_to(x, (len(h), *x.shape)), (slope, params)
            )
            days = days._replace(observed=days.observed.astype(h.dtype))
            return Pairwise(intercept, each_row[0], model, each_row[1], days, h, rho[:, 0]), 0 * rho
        mean, variance, higher = 0.0, 0.0, []  # the cumulants of z given h and the return
        if self.form is Form.NORMAL:
            mean = at_nodes(lambda day, h: model.normal_score(params, h, day), days, h)
        elif self.form is Form.EDGEWORTH:
            cumulants = at_nodes(lambda day, h: model.normal_cumulants(params, h, day), days, h)
            mean, variance, *higher = cumulants
        sharpness = jax.lax.rsqrt(1 - rho**2 * (1 - variance))  # 1 / the shock's deviation
        r = sharpness * (intercept - rho * mean), sharpness * slope
        if not higher:
            return Normal.of(*r), jnp.log(sharpness)
        k3, k4, k5 = (k * (rho * sharpness) ** order for order, k in enumerate(higher, 3))
        omitted = jnp.zeros((len(h), 2), h.dtype)
        return Edgeworth(r[0], off_zero(r[1]), k3, k4, k5, omitted), fast_log(sharpness)

    def approximation_error(self, derivatives: Block) -> Float[Array, "B 2"] | None:
        return derivatives.daily.kernel.omitted if self.form is Form.EDGEWORTH else None

    def least_reach(
        self, params: Params, means: Float[Array, " rows"], deviation: Scalar, surprise: Scalar
    ) -> Scalar:
        """The half-width that covers a possible second mode.

        Under next-day leverage, a huge return can also be explained by a very low log-variance on
        the day before, whose huge z drove the shock. Nothing near the first mode shows that. A mode
        k standard deviations away costs about k^2 / 2 in log density, and gains at most `surprise`,
        so cover k = sqrt(2 surprise). After a large shock, also cover `RIVAL_REACH` times its move.
        """
        if self.form is Form.INDEPENDENT or self.lag:
            return super().least_reach(params, means, deviation, surprise)
        state = self.autoregression(params)
        shock = jnp.nanmax(jnp.abs(state.shock(means[:-1], means[1:])), initial=0)
        return jnp.maximum(
            jnp.where(surprise > LARGE_SURPRISE, deviation * jnp.sqrt(2 * surprise), 0),
            jnp.where(shock > LARGE_SHOCK, RIVAL_REACH * shock * jnp.abs(state.sigma), 0),
        )

    def read_filter(
        self, params: Params, grid: Grid, rows: Rows, found: Filter
    ) -> tuple[Float[Array, "B K N"], Float[Array, "B K N"], Float[Array, " B"]]:
        if self.lag:
            block = self.block(params, grid, rows)
            unseen = rows._replace(day=rows.day._replace(observed=jnp.zeros_like(rows.used)))
            before, after = (
                self._moved(one, found) for one in (self.block(params, grid, unseen), block)
            )
            log_before, log_joint = _log(before, rows), _log(after, rows) + block.log_weights
        else:
            log_before = _log(found.predicted[:, 0], rows)
            if self._has_constant_moves:  # restore the factor that `block` put in the weights
                state = self.autoregression(params, grid)
                log_before -= _drift_into(state, rows) * self.offsets(grid) / state.sigma
            log_before = jax.nn.log_softmax(log_before)
            log_joint = log_before + self._log_densities(params, grid, rows)[1]
        predicted, filtered = jax.nn.softmax(log_before), jax.nn.softmax(log_joint)
        return predicted[:, None], filtered[:, None], jax.nn.logsumexp(log_joint, axis=1)

    def _moved(self, block: Block, found: Filter) -> Float[Array, "B N"]:
        move = functools.partial(recursion.advance, block)
        return jax.lax.map(lambda row: move(*row)[0], (block.daily, found.filtered))

    def markov_states(self, scales: Scales, x: np.ndarray, weights: np.ndarray) -> Predicted:
        states, weights = ((x - scales.level) / scales.loading)[..., None], weights[:, 0]
        if not self.lag:
            return Predicted(states, weights, np.zeros((), x.dtype))  # type: ignore[arg-type]
        # The state also holds the day's own shock, which earlier returns say nothing about.
        shock = SHOCK_SPACING * (np.arange(SHOCK_NODES, dtype=x.dtype) - SHOCK_NODES // 2)
        states = np.stack(np.broadcast_arrays(states, shock), -1).reshape(len(x), -1, 2)
        weights = (weights[..., None] * np.exp(-(shock**2) / 2)).reshape(len(x), -1)
        error = 2 * np.exp(-2 * (np.pi / SHOCK_SPACING) ** 2 * (1 - scales.leverage**2))
        return Predicted(states, weights, error)  # type: ignore[arg-type]


def _log(probabilities: Float[Array, "B N"], rows: Rows) -> Float[Array, "B N"]:
    """The logarithm, whose derivative is finite on padding and after an underflow."""
    probabilities = jnp.where(rows.used[:, None], probabilities, 1)
    zero = probabilities == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probabilities)))


def _drift_into(state: Autoregression, rows: Rows) -> Float[Array, "B 1"]:
    """The drift of the move into each row."""
    return jnp.where(rows.number > 0, state.shock(rows.previous, rows.centre), 0)[:, None]
