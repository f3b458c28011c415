"""The singular value decomposition of a matrix with many rows and few columns.

On a GPU, `jnp.linalg.svd` forms all N x N left singular vectors of such a matrix if N is at most
1,024, whatever `full_matrices` says. Here it only sees the small triangular factor of a QR
decomposition.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsv.backend.parallel import is_sequential_cpu

Tall = Float[Array, "N a"]
Square = Float[Array, "a a"]


def thin_svd(matrix: Tall) -> tuple[Tall, Float[Array, " a"], Square]:
    """U, s and V' for N >= a. A column of U whose singular value is negligible may be zero."""
    if is_sequential_cpu():
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values, right
    basis, upper = _gram_schmidt(matrix)
    left, values, right = jnp.linalg.svd(upper)
    return jnp.matmul(basis, left, precision="highest"), values, right


def _gram_schmidt(matrix: Tall) -> tuple[Tall, Square]:
    """Q and R. Each column is orthogonalised twice, which makes Q orthogonal up to rounding.

    If the second pass also removes much of a column, it depends on the earlier ones, and its column
    of Q is zero. Unlike `jnp.linalg.qr` on a GPU, this treats all batch elements at once.
    """

    def add_column(basis: Tall, j: Int[Array, ""]) -> tuple[Tall, Float[Array, " a"]]:
        def project(column: Float[Array, " N"]) -> tuple[Float[Array, " N"], Float[Array, " a"]]:
            coefficients = (basis * column[:, None]).sum(0)
            return column - (basis * coefficients).sum(1), coefficients

        once, first = project(matrix[:, j])
        twice, second = project(once)
        length = jnp.linalg.norm(twice)
        dependent = length <= jnp.linalg.norm(once) / 2
        basis = basis.at[:, j].set(jnp.where(dependent, 0, twice / length))
        return basis, (first + second).at[j].set(jnp.where(dependent, 0, length))

    basis, columns = jax.lax.scan(add_column, jnp.zeros_like(matrix), jnp.arange(matrix.shape[1]))
    return basis, columns.T
