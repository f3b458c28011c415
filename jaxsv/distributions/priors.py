"""The standard distributions that serve as priors, under the names that scipy.stats gives them.

Calling a family gives a distribution, as in SciPy: `norm(scale=2)`, or `beta(5, 1.5)`.

A variable is written as x = loc + scale * link(w), where w is unconstrained. The link is the
identity ("line"), the exponential ("half") or the logistic function ("unit"). A family gives the
density and the draws of w rather than of x, so that both stay exact where x itself has been rounded
onto a bound of its support.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.nn import log_sigmoid, softplus
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxsv.core.spec import Spec
from jaxsv.core.types import EitherArray, FloatLike
from jaxsv.numerics.special import LOG_2PI

Numbers = Float[Array, " *n"]
ENDS = {"line": (-np.inf, np.inf), "half": (0.0, np.inf), "unit": (0.0, 1.0)}  # of each link

log_gamma = np.vectorize(math.lgamma, otypes=[float])


class Family(Spec):
    """A family of distributions of w, indexed by its shape parameters, if it has any."""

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

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        """The log of the normalising constant. It is computed once, in NumPy."""
        return 0.0

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        """The log-density of w, less `constant`."""
        raise NotImplementedError

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        """Draws of w, with the shape and type of `like`."""
        raise NotImplementedError

    def describe(self, shapes: Sequence[EitherArray], loc: EitherArray, scale: EitherArray) -> str:
        """The distribution as a call of scipy.stats, such as "beta(5, 1.5)"."""
        keywords = [f"loc={format_numbers(loc)}"] * bool(np.any(loc != 0))
        keywords += [f"scale={format_numbers(scale)}"] * bool(np.any(scale != 1))
        return f"{self.name}({', '.join([*map(format_numbers, shapes), *keywords])})"

    def __call__(
        self, *shapes: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> "Distribution":
        """The member of the family with these shape parameters, location and scale."""
        arrays = tuple(np.asarray(shape, float) for shape in shapes)
        numbers = (np.asarray(x, float) for x in (loc, scale, self.constant(*arrays)))
        return Distribution(self, arrays, *numbers)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Distribution:
    """A family with values for its shape parameters, location and scale.

    The values are the leaves of a pytree, so changing them does not compile a new program. They are
    NumPy arrays outside a program, and JAX arrays inside one.
    """

    family: Family = dataclasses.field(metadata={"static": True})
    shapes: tuple[Any, ...]  # arrays, unless the family wraps another library's distribution
    loc: Any
    scale: Any  # negative for a distribution that is bounded only from above
    constant: Any  # the value of `family.constant`

    @property
    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of x, in NumPy."""
        low, high = (self.loc + self.scale * end for end in ENDS[self.family.link])
        return np.minimum(low, high), np.maximum(low, high)

    def value(self, w: Numbers) -> Numbers:
        """The value x = loc + scale * link(w)."""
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


def format_numbers(numbers: ArrayLike) -> str:
    """Format a number, or nested lists of them, to six digits. A long list shows only its range."""
    numbers = np.asarray(numbers)
    if numbers.size > 12:
        return f"[{format_numbers(numbers.min())} to {format_numbers(numbers.max())}]"
    return f"[{', '.join(map(format_numbers, numbers))}]" if numbers.ndim else f"{numbers:.6g}"


class _Normal(Family):
    name = "norm"

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        return -LOG_2PI / 2

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return -(w**2) / 2

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        return random.normal(key, like.shape, like.dtype)


class _StudentT(Family):
    name = "t"

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        (df,) = shapes
        return log_gamma((df + 1) / 2) - log_gamma(df / 2) - np.log(np.pi * df) / 2

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return -(shapes[0] + 1) / 2 * jnp.log1p(w**2 / shapes[0])

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        return random.t(key, shapes[0], like.shape, like.dtype)


class _Laplace(Family):
    name = "laplace"

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return -jnp.abs(w) - math.log(2)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        return random.laplace(key, like.shape, like.dtype)


class _HalfNormal(Family):
    name = "halfnorm"

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return w - jnp.exp(2 * w) / 2 + (math.log(2) - LOG_2PI / 2)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        return jnp.log(jnp.abs(random.normal(key, like.shape, like.dtype)))


class _HalfCauchy(Family):
    name = "halfcauchy"

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return w - softplus(2 * w) + math.log(2 / math.pi)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        return jnp.log(jnp.abs(random.cauchy(key, like.shape, like.dtype)))


class _LogNormal(Family):
    name = "lognorm"

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        return -LOG_2PI / 2 - np.log(shapes[0])

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return -((w / shapes[0]) ** 2) / 2

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        return shapes[0] * random.normal(key, like.shape, like.dtype)


class _Gamma(Family):
    name = "gamma"
    sign: ClassVar[int] = 1

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        return -log_gamma(shapes[0])

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return shapes[0] * self.sign * w - jnp.exp(self.sign * w)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        return self.sign * random.loggamma(key, shapes[0], like.shape, like.dtype)


class _InverseGamma(_Gamma):
    name = "invgamma"
    sign = -1


class _Beta(Family):
    name = "beta"

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        a, b = shapes
        return log_gamma(a + b) - log_gamma(a) - log_gamma(b)

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return shapes[0] * log_sigmoid(w) + shapes[1] * log_sigmoid(-w)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        both = jnp.stack([like + shape for shape in shapes])
        first, second = random.loggamma(key, both, dtype=like.dtype)
        return first - second


class TruncatedNormal(Family):
    """A standard normal u, truncated to lie between the shape parameters a and b.

    With the link "unit", u = a + (b - a) link(w). With "half", b is infinite and u = a + link(w).
    """

    name = "truncnorm"

    def _width(self, a: EitherArray, b: EitherArray) -> FloatLike:
        return b - a if self.link == "unit" else 1.0

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        from scipy.stats import truncnorm

        a, b = shapes
        return truncnorm.logpdf(a, a, b) + a**2 / 2 + np.log(self._width(a, b))

    def log_kernel(self, w: Numbers, *shapes: Array) -> Numbers:
        return self.log_slope(w) - (shapes[0] + self._width(*shapes) * self.linked(w)) ** 2 / 2

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Array) -> Numbers:
        a, b = shapes
        side = jnp.where(a > 0, -1, 1)  # the cdf is accurate in the lower tail
        share = random.uniform(key, like.shape, like.dtype, jnp.finfo(like.dtype).eps)
        x = side * ndtri((1 - share) * ndtr(side * a) + share * ndtr(side * b))
        return self.unlinked((x - a) / self._width(a, b))

    def describe(self, shapes: Sequence[EitherArray], loc: EitherArray, scale: EitherArray) -> str:
        (a, b), sd = shapes, scale / self._width(*shapes)
        ends = (a, b) if np.all(sd > 0) else (-b, -a)
        return super().describe(ends, loc - a * sd, np.abs(sd))


class _Dirichlet(Family):
    """Holds the concentrations of a Dirichlet prior, as on the rows of a transition matrix.

    Only its constant is defined here. `mcmc.priors` has its density and its draws.
    """

    name = "dirichlet"

    def constant(self, *shapes: np.ndarray) -> FloatLike:
        return np.sum(log_gamma(shapes[0].sum(-1))) - log_gamma(shapes[0]).sum()


norm, student_t, laplace, dirichlet = _Normal(), _StudentT(), _Laplace(), _Dirichlet()
halfnorm, halfcauchy = _HalfNormal(link="half"), _HalfCauchy(link="half")
lognorm, gamma = _LogNormal(link="half"), _Gamma(link="half")
invgamma, beta = _InverseGamma(link="half"), _Beta(link="unit")


def correlation(a: ArrayLike, b: ArrayLike) -> Distribution:
    """The distribution of r in (-1, 1) for which (r + 1) / 2 is Beta(a, b)."""
    return beta(a, b, loc=-1, scale=2)
