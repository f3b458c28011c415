"""Type aliases that every layer uses."""

import numpy as np
from jaxtyping import Array, Float

# A model's parameters by name, in their natural ranges: {"mu": ..., "phi": ..., "sigma": ...}.
Params = dict[str, Array]

Scalar = Float[Array, ""]

# For code that runs in NumPy on concrete values, and in JAX under a transformation.
EitherArray = Array | np.ndarray

# Arguments that may also be given as plain Python or NumPy scalars.
FloatLike = float | EitherArray
IntLike = int | np.integer | EitherArray
BoolLike = bool | np.bool_ | EitherArray
