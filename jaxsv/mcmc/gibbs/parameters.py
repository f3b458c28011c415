"""Metropolis moves of all the free parameters at once, under any prior.

A centred move holds the log-variances h, and a non-centred move the standard normals behind them.
One after the other, they are the interweaving of Yu and Meng (2011) and of Kastner and
Frühwirth-Schnatter (2014).

Either conditional log-density is the log-prior plus a term for each day. With s[t] the gradient of
day t's term and s that of the whole, the proposal is a step of Fisher scoring with noise:

    G = sum s[t] s[t]' + diag(floor),    new ~ N(old + step G^-1 s, step (2 - step) G^-1).

At step = 1 this is an independent draw from a Gaussian conditional. As the step shrinks it becomes
Langevin's proposal, which also climbs out of a tail, so some steps are shortened at random.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.control import select
from jaxsv.core.types import Scalar
from jaxsv.mcmc.gibbs.noise import normals
from jaxsv.mcmc.gibbs.path import Path, PathLaw, Series, path_law
from jaxsv.mcmc.target import Position, Target

SHORTENED = 0.15  # the share of steps that are

# The path under another law with something held still, a term for the first node, and the days'.
Frame = Callable[[PathLaw], tuple[Path, Scalar, Series]]


def hold(law: PathLaw, x: Path, centred: Bool[Array, ""]) -> Frame:
    """Hold h, or else the shocks. The choice is traced, so that both moves compile as one."""

    def means(law: PathLaw) -> Path:  # a node without a day of its own takes its neighbour's
        nodes = jnp.pad(law.mean, (0, 1) if law.back is None else (1, 0), mode="edge")
        return jnp.where(jnp.arange(len(x)) < law.length, nodes, law.mean[law.length - 1])

    h, shocks = x + means(law), jnp.pad(jnp.where(law.live, law.signal(x)[1], 0), (0, 1))
    start = x[0] if law.first is None else x[0] / law.first

    def frame(law: PathLaw) -> tuple[Path, Scalar, Series]:
        node = start if law.first is None else start * law.first / law.sigma
        x = jax.lax.cond(
            centred,
            lambda: jnp.where(law.random, h - means(law), 0),
            lambda: jnp.where(law.random, law.sigma * _follow(law.phi, node, shocks), 0),
        )
        g, eta = law.signal(x)
        # The path's own density counts only where the shocks move.
        steps = jnp.where(centred & law.live, -(eta**2) / 2 - jnp.log(jnp.abs(law.sigma)), 0)
        first = jnp.zeros_like(node)
        if law.first is not None:
            first = jnp.where(centred, -((x[0] / law.first) ** 2) / 2 - jnp.log(law.first), 0)
        return x, first, steps + law.log_days(g, eta)

    return frame


def _follow(phi: Scalar, first: Scalar, pushes: Path) -> Path:
    """a[t+1] = phi a[t] + pushes[t], with first derivatives from the same pass, and no others."""
    phi_0, first_0 = jax.lax.stop_gradient((phi, first))

    def step(carry: Any, push: Scalar) -> Any:
        a, in_phi, in_first = carry
        return (phi_0 * a + push, phi_0 * in_phi + a, phi_0 * in_first), carry

    start = first_0, jnp.zeros_like(first_0), jnp.ones_like(first_0)
    a, in_phi, in_first = jax.lax.scan(step, start, pushes)[1]
    return a + in_phi * (phi - phi_0) + in_first * (first - first_0)


class _Point(NamedTuple):
    position: Position
    path: Path
    height: Scalar
    root: Float[Array, "p p"]  # the lower Cholesky factor of G
    pull: Position  # root^-1 s


def _survey(target: Target, frame: Frame, floor: Position, position: Position) -> _Point:
    def terms(position: Position) -> Any:
        path, first, days = frame(path_law(target, position))
        values = target.log_prior(position), first, days
        return values, (values, path)

    (prior, first, days), (values, path) = jax.jacfwd(terms, has_aux=True)(position)
    days = days.T
    squares = jnp.stack([days @ row for row in days])  # XLA's matrix product is slow on this shape
    root = jnp.linalg.cholesky(squares + jnp.outer(first, first) + jnp.diag(floor))
    slope = prior + first + days @ jnp.ones_like(values[2])
    height = values[0] + values[1] + values[2].sum()
    return _Point(position, path, height, root, solve_triangular(root, slope, lower=True))


def move_parameters(
    target: Target,
    frame: Frame,
    floor: Position,
    step: Scalar,
    key: PRNGKeyArray,
    position: Position,
    x: Path,
) -> tuple[Position, Path, Scalar, Bool[Array, ""]]:
    """The next position and path, the move's probability, and whether the old one is unsound."""
    noise = normals(key, jnp.pad(position, (0, 2)))
    noise, (chance, length) = noise[2:], ndtr(noise[:2])
    step = step * jnp.minimum(length / SHORTENED, 1)
    spread = jnp.sqrt(step * (2 - step))

    def visit(position: Position, _: None) -> tuple[Position, _Point]:
        point = _survey(target, frame, floor, position)
        whitened = step * point.pull + spread * noise
        return position + solve_triangular(point.root, whitened, lower=True, trans=1), point

    _, points = jax.lax.scan(visit, position, length=2)  # a loop, so that it compiles once
    old, new = (jax.tree.map(lambda both, i=i: both[i], points) for i in range(2))
    back = (new.root.T @ (position - new.position) - step * new.pull) / spread
    volume = jnp.log(jnp.diag(new.root) / jnp.diag(old.root)).sum()
    log_ratio = new.height - old.height + volume + (noise @ noise - back @ back) / 2
    sound = jnp.isfinite(log_ratio)
    probability = jnp.where(sound, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    position, x = select(chance < probability, (new.position, new.path), (position, x))
    return position, x, probability, ~jnp.isfinite(old.height + old.pull.sum())
