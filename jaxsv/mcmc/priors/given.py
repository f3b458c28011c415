"""A user's distribution, from scipy.stats or NumPyro, as one of ours.

Neither library is imported for it: whoever holds such a distribution has done that.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsv.backend.control import is_traced
from jaxsv.core.errors import InputError
from jaxsv.distributions import priors as ours
from jaxsv.distributions.priors import Distribution, Family, Numbers

DISCRETE = "is discrete, and every parameter is continuous; to hold one at a value, use fixed="


def _link(low: Any, high: Any) -> tuple[str, Any, Any]:
    """The link, loc and scale that reach from `low` to `high`."""
    if not np.all(low < high):
        raise InputError("has an empty support: its lower bound must be below its upper bound")
    floor, ceiling = np.isfinite(low), np.isfinite(high)
    if floor.any() != floor.all() or ceiling.any() != ceiling.all():
        raise InputError("bounds some elements and not others; bound all of them alike")
    if floor.all():
        return ("unit", low, high - low) if ceiling.all() else ("half", low, 1.0)
    return ("half", high, -1.0) if ceiling.all() else ("line", 0.0, 1.0)


def _truncnorm(a: Any, b: Any, loc: Any = 0, scale: Any = 1) -> Distribution:
    link, end, step = _link(a, b)
    if link == "line":
        return ours.norm(loc=loc, scale=scale)
    shapes = (a, b) if np.all(step > 0) else (-b, -a)
    return ours.TruncatedNormal(link=link)(*shapes, loc=loc + scale * end, scale=scale * step)


# The signatures are those of scipy.stats.
FAMILIES: dict[str, Callable[..., Distribution]] = {
    "beta": lambda a, b, loc=0, scale=1: ours.beta(a, b, loc=loc, scale=scale),
    "cauchy": lambda loc=0, scale=1: ours.student_t(1, loc=loc, scale=scale),
    "chi2": lambda df, loc=0, scale=1: ours.gamma(df / 2, loc=loc, scale=2 * scale),
    "dirichlet": lambda alpha: ours.dirichlet(np.atleast_1d(alpha)),
    "expon": lambda loc=0, scale=1: ours.gamma(1, loc=loc, scale=scale),
    "gamma": lambda a, loc=0, scale=1: ours.gamma(a, loc=loc, scale=scale),
    "halfcauchy": lambda loc=0, scale=1: ours.halfcauchy(loc=loc, scale=scale),
    "halfnorm": lambda loc=0, scale=1: ours.halfnorm(loc=loc, scale=scale),
    "invgamma": lambda a, loc=0, scale=1: ours.invgamma(a, loc=loc, scale=scale),
    "laplace": lambda loc=0, scale=1: ours.laplace(loc=loc, scale=scale),
    "lognorm": lambda s, loc=0, scale=1: ours.lognorm(s, loc=loc, scale=scale),
    "norm": lambda loc=0, scale=1: ours.norm(loc=loc, scale=scale),
    "t": lambda df, loc=0, scale=1: ours.student_t(df, loc=loc, scale=scale),
    "truncnorm": _truncnorm,
    "uniform": lambda loc=0, scale=1: ours.beta(1, 1, loc=loc, scale=scale),
}


def named(family: str, args: Any, keywords: dict[str, Any]) -> Distribution:
    """What `scipy.stats.family(*args, **keywords)` stands for."""
    if family not in FAMILIES:
        raise InputError(f"is of the family {family!r}; use one of {', '.join(FAMILIES)}")
    signature = inspect.signature(FAMILIES[family])
    try:
        given = signature.bind(*args, **keywords).arguments
        numbers = {name: np.asarray(value, float) for name, value in given.items()}
        np.broadcast_shapes(*(value.shape for value in numbers.values()))
    except (TypeError, ValueError):
        arguments = ", ".join(signature.parameters)
        raise InputError(f"must be {family}({arguments}), with numbers for arguments") from None
    for name, value in numbers.items():
        is_end = family == "truncnorm" and name in ("a", "b")
        if not (is_end or np.all(np.isfinite(value) & ((value > 0) | (name == "loc")))):
            need = "finite" if name == "loc" else "positive and finite"
            raise InputError(f"has {name}={ours.spelled(value)}, which must be {need}")
    return FAMILIES[family](**numbers)


def distribution_of(law: Any) -> Distribution:
    """Any distribution that is accepted. A refusal's message follows "the prior of x"."""
    numpyro, stats = sys.modules.get("numpyro.distributions"), sys.modules.get("scipy.stats")
    if isinstance(law, Distribution):
        return law
    if numpyro and isinstance(law, numpyro.Distribution):
        return _from_numpyro(numpyro, law)
    if stats and isinstance(getattr(law, "dist", None), stats.rv_discrete):
        raise InputError(DISCRETE)
    if stats and isinstance(getattr(law, "dist", None), stats.rv_continuous):
        genuine = type(law.dist) is type(getattr(stats, law.dist.name, None))
        return named(law.dist.name if genuine else type(law.dist).__name__, law.args, law.kwds)
    if stats and isinstance(law, type(stats.dirichlet([1, 1]))):
        return named("dirichlet", [law.alpha], {})
    if isinstance(law, list | tuple) and law and not np.isscalar(law[0]):
        rows = [distribution_of(row) for row in law]
        forms = {(row.family, *map(np.shape, row.shapes)) for row in rows}
        if forms == {(ours.dirichlet, (len(rows),))}:
            return ours.dirichlet([row.shapes[0] for row in rows])
        raise InputError(
            "is a list, which serves only for a Dirichlet for each row of a transition matrix;"
            " for a vector, give one distribution whose arguments are vectors"
        )
    advice = "; to hold the parameter at a value, use fixed=" if np.isscalar(law) else ""
    raise InputError(
        "must be a frozen univariate distribution of scipy.stats, such as norm(0, 1), or one of"
        f" NumPyro's, not {law!r:.60}{advice}"
    )


class _NumPyro(Family):
    """The shapes are the distribution itself, and the loc and scale of its support."""

    def log_kernel(self, w: Numbers, *shapes: Any) -> Numbers:
        law, loc, scale = shapes
        value = law.log_prob(loc + scale * self.linked(w)).sum()
        value += jnp.sum(self.log_slope(w) + jnp.log(jnp.abs(scale)))
        # A value that is rounded onto a bound may have an infinite density, or none.
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def draw(self, key: PRNGKeyArray, like: Numbers, *shapes: Any) -> Numbers:
        law, loc, scale = shapes
        x = law.expand(like.shape[: like.ndim - len(law.event_shape)]).sample(key)
        return self.unlinked((x.astype(like.dtype) - loc) / scale)

    def describe(self, shapes: Any, loc: Any, scale: Any) -> str:
        law = shapes[0]
        numbers = {name: getattr(law, name, None) for name in law.arg_constraints}
        shown = [f"{name}={ours.spelled(x)}" for name, x in numbers.items() if x is not None]
        return f"NumPyro's {type(law).__name__}" + f"({', '.join(shown)})" * bool(shown)


def _from_numpyro(numpyro: Any, law: Any) -> Distribution:
    if isinstance(law, numpyro.Delta) or law.support.is_discrete:
        raise InputError(DISCRETE)
    for part in _parts(numpyro, law):
        if isinstance(part, numpyro.ImproperUniform | numpyro.MaskedDistribution):
            raise InputError("is improper; give a wide, proper distribution instead")
        try:
            part.validate_args(strict=False)
        except ValueError as error:
            raise InputError(f"is not valid: {str(error).rstrip('.')}") from None
        for name, value in part.get_args().items():
            is_end = name in ("low", "high") and "Truncated" in type(part).__name__
            if not (is_end or is_traced(value) or np.isfinite(value).all()):
                raise InputError(f"has {name}={ours.spelled(value)}, which must be finite")
    if isinstance(law, numpyro.Dirichlet):
        return named("dirichlet", [law.concentration], {})
    ends = _ends(numpyro, law)
    if is_traced(ends):
        raise InputError("has bounds that are being traced by JAX; make it outside the function")
    link, *place = _link(*(np.asarray(end, float) for end in ends))
    loc, scale = (np.asarray(x, float) for x in place)
    return Distribution(_NumPyro(link=link), (law, loc, scale), loc, scale, np.zeros(()))


def _parts(numpyro: Any, law: Any) -> list[Any]:
    """A distribution and all those that it is made from."""
    inner = jax.tree.leaves(law, lambda x: x is not law and isinstance(x, numpyro.Distribution))
    nested = (_parts(numpyro, x) for x in inner if isinstance(x, numpyro.Distribution))
    return [law, *(part for parts in nested for part in parts)]


def _ends(numpyro: Any, law: Any) -> tuple[Any, Any]:
    """The true support. That of a transformed law claims all that its last transform can reach."""
    if isinstance(law, numpyro.Independent | numpyro.ExpandedDistribution):
        return _ends(numpyro, law.base_dist)
    maps = numpyro.transforms
    if type(law) is numpyro.TransformedDistribution:
        ends = _ends(numpyro, law.base_dist)
        for step in law.transforms:
            monotone = maps.AffineTransform | maps.ExpTransform | maps.SigmoidTransform
            powered = isinstance(step, maps.PowerTransform) and np.all(np.asarray(ends[0]) >= 0)
            if not (isinstance(step, monotone) or powered):
                raise InputError(
                    f"has a {type(step).__name__}; only affine, exponential and sigmoid transforms,"
                    " and powers of a positive variable, are accepted"
                )
            with jax.ensure_compile_time_eval():
                moved = [step(jnp.asarray(end, float)) for end in ends]
                ends = jnp.minimum(*moved), jnp.maximum(*moved)
        return ends
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if not (bounded or isinstance(support, type(numpyro.constraints.real))):
        raise InputError(f"has the support {support}, where an interval or the line is needed")
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def shape_of(law: Distribution) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of one draw, and that of its last axes, along which elements are dependent."""
    if isinstance(law.family, _NumPyro):
        return law.shapes[0].shape(), law.shapes[0].event_shape
    return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(law))), ()
