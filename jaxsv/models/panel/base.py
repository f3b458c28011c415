"""The Markov protocol for N series, and the two richer ones that a panel's model may meet.

A day's `y` and `observed` are vectors. Every random number is a standard normal, so a simulation at
a fixed key is smooth in the parameters.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.core.errors import check_choice, check_count
from jaxsv.core.spec import Spec
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.scalar import Domain, Positive
from jaxsv.models.data import Data, Day, log_variance_moments, moving_log_variance
from jaxsv.models.markov import Model, days_of
from jaxsv.models.panel.mean import VectorMean
from jaxsv.models.theory import StateT
from jaxsv.numerics.matrices import Matrix, Seen, Vector, normalised, product, t_scale

MOST_SERIES = 1000
MOST_FACTORS = 20


def degrees(*shape: int) -> Domain:
    """The range of a t's degrees of freedom."""
    return Positive(shape=shape, floor=2.0, search=(2.05, 300.0))


class Spread(NamedTuple):
    """The covariance root @ root.T + diag(own), which cannot be indefinite."""

    root: Float[Array, "N k"]
    own: Vector

    @classmethod
    def of(cls, root: Matrix) -> "Spread":
        """One with a full root."""
        return cls(root, jnp.zeros(len(root), root.dtype))

    @property
    def matrix(self) -> Matrix:
        """The covariance itself."""
        return product(self.root, self.root.T) + jnp.diag(self.own)


class Noise(NamedTuple):
    """One day's standard normals."""

    step: Array
    error: Array


class PanelModel(Model[StateT, Noise]):
    """A latent Markov state, and the law of N returns given it.

    Args:
        mean: "constant", or "zero" to leave out `const`.
        series: N. Every verb sets it from the data, or from the parameters.
    """

    mean: str = "constant"
    series: int = dataclasses.field(default=0, repr=False)

    def __post_init__(self) -> None:
        check_choice("mean", self.mean, ("constant", "zero"))
        check_count("the number of series", self.series, 0, MOST_SERIES)

    def sized(self, series: int) -> Self:
        """The model of this many series."""
        return self if series == self.series else dataclasses.replace(self, series=series)

    @property
    def day_shape(self) -> tuple[int, ...]:
        """That of one day's data."""
        return (self.series,)

    @property
    def per_series(self) -> str:
        """A parameter with a row for each series."""
        raise NotImplementedError

    @property
    def factor_axes(self) -> dict[str, tuple[int, ...]]:
        """For each parameter, the axes that count factors and not series."""
        return {}

    @property
    def mean_equation(self) -> VectorMean:
        return VectorMean(constant=self.mean == "constant", series=self.series)

    @property
    def noise_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of the normals of a step, and of a return."""
        raise NotImplementedError

    @property
    def factor_count(self) -> int:
        """The number of common factors, or 0 if the model has none."""
        return 0

    @property
    def nuisances(self) -> int:
        """The number of standard normals that estimate a day's density, or 0 if it is exact."""
        return 0

    @property
    def belief(self) -> "Belief | None":
        """Its filter, if that is a recursion in closed form."""
        return None

    def spread(self, params: Params, state: StateT) -> Spread:
        """The covariance of the returns given the state."""
        raise NotImplementedError

    def tail(self, params: Params) -> Scalar | None:
        """The degrees of freedom, if the returns given the state are a multivariate t."""
        return None

    def added_mean(self, params: Params) -> Vector | float:
        """The mean of `day.y`."""
        return 0.0

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Noise:
        pairs = zip(jax.random.split(key), self.noise_shapes, strict=True)
        return Noise(*(normals(params, key, (*shape, *own)) for key, own in pairs))

    def draw_return(self, params: Params, state: StateT, day: Day, noise: Noise) -> Vector:
        """It takes N normals, and one more for a t."""
        y = product(self.spread(params, state).root, noise.error[: self.series])
        nu = self.tail(params)
        return y if nu is None else y * t_scale(nu, noise.error[-1])

    def log_density(self, params: Params, state: StateT, day: Day) -> Scalar:
        """That of the observed returns alone, and so zero if there are none."""
        seen = Seen.of(self.spread(params, state).matrix, day.y, day.observed)
        return seen.log_density(self.tail(params))


class Belief(Spec):
    """A filter in closed form. Its belief is any pytree that fixes the law of a day's state."""

    @property
    def description(self) -> str:
        """What its likelihood is."""
        raise NotImplementedError

    @property
    def quasi(self) -> bool:
        """Whether that is a quasi-likelihood."""
        return False

    @property
    def smoother_description(self) -> str:
        """What its smoothed laws are."""
        return self.description

    def first(self, params: Params, days: Day, opening: Bool[Array, "T N"]) -> Any:
        """The belief on the first day. It may use the `opening` returns."""
        raise NotImplementedError

    def revise(self, params: Params, belief: Any, day: Day) -> tuple[Any, Scalar]:
        """The next day's belief, and log p(y[t] | earlier returns)."""
        raise NotImplementedError

    def run(
        self, params: Params, first: Any, days: Day, length: Int[Array, ""]
    ) -> tuple[Any, Any, Float[Array, " T"]]:
        """The beliefs before and after each day, and its log-likelihood, by `revise` in turn.

        The days from `length` on are padding, and the beliefs after them are never used.
        """

        def step(before: Any, day: Day) -> tuple[Any, Any]:
            after, loglik = self.revise(params, before, day)
            return after, (before, after, loglik)

        return jax.lax.scan(step, first, days)[1]

    def laws(self, params: Params, before: Any, after: Any, days: Day, kind: str) -> Any:
        """Each day's predicted, filtered or smoothed law, from the beliefs on both its sides."""
        return before

    def points(self, params: Params, law: Any, key: PRNGKeyArray) -> Any:
        """Equally likely states that stand for one day's law, stacked."""
        return jax.tree.map(lambda x: x[None], law)


def normals(params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """In the parameters' precision. They are drawn in float32, which is faster."""
    dtype = jnp.result_type(float, *params.values())
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def panel_days(model: PanelModel, params: Params, data: Data) -> Day:
    """The days of a panel, stacked. `y` is zero where it is missing."""
    return days_of(model, params, data)


class Sketch(NamedTuple):
    """A first look at a panel, for starting values."""

    level: Vector  # of each log-variance
    variance: Vector  # of each log-variance
    early: Vector  # each log-variance at the start
    correlation: Matrix  # of the returns over their moving deviations

    @classmethod
    def of(cls, data: Data) -> "Sketch":
        """The moving deviations are over 31 days."""
        centred = data.y - jnp.nanmean(data.y, axis=0)
        level, variance = log_variance_moments(centred)
        h = jax.vmap(lambda y: moving_log_variance(Data(y, data.length), 31), 1, 1)(data.y)
        h = jnp.where(jnp.isnan(h), level, h)
        z = jnp.nan_to_num(centred * jnp.exp(-h / 2))
        shrunk = 0.999 * normalised(z.T @ z) + 0.001 * np.eye(len(level), dtype=int)
        return cls(level, variance, h[:30].mean(0), shrunk)


def shaped_priors(domains: dict[str, Domain], priors: dict[str, Distribution]) -> Any:
    """Those of the priors whose parameters the model has."""
    return {name: law for name, law in priors.items() if name in domains}
