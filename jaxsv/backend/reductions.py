"""Products with a matrix that is used only once, such as one day's transition matrix on a grid.

A CPU stores the matrix, and multiplies. A GPU works on thousands of such matrices at once, and
would spend its time writing and reading them. There the product is written as a reduction, so that
XLA computes each element inside the sum and never stores the matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.parallel import is_parallel


def product(rows: Float[Array, "*rows N"], matrix: Float[Array, "N M"]) -> Float[Array, "*rows M"]:
    """`rows @ matrix`, for a few rows."""
    if not is_parallel():
        return rows @ matrix
    terms = [row[:, None] * matrix for row in rows.reshape(-1, len(matrix))]
    return _column_sums(terms).reshape(*rows.shape[:-1], -1)


def power_products(
    row: Float[Array, " N"], matrix: Float[Array, "N M"], base: Float[Array, "N M"], count: int
) -> Float[Array, "count M"]:
    """`row @ (matrix * base**n)` for n = 0, ..., count - 1."""
    if not is_parallel():
        return jax.lax.scan(lambda term, _: (term * base, row @ term), matrix, length=count)[1]
    terms = [row[:, None] * matrix]
    while len(terms) < count:
        terms.append(terms[-1] * base)
    return _column_sums(terms)


@jax.custom_jvp
def _column_sums(terms: list[Float[Array, "N M"]]) -> Float[Array, "count M"]:
    """The column sums of each term, in one reduction so that XLA computes shared parts once."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return jnp.stack(jax.lax.reduce(terms, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (0,)))


_column_sums.defjvp(lambda terms, changes: (_column_sums(*terms), jnp.stack(*changes).sum(1)))
