"""The steps of a factor model's sweep that concern the log-variances and their parameters.

A lane is one path: the factors' first, and then the series' own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.core.types import Params, Scalar
from jaxsv.mcmc.factor.paths import Blocks, Law, in_tow, log_scales, move_paths
from jaxsv.mcmc.factor.random_walk import Draws, Walk, coordinates
from jaxsv.mcmc.target import Position, Target
from jaxsv.numerics.recurrence import linear_recursion
from jaxsv.numerics.small import total
from jaxsv.numerics.special import fast_exp

TOWED, CENTRED = 2, 6  # steps of each kind
ACCEPTANCE, WIDEST = 0.8, 0.85  # of the paths' moves; and the angle of a step

Paths = Float[Array, "T M"]
Steps = dict[str, Array]


def law_of(model: Any, params: Params) -> Law:
    """The prior of every lane."""
    return Law(*(model.by_lane(params, name) for name in Law._fields))


def live_days(target: Target) -> Float[Array, "T 1"]:
    """1, or 0 on the padding."""
    y = target.data.y
    return (jnp.arange(len(y)) < target.data.length).astype(y.dtype)[:, None]


def shocks_of(law: Law, h: Paths, live: Array) -> Paths:
    """The standard normals behind the paths. The first day's is its own standardised value."""
    x = h - law.mu
    first = x[:1] * jnp.sqrt((1 - law.phi) * (1 + law.phi))
    return jnp.vstack([first, x[1:] - law.phi * x[:-1]]) / law.sigma * live


def factor_law(model: Any, params: Params) -> Law:
    """The prior of the factors' lanes."""
    return Law(*(part[: model.factors] for part in law_of(model, params)))


def _walk(target: Target) -> Walk:
    model: Any = target.model
    sizes = {"factor_": model.factors, "": model.state_size - model.factors}
    columns = [
        np.concatenate([coordinates(target, kind + name, n) for kind, n in sizes.items() if n])
        for name in Law._fields
    ]
    return Walk.over(target, columns)


class Sightings(NamedTuple):
    """What the rest of the model says of each lane on each day."""

    squares: Paths  # zero where nothing is seen
    seen: Paths
    usual: Paths  # a fixed guess at h


def move_volatility(
    target: Target,
    position: Position,
    steps: Steps,
    h: Paths,
    sightings: Sightings,
    block: int,
    turn: Array,
    rate: Scalar,
    key: PRNGKeyArray,
) -> tuple[Position, Steps, Paths, Scalar]:
    """Move every path and its parameters, and return the share of the blocks that moved.

    Of factors whose shocks are correlated, only the one whose `turn` it is moves.
    """
    model: Any = target.model
    (rows, lanes), k, keys = h.shape, model.factors, jax.random.split(key, 4)
    params, live, steps = target.params(position), live_days(target), dict(steps)
    law, walk = law_of(model, params), _walk(target)
    tight: Any = 1.0
    active, pull = True, None
    if model.correlated_shocks:
        precision = jnp.linalg.inv(params["shock_correlation"])
        shocks = shocks_of(factor_law(model, params), h[:, :k], live)
        pull = jnp.pad(shocks - shocks @ precision / jnp.diag(precision), ((0, 0), (0, lanes - k)))
        tight = jnp.pad(jnp.diag(precision), (0, lanes - k), constant_values=1)
        active = (jnp.arange(lanes) >= k) | (jnp.arange(lanes) == turn)
    day = Blocks.days(rows, block, jax.random.randint(keys[0], (), 0, block))[..., None]
    blocks: Any = Blocks(day, (day >= 0) & (day < target.data.length), h, h, None, tight)
    # The guess is levelled to the squares. One step of Fisher scoring from it centres the sites.
    ratios = stored(sightings.squares * fast_exp(-sightings.usual), h)
    level = (total(ratios) + 1e-30) / (total(sightings.seen) + 1e-30)
    targets = sightings.usual + jnp.log(level) + ratios / level - 1
    parts = h - law.mu, targets, sightings.squares, sightings.seen, pull
    x, targets, squares, seen, pulls = stored(jax.tree.map(blocks.cut, parts), h)
    blocks = Blocks(day, blocks.live, squares, seen, pulls, tight)

    x, moved = move_paths(blocks, law, x, steps["angle"], active, keys[1])
    change = jnp.exp(jnp.where(active, rate, 0) * (moved - ACCEPTANCE))
    steps["angle"] = jnp.minimum(steps["angle"] * change, WIDEST)

    towed = in_tow(blocks, law, x, targets)

    def towing(params: Params, _: Array) -> tuple[Array, Array]:
        return towed(law_of(model, params))

    own, draws = steps["towed"], Draws.of(keys[2], TOWED + 1, steps["towed"])
    position, steps["towed"], x = walk.run(towing, position, own, draws, rate, x, active)

    law = law_of(model, target.params(position))
    x = stored(blocks.joined(x, rows), h)

    centred = _centred(law, x, live, pull, tight)

    def given_paths(params: Params, _: None) -> tuple[Array, None]:
        return centred(law_of(model, params)), None

    own, draws = steps["centred"], Draws.of(keys[3], CENTRED + 1, steps["centred"])
    position, steps["centred"], _ = walk.run(given_paths, position, own, draws, rate, None, active)
    return position, steps, law.mu + x, moved.mean()


def _centred(law: Law, x: Paths, live: Array, pull: Any, tight: Any) -> Any:
    """A function from another law to each lane's log-prior of the same h, from a few sums."""
    now, before, length = x[1:] * live[1:], x[:-1] * live[1:], live.sum()
    columns = [live[1:] + 0 * now, now, before, *([] if pull is None else [pull[1:]])]
    sums = {
        (i, j): total(columns[i] * columns[j]) for i in range(len(columns)) for j in range(i + 1)
    }

    def density(new: Law) -> Array:
        shift = law.mu - new.mu
        weights: Any = [shift * (1 - new.phi) / new.sigma, 1 / new.sigma, -new.phi / new.sigma, -1]
        rest = sum((2 - (i == j)) * weights[i] * weights[j] * s for (i, j), s in sums.items())
        first = (x[0] + shift) * jnp.sqrt(1 - new.phi**2) / new.sigma
        first -= 0 if pull is None else pull[0]
        return log_scales(new, length) - tight * (first**2 + rest) / 2

    return density


def move_constants(
    target: Target, position: Position, steps: Steps, squares: Array, rate: Scalar, key: Array
) -> tuple[Position, Steps]:
    """The series' own log-variances, where those do not move."""
    sums, counts = total(squares), target.data.observed.sum(0)
    walk = Walk.over(target, [coordinates(target, "mu", len(sums))])

    def density(params: Params, _: None) -> tuple[Array, None]:
        return -(counts * params["mu"] + sums * jnp.exp(-params["mu"])) / 2, None

    draws = Draws.of(key, CENTRED + 1, steps["constants"])
    position, found, _ = walk.run(density, position, steps["constants"], draws, rate)
    return position, steps | {"constants": found}


def move_correlations(
    target: Target,
    position: Position,
    steps: Steps,
    h: Paths,
    squares: Float[Array, "T K"],
    rate: Scalar,
    key: Array,
) -> tuple[Position, Steps, Paths]:
    """Those of the factors' shocks: given the paths, and then with the paths in tow."""
    model: Any = target.model
    k, live, keys = model.factors, live_days(target), jax.random.split(key)
    law, size = factor_law(model, target.params(position)), k * (k - 1) // 2
    shocks = shocks_of(law, h[:, :k], live)
    outer = shocks.T @ shocks
    walk = Walk(target, coordinates(target, "shock_correlation", size)[None])

    def root_of(params: Params) -> Array:
        return jnp.linalg.cholesky(params["shock_correlation"])

    def given_paths(params: Params, _: None) -> tuple[Array, None]:
        root = root_of(params)
        square = jnp.trace(jax.scipy.linalg.cho_solve((root, True), outer))
        return (-target.data.length * jnp.log(jnp.diag(root)).sum() - square / 2)[None], None

    own = steps["correlations"]
    draws = Draws.of(keys[0], 4 * size + 1, own)
    position, own, _ = walk.run(given_paths, position, own, draws, rate)
    # Path i is the sum over j of root[i, j] times lane i's response to the white shocks j.
    white = shocks @ jnp.linalg.inv(root_of(target.params(position))).T
    first = white[0] / jnp.sqrt(1 - law.phi**2)[:, None]
    days = jnp.broadcast_to(jnp.diag(law.phi), (len(h), k, k))
    pushes = jnp.broadcast_to(jnp.roll(white, -1, 0)[:, None], days.shape)
    responses = stored(law.sigma[:, None] * linear_recursion(days, pushes, first), h)

    def towing(params: Params, _: Array) -> tuple[Array, Array]:
        paths = law.mu + (responses * root_of(params)).sum(2)
        return -jnp.sum(paths * live + squares * fast_exp(-paths))[None] / 2, paths

    towed = steps["towed correlations"]
    draws = Draws.of(keys[1], 2 * size + 1, towed)
    position, towed, paths = walk.run(towing, position, towed, draws, rate, h[:, :k])
    steps = steps | {"correlations": own, "towed correlations": towed}
    return position, steps, h.at[:, :k].set(paths)
