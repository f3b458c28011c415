"""Quadrature for any scalar state, regimes included, on one grid for all days."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.control import host
from jaxsv.backend.programs import heavy, program
from jaxsv.engines.base import (
    Drawn,
    Engine,
    Filtered,
    Likelihood,
    Nearby,
    NoGuide,
    Predicted,
    Smoothed,
)
from jaxsv.engines.quadrature.ancestry import lattice_states
from jaxsv.engines.quadrature.bands import band
from jaxsv.engines.quadrature.ladder import FINENESS, Ladder, spill
from jaxsv.engines.quadrature.lanes import LatticeLanes
from jaxsv.engines.quadrature.lattice import (
    BLUR,
    Lattice,
    forward,
    log_total,
    marginals,
    over_regimes,
)
from jaxsv.models.data import Data, moving_log_variance
from jaxsv.models.markov import days_of
from jaxsv.models.scalar_state import ScalarStateModel, State
from jaxsv.numerics.laws import Params

ROUGH_NODES = 48
OUTSIDE = 2e-6  # the posterior mass, summed over the days, that a survey leaves on either side
MAX_SURVEYS = 12
MARGIN = {"evaluate": 0.0, "smooth": 0.05, "filter": 0.15}  # of the width, on either side

Range = Float[Array, " 2"]


class Survey(NamedTuple):
    """Where the state lies, and how fine a grid it asks for."""

    hint: Range  # the posterior, on all days
    prior: Range  # that and the first day's law, which a filter needs too
    coarsest: Float[Array, ""]
    stretch: Float[Array, ""]  # multiplies the spacing, for a second opinion


def rough_lattice(model: ScalarStateModel, params: Params, data: Data, ends: Range) -> Lattice:
    """A small blurred lattice over a range."""
    x, blur = jnp.linspace(ends[0], ends[1], ROUGH_NODES), jnp.asarray(BLUR, ends.dtype)
    return Lattice(model, params, days_of(model, params, data), data.length, x, blur)


def _seen(data: Data) -> Range:
    """The range of log-variances that the returns suggest, from their moving mean squares."""
    calm, wild = moving_log_variance(data, 21), moving_log_variance(data, 5)
    ends = jnp.stack([jnp.nanmin(calm) - 1, jnp.nanmax(wild) + 1])
    return jnp.where(jnp.isnan(ends), 2 * jnp.log(data.scale) + jnp.array([-4, 4]), ends)


def _hull(a: Range, b: Range) -> Range:
    return jnp.stack([jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])])


def _widened(ends: Any, share: Any) -> Any:
    return ends + share * (ends - ends[::-1])


@program
@heavy
def survey(model: ScalarStateModel, params: Params, data: Data, hint: Range) -> Survey:
    """Widen or narrow a rough lattice until it just holds the posterior."""
    params, data, hint = jax.lax.stop_gradient((params, data, hint))
    regimes = jnp.arange(model.regime_count, dtype=jnp.int32)
    means, deviations = jax.vmap(lambda s: model.first_law(params, s))(regimes)
    prior = jnp.stack([jnp.min(means - 6 * deviations), jnp.max(means + 6.5 * deviations)])
    near = jnp.stack([means.min(), means.max()]) + jnp.array([-1, 1])

    def look(state: tuple[Range, Any, Any]) -> tuple[Range, Any, Any]:
        ends = _widened(state[0], 0.15)
        lattice = rough_lattice(model, params, data, ends)
        mass, x = marginals(lattice).sum((0, 1)), lattice.x
        empty = jnp.stack([jnp.sum(jnp.cumsum(m) < OUTSIDE) for m in (mass, mass[::-1])])
        found = jnp.stack([x[empty[0]], x[-1 - empty[1]]]) + (x[1] - x[0]) * jnp.array([-1, 1]) / 2
        found = jnp.where(empty == 0, _widened(ends, 0.2), found)
        return found, (empty > 0).all() & (empty.sum() < 0.45 * len(x)), state[2] + 1

    start = jnp.where(jnp.isnan(hint), _hull(near, _widened(_seen(data), 0.1)), hint)
    ends = jax.lax.while_loop(
        lambda state: ~state[1] & (state[2] < MAX_SURVEYS), look, (start, False, 0)
    )[0]
    coarsest = rough_lattice(model, params, data, ends).coarsest()
    return Survey(ends, _hull(ends, prior), coarsest, jnp.ones_like(coarsest))


class FixedQuadrature(Ladder):
    """Quadrature on a fixed grid."""

    rungs: ClassVar[tuple[int, ...]] = 48, 64, 96, 128, 160, 192, 256, 384, 512, 1024
    traced_rungs: ClassVar[tuple[int, ...]] = 64, 128, 256

    def refusal(self, model: Any) -> str | None:
        return None if isinstance(model, ScalarStateModel) else "its state is not a single number"

    def pilot(self, model: Any) -> Engine:
        return RoughGrid()

    def no_hint(self, model: Any, params: Params, data: Data) -> Any:
        return np.full(2, np.nan, data.y.dtype)

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any
    ) -> Survey:
        return survey(model, params, data, hint)

    def promising(self, guide: Survey, task: str, last: bool) -> Any:
        guide = host(guide)
        low, high = _ends(guide, task)
        return last | (self.count * FINENESS[task] * guide.coarsest >= high - low)

    def _lattice(self, model: Any, params: Params, data: Data, guide: Survey, task: str) -> Lattice:
        low, high = _ends(guide, task)
        steps = jnp.arange(self.count, dtype=low.dtype) - (self.count - 1) / 2
        x = (low + high) / 2 + self.spacing(guide, task, high - low) * steps
        return Lattice(model, params, days_of(model, params, data), data.length, x)

    def evaluate(self, model: Any, params: Params, data: Data, guide: Survey) -> Likelihood:
        return Likelihood(*log_total(self._lattice(model, params, data, guide, "evaluate")))

    def smooth(self, model: Any, params: Params, data: Data, guide: Survey, level: Any) -> Smoothed:
        lattice = self._lattice(model, params, data, guide, "smooth")
        return Smoothed(*_read(lattice, marginals(lattice), data, level))

    def filter(self, model: Any, params: Params, data: Data, guide: Survey, level: Any) -> Filtered:
        lattice = self._lattice(model, params, data, guide, "filter")
        sweep = forward(lattice)
        before, after = (
            _read(lattice, laws, data, level)
            for laws in (sweep.predicted, sweep.predicted * sweep.weights)
        )
        error = before[1] + after[1] + _lost(sweep.predicted, data)
        logliks = jnp.where(data.observed, sweep.logliks, 0)
        return Filtered(before[0], after[0], logliks, error, before[2], after[2])

    def predict(
        self, model: Any, params: Params, data: Data, guide: Survey, rows: Array
    ) -> Predicted:
        lattice = self._lattice(model, params, data, guide, "filter")
        sweep = forward(lattice)
        h = jnp.broadcast_to(lattice.x, (len(data.y), self.count))
        before, after = over_regimes(sweep.predicted), over_regimes(sweep.predicted * sweep.weights)
        error = spill(2 * h, before, data) + spill(h, after, data) + _lost(sweep.predicted, data)
        weights = sweep.predicted[rows].reshape(len(rows), -1)
        nodes = (
            jnp.tile(x.ravel(), (len(rows), 1)) for x in jnp.meshgrid(lattice.x, lattice.regimes)
        )
        return Predicted(State(*nodes), weights / weights.sum(1, keepdims=True), error)

    def draw(self, model: Any, params: Params, data: Data, guide: Survey, key: Array) -> Drawn:
        lattice, (offset, rest) = (
            self._lattice(model, params, data, guide, "evaluate"),
            jax.random.split(key),
        )
        move = jax.random.uniform(offset, (), lattice.x.dtype, -0.5, 0.5)
        lattice = lattice._replace(x=lattice.x + move * (lattice.x[1] - lattice.x[0]))
        return Drawn(lattice_states(lattice, forward(lattice), rest), log_total(lattice)[1])

    def nearby(self, model: Any, params: Params, data: Data, guide: Survey) -> list[Nearby]:
        rungs = FixedQuadrature().refinements(False)[:-2]
        enough = [n.count for n in rungs if n.promising(guide, "evaluate", False)]  # type: ignore[attr-defined]
        return [Nearby(LatticeLanes(nodes=nodes), guide.hint, 1) for nodes in enough[:4]]


def _ends(guide: Survey, task: str) -> Any:
    return _widened(guide.prior if task == "filter" else guide.hint, MARGIN[task])


def _lost(predicted: Float[Array, "T K N"], data: Data) -> Array:
    """The probability that moved off the grid, summed over the days."""
    kept = jnp.where(jnp.arange(len(data.y)) < data.length, predicted.sum((1, 2)), 1)
    return jnp.abs(kept - 1).sum()


def _read(lattice: Lattice, laws: Float[Array, "T K N"], data: Data, level: Any) -> Any:
    """The band, what spills over the edges, and the regimes' probabilities."""
    h, regimes = lattice.x + lattice.days.shift[:, None], laws.sum(2)
    total = regimes.sum(1, keepdims=True)
    law = over_regimes(laws) / total
    return band(h, law, level), spill(h, law, data), regimes / total if laws.shape[1] > 1 else None


class RoughGrid(Engine):
    """A pilot: the likelihood on a small blurred lattice that the returns alone place."""

    portable: ClassVar[bool] = True

    def no_hint(self, model: Any, params: Params, data: Data) -> Any:
        return np.full(2, np.nan, data.y.dtype)

    def prepare(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any) -> Any:
        return NoGuide(hint)

    def evaluate(self, model: Any, params: Params, data: Data, guide: Any) -> Likelihood:
        value, _ = log_total(rough_lattice(model, params, data, _seen(data)))
        return Likelihood(value, jnp.zeros_like(jax.lax.stop_gradient(value)))
