"""The eigendecomposition of a Hessian over its free coordinates."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsv.backend import lapack
from jaxsv.backend.control import array_module, is_traced


def eigen(
    matrix: Float[Array, "p p"], kept: Bool[Array, " p"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The eigenvalues and eigenvectors of a symmetric matrix's `kept` rows and columns.

    The other rows and columns are replaced by those of the identity matrix. The result is NaN if a
    kept entry is not finite. Concrete values are decomposed in NumPy.
    """
    xp = array_module(matrix, kept)
    matrix = xp.where(kept & kept[:, None], matrix, np.eye(len(kept), dtype=matrix.dtype))
    if is_traced(matrix):
        return lapack.eigh(matrix)
    if not np.isfinite(matrix).all():
        return xp.full_like(matrix[0], np.nan), xp.full_like(matrix, np.nan)
    return xp.linalg.eigh((matrix + matrix.T) / 2)
