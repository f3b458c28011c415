"""The standard distributions that serve as priors, under the names that scipy.stats gives them.

A variable is x = loc + scale * link(w), where the link takes the whole line onto the line, the
positive numbers or (0, 1). A family gives the density and the draws of w rather than of x, so both
stay exact where x itself has been rounded onto a bound.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.nn import log_sigmoid, softplus
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.spec import Spec

Numbers = Float[Array, " *n"]
ENDS = {"line": (-np.inf, np.inf), "half": (0.0, np.inf), "unit": (0.0, 1.0)}
LOG_ROOT_2PI = math.log(2 * math.pi) / 2

log_gamma = np.vectorize(math.lgamma, otypes=[float])


class Family(Spec):
    """The law of w, given any shape parameters."""

    name: ClassVar[str]
    link: str = "line"

    def linked(self, w: Numbers) -> Numbers:
        """link(w)."""
        if self.link == "line":
            return w
        return jnp.exp(w) if self.link == "half" else jax.nn.sigmoid(w)

    def unlinked(self, u: Numbers) -> Numbers:
        """The inverse of `linked`."""
        if self.link == "line":
            return u
        return jnp.log(u) if self.link == "half" else jnp.log(u) - jnp.log1p(-u)

    def log_slope(self, w: Numbers) -> Numbers:
        """The log of the link's derivative."""
        if self.link == "line":
            return jnp.zeros_like(w)
        return w if self.link == "half" else log_sigmoid(w) + log_sigmoid(-w)

    def constant(self, *shapes: Any) -> Any:
        """What normalises `log_kernel`, in NumPy."""
        return 0.0

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        """The log-density of w, less `constant`."""
        raise NotImplementedError

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        """Draws of w, with the shape and type of `like`."""
        raise NotImplementedError

    def describe(self, shapes: Any, loc: Any, scale: Any) -> str:
        """The call of scipy.stats that makes it."""
        places = [f"loc={spelled(loc)}"] * bool(np.any(loc != 0))
        places += [f"scale={spelled(scale)}"] * bool(np.any(scale != 1))
        return f"{self.name}({', '.join([*map(spelled, shapes), *places])})"

    def __call__(self, *shapes: Any, loc: Any = 0.0, scale: Any = 1.0) -> "Distribution":
        shapes = tuple(np.asarray(shape, float) for shape in shapes)
        numbers = (np.asarray(x, float) for x in (loc, scale, self.constant(*shapes)))
        return Distribution(self, shapes, *numbers)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Distribution:
    """A family and its numbers. They are leaves, so changing them compiles nothing."""

    family: Family = dataclasses.field(metadata={"static": True})
    shapes: tuple[Any, ...]
    loc: Any
    scale: Any  # negative for a law that is bounded above alone
    constant: Any

    @property
    def support(self) -> tuple[Any, Any]:
        """The least and the greatest x, in NumPy."""
        ends = [self.loc + self.scale * end for end in ENDS[self.family.link]]
        return np.minimum(*ends), np.maximum(*ends)

    def value(self, w: Numbers) -> Numbers:
        """x."""
        return self.loc + self.scale * self.family.linked(w)

    def locate(self, x: Numbers) -> Numbers:
        """The inverse of `value`."""
        return self.family.unlinked((x - self.loc) / self.scale)

    def log_density(self, w: Numbers) -> Float[Array, ""]:
        """The joint log-density of the elements of w."""
        return jnp.sum(self.family.log_kernel(w, *self.shapes) + self.constant)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Numbers:
        """Draws of w."""
        return self.family.draw(key, jnp.zeros(shape, self.loc.dtype), *self.shapes)

    def __str__(self) -> str:
        return self.family.describe(*jax.device_get((self.shapes, self.loc, self.scale)))


def spelled(numbers: Any) -> str:
    """A number, or a nested list of them, to six digits. A long list is given by its range."""
    numbers = np.asarray(numbers)
    if numbers.size > 12:
        return f"[{spelled(numbers.min())} to {spelled(numbers.max())}]"
    return f"[{', '.join(map(spelled, numbers))}]" if numbers.ndim else f"{numbers:.6g}"


class _Normal(Family):
    name = "norm"

    def constant(self, *shapes: Any) -> Any:
        return -LOG_ROOT_2PI

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return -(w**2) / 2

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        return random.normal(key, like.shape, like.dtype)


class _StudentT(Family):
    name = "t"

    def constant(self, *shapes: Any) -> Any:
        (df,) = shapes
        return log_gamma((df + 1) / 2) - log_gamma(df / 2) - np.log(np.pi * df) / 2

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return -(shapes[0] + 1) / 2 * jnp.log1p(w**2 / shapes[0])

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        return random.t(key, shapes[0], like.shape, like.dtype)


class _Laplace(Family):
    name = "laplace"

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return -jnp.abs(w) - math.log(2)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        return random.laplace(key, like.shape, like.dtype)


class _HalfNormal(Family):
    name = "halfnorm"

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return w - jnp.exp(2 * w) / 2 + (math.log(2) - LOG_ROOT_2PI)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        return jnp.log(jnp.abs(random.normal(key, like.shape, like.dtype)))


class _HalfCauchy(Family):
    name = "halfcauchy"

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return w - softplus(2 * w) + math.log(2 / math.pi)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        return jnp.log(jnp.abs(random.cauchy(key, like.shape, like.dtype)))


class _LogNormal(Family):
    name = "lognorm"

    def constant(self, *shapes: Any) -> Any:
        return -LOG_ROOT_2PI - np.log(shapes[0])

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return -((w / shapes[0]) ** 2) / 2

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        return shapes[0] * random.normal(key, like.shape, like.dtype)


class _Gamma(Family):
    name = "gamma"
    sign: ClassVar[int] = 1

    def constant(self, *shapes: Any) -> Any:
        return -log_gamma(shapes[0])

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return shapes[0] * self.sign * w - jnp.exp(self.sign * w)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        return self.sign * random.loggamma(key, shapes[0], like.shape, like.dtype)


class _InverseGamma(_Gamma):
    name = "invgamma"
    sign = -1


class _Beta(Family):
    name = "beta"

    def constant(self, *shapes: Any) -> Any:
        a, b = shapes
        return log_gamma(a + b) - log_gamma(a) - log_gamma(b)

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return shapes[0] * log_sigmoid(w) + shapes[1] * log_sigmoid(-w)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        both = jnp.stack([like + shape for shape in shapes])
        first, second = random.loggamma(key, both, dtype=like.dtype)
        return first - second


class TruncatedNormal(Family):
    """The shapes are a and b: link(w) is the way from a to b, or past a if b is infinite."""

    name = "truncnorm"

    def _step(self, a: Any, b: Any) -> Any:
        return b - a if self.link == "unit" else 1.0

    def constant(self, *shapes: Any) -> Any:
        from scipy.stats import truncnorm

        a, b = shapes
        return truncnorm.logpdf(a, a, b) + a**2 / 2 + np.log(self._step(a, b))

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        return self.log_slope(w) - (shapes[0] + self._step(*shapes) * self.linked(w)) ** 2 / 2

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        a, b = shapes
        side = jnp.where(a > 0, -1, 1)  # the cdf is accurate in the lower tail
        share = random.uniform(key, like.shape, like.dtype, jnp.finfo(like.dtype).eps)
        x = side * ndtri((1 - share) * ndtr(side * a) + share * ndtr(side * b))
        return self.unlinked((x - a) / self._step(a, b))

    def describe(self, shapes: Any, loc: Any, scale: Any) -> str:
        (a, b), deviation = shapes, scale / self._step(*shapes)
        ends = (a, b) if np.all(deviation > 0) else (-b, -a)
        return super().describe(ends, loc - a * deviation, np.abs(deviation))


class _Dirichlet(Family):
    """It only carries the concentrations of a transition matrix's rows."""

    name = "dirichlet"

    def constant(self, *shapes: Any) -> Any:
        return np.sum(log_gamma(shapes[0].sum(-1))) - log_gamma(shapes[0]).sum()


norm, student_t, laplace, dirichlet = _Normal(), _StudentT(), _Laplace(), _Dirichlet()
halfnorm, halfcauchy = _HalfNormal(link="half"), _HalfCauchy(link="half")
lognorm, gamma = _LogNormal(link="half"), _Gamma(link="half")
invgamma, beta = _InverseGamma(link="half"), _Beta(link="unit")


def correlation(a: Any, b: Any) -> Distribution:
    """The law of r when (r + 1) / 2 is Beta(a, b)."""
    return beta(a, b, loc=-1, scale=2)
