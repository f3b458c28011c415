"""The mixture sampler (Kim, Shephard and Chib, 1998; Omori, Chib, Shephard and Nakajima, 2007).

With u = exp(h / 2) z, the error zeta = log u^2 - h has the density exp((zeta - e^zeta) / 2), up to
a constant. Ten normals N(m, v) stand in for it. With leverage, eta given z is N(rho z, 1 - rho^2),
and within a component |z| = exp(zeta / 2) gives way to its regression on zeta,

    exp(m / 2 + v / 8) (1 + (zeta - m) / 2).

Given each day's component the path is Gaussian, and the simulation smoother draws it. That draw is
exact if it is taken with the probability min(1, w(new) / w(old)), where w is the true density over
the mixture's. The correction is made between random knots, so that its acceptance does not fall as
the series grows. The parameters move under the true density, with the components integrated out.

A return at or near zero is beyond the mixture's left tail. Its log-density is nearly -h / 2, which
is a site as it stands, so it needs neither a component nor an offset.
"""

import functools
import itertools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.core.errors import check_choice, check_count
from jaxsv.mcmc.gibbs.noise import normals, uniforms
from jaxsv.mcmc.gibbs.path import Moved, Path, PathLaw, Series
from jaxsv.mcmc.gibbs.scales import normal_returns, unsupported_scale_reason
from jaxsv.mcmc.gibbs.smoother import Knots, Sites, smooth
from jaxsv.mcmc.gibbs.sweep import Gibbs
from jaxsv.mcmc.target import Target
from jaxsv.numerics.special import fast_exp, fast_log

WEIGHTS, MEANS, VARIANCES = np.array(
    [
        (0.00609, 1.92677, 0.11265),
        (0.04775, 1.34744, 0.17788),
        (0.13057, 0.73504, 0.26768),
        (0.20674, 0.02266, 0.40611),
        (0.22715, -0.85173, 0.62699),
        (0.18842, -1.97278, 0.98583),
        (0.12047, -3.46788, 1.57469),
        (0.05591, -5.55246, 2.54498),
        (0.01575, -8.68384, 4.16591),
        (0.00115, -14.65000, 7.33342),
    ]
).T
SIZES = np.exp(MEANS / 2 + VARIANCES / 8)  # E|z| in each component
NEAR_ZERO = 3e-3  # of the mean absolute return


class Mixture(Gibbs):
    """The whole path at once, given a normal component for each day's log square.

    Args:
        correct: make the sampler exact by a Metropolis step.
        block: the mean number of days that this step takes or leaves together.
    """

    name: ClassVar[str] = "mixture"
    description: ClassVar[str] = "mixture sampler, corrected to be exact"

    correct: bool = True
    block: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("correct", self.correct, (False, True))
        check_count("block", self.block, 2, 10**5)

    def describe(self, target: Target, tuning: Any) -> str:
        if self.correct:
            return self.description
        return "mixture sampler without its correction (an approximation)"

    def unsupported_reason(self, target: Target) -> str | None:
        return super().unsupported_reason(target) or unsupported_scale_reason(target.model)

    def move_path(self, law: PathLaw, x: Path, key: PRNGKeyArray) -> Moved:
        keys = jax.random.split(key, 5)
        u, failed = normal_returns(law, x, keys[0])
        squares = _squares(law, u)
        odds, old = squares.weigh(x)
        *ends, total = itertools.accumulate(odds)
        mark = uniforms(keys[1], u) * total
        sites = squares.sites([mark > end for end in ends])
        knots = Knots.draw(keys[2], self.block, x)
        free = knots.free(law) if self.correct else law.random
        proposal = smooth(law, sites, x, free).path(normals(keys[3], x))
        if self.correct:
            moved = knots.choose(law, keys[4], x, proposal, squares.weigh(proposal)[1] - old)
        else:
            moved = Moved(proposal, jnp.ones((), x.dtype), ~jnp.isfinite(proposal).all())
        failed |= moved.failed
        return Moved(jnp.where(failed, x, moved.path), moved.acceptance, failed)


class _Squares(NamedTuple):
    """The days as the mixture sees them."""

    law: PathLaw
    log: Series  # zeta + g
    sign: Series
    near_zero: Bool[Array, " T"]

    def weigh(self, x: Path) -> tuple[Float[Array, "10 T"], Series]:
        """The odds of each day's components, and its log w up to a constant."""
        (g, eta), rho = self.law.signal(x), self.law.rho
        zeta = self.log - g
        size = fast_exp(zeta / 2)
        height, mean, bend, scale = (
            jnp.asarray(column, x.dtype)[:, None]
            for column in (np.log(WEIGHTS / VARIANCES**0.5), MEANS, 0.5 / VARIANCES, SIZES)
        )
        terms, true, linear = height - bend * (zeta - mean) ** 2, (zeta - size**2) / 2, zeta / 2
        if rho is not None:

            def shock(size: Any) -> Array:
                return (eta - rho * self.sign * size) ** 2 * (-0.5 / (1 - rho**2))

            terms += shock(scale * (1 + (zeta - mean) / 2))
            true, linear = true + shock(size), linear + shock(0)
        top = stored(functools.reduce(jnp.maximum, terms), x)
        odds = stored(fast_exp(terms - top), x)
        mixed = top + fast_log(functools.reduce(jnp.add, odds))
        return odds, true - jnp.where(self.near_zero, linear, mixed)

    def sites(self, past: list[Bool[Array, " T"]]) -> Sites:
        """Given, for each component but the last, the days that take a later one."""
        component = stored(sum(later.astype(jnp.int32) for later in past), self.log)
        table = jnp.asarray(np.stack([MEANS, 1 / VARIANCES, SIZES]), self.log.dtype)
        mean, precision, scale = stored([column[component] for column in table], self.log)
        away, gg = self.log - mean, jnp.where(self.near_zero, 0, precision)
        on_g, rho = jnp.where(self.near_zero, -0.5, precision * away), self.law.rho
        if rho is None:
            return Sites(on_g, gg)
        # The shock's mean is centre - slope g. Its own prior is not part of the site.
        slope = jnp.where(self.near_zero, 0, rho * self.sign * scale / 2)
        centre, tight = slope * (2 + away), 1 / (1 - rho**2)
        on_g, gg = on_g + tight * slope * centre, gg + tight * slope**2
        return Sites(on_g, gg, tight * centre, tight * slope, tight - 1)


def _squares(law: PathLaw, u: Series) -> _Squares:
    observed, size = law.days.observed, jnp.abs(u)
    typical = jnp.where(observed, size, 0).sum() / jnp.maximum(observed.sum(), 1)
    log = 2 * fast_log(jnp.maximum(size, jnp.finfo(u.dtype).tiny ** 0.5)) - law.mean
    return _Squares(law, *stored((log, jnp.sign(u), size <= NEAR_ZERO * typical), law.phi))
