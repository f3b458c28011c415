"""The coordinates in which a pilot searches for the levels of regimes.

The domain of the levels mu has their plain mean as its first coordinate. But the returns determine
their mean under the chain's stationary distribution, pi @ mu. If a regime is rare or brief, its
level trades off against its probability, and the plain mean must follow them along a long, curved
ridge. With pi @ mu as the first coordinate, a search from such a start takes fewer steps.

Only that one coordinate differs from those of `models/space.py`. The rest of a fit keeps the plain
mean, because a level would otherwise lose its standard error whenever a transition probability did.
"""

import numpy as np

from jaxsv.backend.control import array_module, host
from jaxsv.core.types import Params, Scalar
from jaxsv.domains.joint import IncreasingLogVariances, Transitions
from jaxsv.models.scalar_state import steady_state
from jaxsv.models.space import Space, Starts, params_and_jacobian, params_at
from jaxsv.optimize.base import Minimum, Vector


def has_levels(space: Space) -> bool:
    """Whether `mu` holds a level for each regime of the chain `transition`."""
    mu, chain = map(dict(space.layout.items).get, ("mu", "transition"))
    return (
        isinstance(mu, IncreasingLogVariances)
        and isinstance(chain, Transitions)
        and mu.shape == chain.shape[:1]
    )


def moved_inward(space: Space, x: Vector) -> Vector:
    """Move x away from its bounds, as `Space.inward` does, but keep the stationary mean pi @ mu.

    The move can shrink the difference between two regimes' levels. If their unweighted mean were
    kept instead, the most probable regime would no longer match the variance of the returns.
    """
    if not has_levels(space):
        return space.inward(x)
    stationary = StationarySpace(*host(space))
    # The levels move first and alone, since moving a transition probability would change pi.
    z, is_level = x - stationary.shift(x), np.zeros(len(x), bool)
    is_level[space.layout.slices["mu"]] = True
    z = array_module(z).where(is_level, space.inward(z), z)
    return space.inward(z + stationary.shift(z))


class StationarySpace(Space):
    """A space in which the first coordinate of `mu` is pi @ mu."""

    def named(self, z: Vector) -> Params:
        params = super().named(z)
        return params | {"mu": params["mu"] + self._excess(params)}

    def _excess(self, params: Params) -> Scalar:
        """The plain mean of the levels less their stationary mean, or zero if they are fixed."""
        mu, is_free = params["mu"], self.free[self.layout.slices["mu"].start]
        excess = mu.mean() - steady_state(params["transition"]) @ mu
        return array_module(excess, is_free).where(is_free, excess, 0)

    def _along_level(self, like: Vector) -> Vector:
        """The unit vector of the coordinate that differs, or zero if it is fixed."""
        return np.eye(len(like), dtype=like.dtype)[self.layout.slices["mu"].start] * self.free

    def shift(self, x: Vector) -> Vector:
        """The offset from these coordinates to those of `Space`. It is the same at x + shift(x)."""
        return host(self._excess(params_at(self, x)) * self._along_level(x))

    def from_plain(self, starts: Starts) -> Starts:
        """Convert starting values to these coordinates."""
        return array_module(self, starts).stack([x - self.shift(x) for x in starts])

    def to_plain(self, minimum: Minimum) -> Minimum:
        """Convert the end of a search to the plain coordinates, by the chain rule."""
        (point, hessian, converged), x = host(minimum), minimum.point.x
        unit = self._along_level(x)
        rows = self.layout.unflatten(np.arange(len(self.layout.distinct)))  # of the Jacobian
        slopes = host(params_and_jacobian(self, x)[1])[rows["mu"]].mean(0) - unit  # of the shift
        back = np.eye(len(x), dtype=x.dtype) - unit[:, None] * slopes  # d(these) / d(plain)
        point = point._replace(x=x + self.shift(x), gradient=point.gradient @ back)
        return Minimum(point, back.T @ hessian @ back, converged)
