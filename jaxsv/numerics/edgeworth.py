"""The Edgeworth expansion of a density about the normal with the same mean and variance.

With r the standardised variable, k3, k4 and k5 its cumulants, and He the Hermite polynomials,

    p(r) / pdf(r) = 1 + k3 He3(r) / 6 + k4 He4(r) / 24 + k3^2 He6(r) / 72
                      + k5 He5(r) / 120 + k3 k4 He7(r) / 144 + k3^3 He9(r) / 1296 + ...

The first line is the expansion to second order. The second line is the next order, and so estimates
the error of the first. Both are linear in the polynomials, so `he[n]` below may be He[n] at some
points, or any weighted sum of those values.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array
from numpy.polynomial.hermite_e import herme2poly

TERMS = 10
# Row n holds the coefficients of r^0, r^1, ... in He[n].
HERMITE = np.array([np.pad(herme2poly([0] * n + [1]), (0, TERMS - 1 - n)) for n in range(TERMS)])


def second_order(he: Array | Mapping[int, Array | int], k3: Array, k4: Array) -> Array:
    """The expansion to second order: the first line of the formula above."""
    return he[0] + k3 / 6 * he[3] + k4 / 24 * he[4] + k3**2 / 72 * he[6]


def third_order(he: Array, k3: Array, k4: Array, k5: Array) -> Array:
    """The terms of third order: the second line of the formula above."""
    return k5 / 120 * he[5] + k3 * k4 / 144 * he[7] + k3**3 / 1296 * he[9]


def polynomials_at(r: Array) -> dict[int, Array | int]:
    """He[n](r) for each n that `second_order` needs."""
    x = r * r
    return {0: 1, 3: r * (x - 3), 4: (x - 6) * x + 3, 6: ((x - 15) * x + 45) * x - 15}
