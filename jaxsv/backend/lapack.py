"""Factorisations of one matrix that are safe under `vmap` on a CPU.

JAX spreads a large batch of LAPACK calls over XLA's thread pool, and blocks the calling thread
until they finish. The calling thread often belongs to that pool. If as many such batches run at
once as there are cores, every thread is waiting and the process deadlocks. These functions
therefore split a batch into chunks that are small enough for JAX to run on the calling thread.

JAX's own derivative rules would make large batched calls again, so each function has a custom JVP
that uses only matrix products and the functions of this module.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxsv.backend.parallel import on_cpu

Result = TypeVar("Result")
Matrix = Float[Array, "n n"]

# The largest sum of n^3 over a chunk. JAX uses several threads from 200,000 operations upwards.
WORK = 10_000

_times = partial(jnp.matmul, precision="highest")


def _in_chunks(routine: Callable[..., Result], *matrices: Array) -> Result:
    """Return `routine(*matrices)`. Under `vmap` on a CPU, process the batch in chunks."""
    if not on_cpu():
        return routine(*matrices)
    chunk = max(WORK // max(len(x) * x.size for x in matrices), 1)

    def stack(*stacks: Array) -> Result:
        if len(stacks[0]) <= chunk:
            return jax.vmap(routine)(*stacks)
        return jax.lax.map(lambda one: routine(*one), stacks, batch_size=chunk)

    def add_axis(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Result, Result]:
        """The batching rule: flatten the axes of all enclosing `vmap`s into one batch axis."""
        pairs = zip(arrays, batched, strict=True)
        whole = [x if has else jnp.broadcast_to(x, (size, *x.shape)) for x, has in pairs]
        result = many(*(x.reshape(-1, *x.shape[-2:]) for x in whole))
        result = jax.tree.map(lambda x: x.reshape(*whole[0].shape[:-2], *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    one, many = custom_vmap(lambda *arrays: routine(*arrays)), custom_vmap(stack)
    one.def_vmap(add_axis)
    many.def_vmap(add_axis)
    return one(*matrices)


@jax.custom_jvp
def cholesky(matrix: Matrix) -> Matrix:
    """The lower Cholesky factor of (A + A') / 2, with NaN if that is not positive definite."""
    return _in_chunks(jnp.linalg.cholesky, matrix)


@cholesky.defjvp
def _(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    root, (change,) = cholesky(*primals), tangents
    inverse = invert_lower(root)
    whitened = _times(_times(inverse, change + change.T), inverse.T)
    shares = (np.tri(len(root)) / 2 - np.eye(len(root)) / 4).astype(root.dtype)
    return root, _times(root, shares * whitened)


@jax.custom_jvp
def invert_lower(lower: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix. The elements above its diagonal are not read."""
    return _in_chunks(
        lambda x: solve_triangular(x, jnp.eye(len(x), dtype=x.dtype), lower=True), lower
    )


@invert_lower.defjvp
def _(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    inverse = invert_lower(*primals)
    return inverse, -_times(_times(inverse, jnp.tril(*tangents)), inverse)


@jax.custom_jvp
def solve(matrix: Matrix, right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """The X with `matrix @ X = right`."""
    return _in_chunks(jnp.linalg.solve, matrix, right)


@solve.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, result = primals[0], solve(*primals)
    inverse = solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return result, _times(inverse, tangents[1] - _times(tangents[0], result))


@jax.custom_jvp
def eigh(matrix: Matrix) -> tuple[Float[Array, " n"], Matrix]:
    """The eigenvalues of the symmetric part, in increasing order, and its eigenvectors."""
    values, vectors = _in_chunks(jnp.linalg.eigh, matrix)
    return values, vectors


@eigh.defjvp
def _(
    primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[tuple[Array, Matrix], tuple[Array, Matrix]]:
    (values, vectors), (change,) = eigh(*primals), tangents
    rotated = _times(_times(vectors.T, (change + change.T) / 2), vectors)
    unit = np.eye(len(values), dtype=values.dtype)
    rates = 1 / (values - values[:, None] + unit) - unit
    return (values, vectors), (jnp.diag(rotated), _times(vectors, rates * rotated))
