"""The forward and backward passes over K regimes and N fixed nodes of a scalar state.

    p(s', x', y[..t]) = sum over s, x of  p(s, x, y[..t]) transition[s, s'] N(x'; move(x, s')) cell

The score is a posterior expectation (Fisher's identity), so no scan is differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsv.engines.quadrature.chain import edge_mass
from jaxsv.engines.quadrature.ladder import DENSITY_SPACING
from jaxsv.models.data import Day
from jaxsv.models.scalar_state import ScalarStateModel
from jaxsv.numerics.laws import Params
from jaxsv.numerics.small import mul
from jaxsv.numerics.special import LOG_2PI, fast_exp

BLUR = 0.55  # of a cell: the least deviation of a move on a blurred lattice

Law = Float[Array, "K N"]


class Lattice(NamedTuple):
    """A model on equally spaced nodes `x`."""

    model: ScalarStateModel
    params: Params
    days: Day
    length: Int[Array, ""]
    x: Float[Array, " N"]
    # Widen moves that the nodes cannot resolve. That is another model, but a proper one, so an
    # optimiser cannot profit from a coarse grid.
    blur: Float[Array, ""] | None = None
    # Stop a move's mean at the outermost nodes, so that no mass leaves without touching one.
    walls: Float[Array, " 2"] | None = None

    def _cells(self, mean: Array, deviation: Array) -> Float[Array, " N"]:
        """The probability of each node under a normal law."""
        cell = self.x[1] - self.x[0]
        mean = mean if self.walls is None else jnp.clip(mean, *self.walls)
        mean, spread = (mean - self.x[0]) / cell, deviation / cell
        total: Any = 1.0
        if self.blur is not None:
            spread = (spread**4 + self.blur**4) ** 0.25
            total = 1 + 2 * jnp.exp(-2 * (jnp.pi * spread) ** 2) * jnp.cos(2 * jnp.pi * mean)
        away = (jnp.arange(len(self.x), dtype=cell.dtype) - mean) * (1 / spread)
        return fast_exp(-0.5 * (away**2 + LOG_2PI)) * (1 / (spread * total))

    @property
    def regimes(self) -> Int[Array, " K"]:
        return jnp.arange(self.model.regime_count, dtype=jnp.int32)

    def first(self) -> Law:
        """The law of the first day's regime and state."""
        laws = jax.vmap(lambda s: self._cells(*self.model.first_law(self.params, s)))(self.regimes)
        return self.model.first_regimes(self.params)[:, None] * laws

    def steps(self, day: Day) -> tuple[Law, Law]:
        """The mean and deviation of the move from each node into each regime."""
        move = jax.vmap(lambda s, x: self.model.move(self.params, x, s, day), (None, 0))
        return jax.vmap(move, (0, None))(self.regimes, self.x)

    def coarsest(self) -> Float[Array, ""]:
        """The largest spacing that resolves every move and every return's density."""
        _, first = jax.vmap(lambda s: self.model.first_law(self.params, s))(self.regimes)
        move = jnp.minimum(jax.vmap(self.steps)(self.days)[1].min(), first.min())
        return jax.lax.rsqrt(1 / move**2 + 1 / DENSITY_SPACING**2).astype(self.x.dtype)

    def moves(self, day: Day) -> Float[Array, "K N N"]:
        """The probability of going from node i to node j, given the regime reached."""
        return jax.vmap(jax.vmap(self._cells))(*self.steps(day))

    def constant_moves(self) -> Float[Array, "K N N"] | None:
        """`moves`, if the model's steps do not use the day."""
        try:
            jax.vmap(self.steps, out_axes=None)(self.days)
        except ValueError:  # what `vmap` raises when a result does vary
            return None
        return self.moves(jax.tree.map(lambda x: x[0], self.days))

    def densities(self) -> Float[Array, "T N"]:
        """log p(y[t] | x)."""
        density = jax.vmap(
            lambda day, x: self.model.log_day(self.params, day, x + day.shift), (None, 0)
        )
        return jax.vmap(density, (0, None))(self.days, self.x)

    def daily_moves(self) -> Callable[[Day], Float[Array, "K N N"]]:
        """`moves`, computed once if it can be."""
        constant = self.constant_moves()
        return self.moves if constant is None else lambda _: constant


class Sweep(NamedTuple):
    """The filter. `predicted * weights` is the filtered law."""

    predicted: Float[Array, "T K N"]
    weights: Float[Array, "T 1 N"]
    logliks: Float[Array, " T"]


def _advance(transition: Array, moves: Array, law: Law) -> Law:
    mixed = mul(transition.T, law)
    return jnp.stack([mixed[s] @ moves[s] for s in range(len(law))])


def forward(lattice: Lattice) -> Sweep:
    """Filter. On a missing day a log-likelihood is what the grid lost, and on padding zero."""
    transition, moves = lattice.model.transition(lattice.params), lattice.daily_moves()
    densities = lattice.densities()
    peak = densities.max(1)
    weights = jnp.exp(densities - peak[:, None])

    def step(predicted: Law, inputs: Any) -> tuple[Law, Any]:
        weight, day = inputs
        total = (predicted @ weight).sum()
        return _advance(transition, moves(day), predicted * weight * (1 / total)), (
            predicted,
            total,
        )

    _, (predicted, totals) = jax.lax.scan(step, lattice.first(), (weights, lattice.days))
    logliks = jnp.where(jnp.arange(len(peak)) < lattice.length, peak + jnp.log(totals), 0)
    return Sweep(predicted, (weights / totals[:, None])[:, None], logliks)


def backward(lattice: Lattice, sweep: Sweep) -> Float[Array, "T K N"]:
    """The smoothed law over the predicted one. It is zero on padding."""
    transition, moves = lattice.model.transition(lattice.params), lattice.daily_moves()
    t, last = jnp.arange(len(sweep.logliks)), lattice.length - 1
    weights = jnp.where((t <= last)[:, None, None], sweep.weights, 0)

    def step(after: Law, inputs: Any) -> tuple[Law, Law]:
        weight, ends, day = inputs
        matrices = moves(day)
        reached = jnp.stack([matrices[s] @ after[s] for s in range(len(after))])
        ratio = weight * (mul(transition, reached) + ends)
        return ratio, ratio

    inputs = weights, (t == last).astype(weights.dtype), lattice.days
    return jax.lax.scan(step, jnp.zeros_like(sweep.predicted[0]), inputs, reverse=True)[1]


def marginals(lattice: Lattice) -> Float[Array, "T K N"]:
    """The law of each day's regime and state, given all the returns."""
    sweep = forward(lattice)
    return sweep.predicted * backward(lattice, sweep)


@jax.custom_jvp
def log_total(lattice: Lattice) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log-likelihood, and the posterior mass on the edges of the grid."""
    sweep = forward(lattice)
    return _totals(sweep, backward(lattice, sweep))


def _totals(sweep: Sweep, ratios: Array) -> tuple[Array, Array]:
    return sweep.logliks.sum(), edge_mass(over_regimes(sweep.predicted * ratios)).sum()


def over_regimes(laws: Float[Array, "T K N"]) -> Float[Array, "T N"]:
    """The law of the state alone."""
    return sum((laws[:, s] for s in range(1, laws.shape[1])), laws[:, 0])


@log_total.defjvp
def _(primals: tuple[Lattice], tangents: tuple[Lattice]) -> Any:
    (here,) = primals
    sweep = forward(here)
    ratios = backward(here, sweep)
    value, edges = _totals(sweep, ratios)
    change = jax.jvp(partial(_linear_form, sweep, ratios), primals, tangents)[1]
    return (value, edges), (change, jnp.zeros_like(edges))


def _linear_form(sweep: Sweep, ratios: Array, lattice: Lattice) -> Array:
    """A function of the lattice whose derivative, with the passes held still, is the score."""
    (T, K, N), transition = ratios.shape, lattice.model.transition(lattice.params)
    before, after = (sweep.predicted * sweep.weights)[:-1], ratios[1:]
    form = jnp.sum(ratios[0] * lattice.first())
    form += jnp.sum(over_regimes(sweep.predicted * ratios) * lattice.densities())
    if (moves := lattice.constant_moves()) is not None:
        pairs = before.reshape(T - 1, K * N).T @ after.reshape(T - 1, K * N)
        joint = transition[:, None, :, None] * moves.transpose(1, 0, 2)
        return form + jnp.sum(pairs.reshape(K, N, K, N) * joint)

    @jax.checkpoint
    def one_day(inputs: Any) -> Array:
        before, after, day = inputs
        return jnp.sum(after * _advance(transition, lattice.moves(day), before))

    days = jax.tree.map(lambda x: x[:-1], lattice.days)
    return form + jax.lax.map(one_day, (before, after, days)).sum()
