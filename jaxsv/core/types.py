"""Type aliases that every layer uses."""

from jaxtyping import Array, Float

# A model's parameters by name, in their natural range: {"mu": ..., "phi": ..., "sigma": ...}.
Params = dict[str, Array]
Scalar = Float[Array, ""]
