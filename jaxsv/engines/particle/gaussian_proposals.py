"""Proposals that need a Gaussian state: accept-reject, and one guided by an importance density."""

import functools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.threefry import quickly
from jaxsv.core.types import Params
from jaxsv.engines.gaussian import Sites, condition
from jaxsv.engines.mode import prior_signal
from jaxsv.engines.particle.cloud import Weights
from jaxsv.engines.particle.proposals import Bootstrap, Reading, Step
from jaxsv.engines.particle.sweep import NEGLIGIBLE
from jaxsv.models.data import Data, Day
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.numerics.small import dot, mul

MAX_NEWTON_STEPS = 30


class _Seeds(NamedTuple):
    centre: Float[Array, "m N"]  # tomorrow's state without its independent shock
    slope: Float[Array, " N"]  # of the tangent
    height: Float[Array, " N"]  # of the tangent, at the h of `centre`


class AcceptReject(Bootstrap):
    """Draw from the filtering law by rejection (Pitt and Shephard, 1999; Choi, 2011, 2.3.3).

    A tangent bounds the concave l(h) = log p(y | h). Under the bound tomorrow's state is a mixture
    of shifted normals, and a draw from it is accepted with the probability exp(l - tangent). Each
    particle has its own tangent, at its mode: Choi's common one accepts nothing after a crash.

    The number of draws is fixed, and a rejected one has no weight, which keeps the likelihood
    unbiased. So does the weight above 1 that a draw would get if the bound failed. A particle is a
    state and its log weight for the day.
    """

    model: GaussianStateModel

    def first(self, key: PRNGKeyArray) -> Any:
        states = super().first(key)
        return states, self._log_day(states, jax.tree.map(lambda x: x[0], self.days))

    def states(self, particles: Any) -> Any:
        return particles[0]

    def weigh(self, particles: Any, step: Step) -> Weights:
        return particles[1]

    def look_ahead(
        self, particles: Any, log_weights: Weights, step: Step, key: PRNGKeyArray
    ) -> tuple[_Seeds, Weights]:
        shock, *others = self._noise(key, self.count)
        centre = self._next(particles[0], step.day, (jnp.zeros_like(shock), *others), 0)
        mean, variance = self._read(centre, step.tomorrow).h, jnp.sum(self._effects(step)[1] ** 2)
        constants = stop_gradient((self.params, step.tomorrow, mean, variance))
        slope, height = _tangents(self.model, *constants, log_weights > NEGLIGIBLE)
        favour = height + slope**2 * variance / 2
        return _Seeds(centre, slope, height), jnp.where(jnp.isfinite(favour), favour, 0)

    def move(self, particles: _Seeds, step: Step, key: PRNGKeyArray) -> Any:
        (centre, slope, height), (on_state, on_h) = particles, self._effects(step)
        keys = jax.random.split(key)
        shock = self._noise(keys[0], self.count)[0].T + on_h[:, None] * slope
        states, rise = centre + mul(on_state, shock), slope * mul(on_h[None], shock)[0]
        level = self._log_day(states, step.tomorrow) - rise
        log_chance = stop_gradient(jnp.minimum(level - height, 0))
        uniform = partial(jax.random.uniform, shape=(self.count,), dtype=jnp.float32)
        rejected = quickly(uniform, keys[1]) >= jnp.exp(log_chance)
        gain = level + slope**2 * dot(on_h, on_h) / 2 - log_chance
        return states, jnp.where(rejected, -jnp.inf, gain)

    def _effects(self, step: Step) -> tuple[Float[Array, "m r"], Float[Array, " r"]]:
        """Those of the independent shocks on tomorrow's state, and on its h."""
        dynamics = self.model.dynamics(self.params)
        impact = dynamics.impact
        if (rho := dynamics.leverage) is not None:
            shrink = step.day.observed / (1 + jnp.sqrt(1 - dot(rho, rho)))
            impact -= shrink * mul(impact, rho)[:, None] * rho
        return impact, mul(impact.T, dynamics.loading)


def _derivatives(model: GaussianStateModel, params: Params, day: Day, h: Array) -> tuple[Any, ...]:
    """l(h) and its first two derivatives."""
    ones, density = jnp.ones_like(h), jax.vmap(partial(model.log_day, params, day))
    (value, slope), (_, bend) = jax.jvp(lambda h: jax.jvp(density, (h,), (ones,)), (h,), (ones,))
    return value, slope, bend


def _tangents(
    model: GaussianStateModel, params: Params, day: Day, mean: Array, variance: Array, alive: Array
) -> tuple[Array, Array]:
    """The slope and the height at `mean` of a tangent near the mode of exp(l) N(mean, variance).

    Any tangent is valid, so the search can be rough.
    """

    def newton(state: Any) -> Any:
        h, _, _, _, steps = state
        value, slope, bend = _derivatives(model, params, day, h)
        move = (mean + variance * slope - h) / (1 - variance * jnp.minimum(bend, 0))
        far = jnp.any(alive & (move**2 > 0.02 * variance))
        return h + jnp.clip(move, -1, 1), slope, value + slope * (mean - h), far, steps + 1

    start = mean, mean, mean, jnp.bool_(True), jnp.int32(0)
    return jax.lax.while_loop(lambda s: s[3] & (s[4] < MAX_NEWTON_STEPS), newton, start)[1:3]


@functools.lru_cache(maxsize=256)
def is_concave(model: GaussianStateModel) -> bool:
    """Whether log p(y | h) is concave in h, over a spread of parameters, returns and h."""
    generator, domains = np.random.default_rng(0), model.parameters
    places = {name: generator.normal(size=(16, domain.size)) for name, domain in domains.items()}

    def convex(place: dict[str, Array], y: Array) -> Array:
        one, h = jnp.ones_like(y), jnp.linspace(-6, 6, 49, dtype=y.dtype)
        params = {name: domain.constrain(place[name], one) for name, domain in domains.items()}
        _, slope, bend = _derivatives(model, params, Day(y, jnp.bool_(True), 0 * one), h)
        return jnp.any((bend > 1e-3 * (1 + jnp.abs(slope))) & (jnp.abs(slope) < 100))

    probe = jax.jit(jax.vmap(jax.vmap(convex, (None, 0)), (0, None)))
    with jax.core.eval_context():
        return not np.any(np.asarray(probe(places, np.array([-3.0, -0.5, 0.5, 3.0]))))


class Guided(Bootstrap):
    """Draw from the Gaussian chain that `sites` imply, and weigh by p(y | signal) / site.

    This is the filter twisted by the chain's look-ahead (Scharth and Kohn, 2016): the look-ahead
    cancels from the weights, and leaves its constant. A particle is (a[t], eta[t]), which covers
    both timings of leverage. Its weights allow for later returns, so they cannot serve a filter.
    """

    model: GaussianStateModel

    def __init__(
        self, model: GaussianStateModel, params: Params, data: Data, count: int, sites: Sites
    ) -> None:
        super().__init__(model, params, data, count)
        self.dynamics, level = model.dynamics(params), prior_signal(model, params, self.days)
        self.chain = chain = condition(self.dynamics, level, sites)
        self.policy = chain.offset, chain.gain, chain.root
        self.extra = sites, level, jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), self.policy)
        self.log_constant = chain.log_normaliser

    def first(self, key: PRNGKeyArray) -> Float[Array, "m+r N"]:
        chain, keys = self.chain, jax.random.split(key)
        spread = mul(chain.first_root, self._normals(keys[0], len(chain.first_root)))
        state = mul(self.dynamics.first_root, chain.first_offset[:, None] + spread)
        return self._with_shock(state, [part[0] for part in self.policy], keys[1])

    def weigh(self, particles: Array, step: Step) -> Weights:
        site, signal = step.extra[0], self._signal(particles, step)
        away = signal - site.centre[:, None]
        linear = site.slope[:, None] - mul(site.precision, away) / 2
        quadratic = site.value + sum(a * b for a, b in zip(away, linear, strict=True))
        return jax.vmap(partial(self.model.log_signal, self.params, step.day))(*signal) - quadratic

    def move(self, particles: Array, step: Step, key: PRNGKeyArray) -> Float[Array, "m+r N"]:
        return self._with_shock(mul(self.dynamics.step_matrix, particles), step.extra[2], key)

    def read(self, particles: Array, step: Step) -> Reading:
        return Reading(self._signal(particles, step)[0], None)

    def _signal(self, particles: Array, step: Step) -> Float[Array, "k N"]:
        return step.extra[1][:, None] + mul(self.dynamics.signal_matrix, particles)

    def _with_shock(self, state: Array, policy: Any, key: PRNGKeyArray) -> Array:
        offset, gain, root = policy
        shock = offset[:, None] + mul(gain, state) + mul(root, self._normals(key, len(root)))
        return jnp.concatenate([state, shock])

    def _normals(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows N"]:
        draw = partial(jax.random.normal, shape=(rows, self.count), dtype=jnp.float32)
        return quickly(draw, key).astype(self.dtype)
