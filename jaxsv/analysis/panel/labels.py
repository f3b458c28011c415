"""Undo label switching among the draws of a factor model.

If the loadings are unrestricted, the likelihood does not change when factors swap places or change
sign. The draws must be aligned before they can be averaged.

Shapes: S draws, N series and K factors.
"""

import numpy as np
from jaxtyping import Float, Int

ROUNDS = 3


def align_factors(
    loadings: Float[np.ndarray, "S N K"], movable: bool
) -> tuple[Int[np.ndarray, "S K"], Float[np.ndarray, "S K"]]:
    """Find the permutation and the signs of the factors that align each draw with the others.

    `loadings` are those of standardised series. Each draw is matched to a pivot by solving an
    assignment problem, and the pivot becomes the mean of the matched draws; this is repeated
    `ROUNDS` times. The factors are then ranked by their sums of squared loadings, and each one's
    largest loading is made positive. Unless the factors are `movable`, only their signs change.

    Returns:
        For each draw and position, the factor that takes that position, and its sign.
    """
    from scipy.optimize import linear_sum_assignment

    count, _, k = loadings.shape
    pivot, order = loadings[-1], np.tile(np.arange(k), (count, 1))
    for _ in range(ROUNDS):
        overlaps = pivot.T @ loadings
        if movable:
            order = np.stack([linear_sum_assignment(-np.abs(one))[1] for one in overlaps])
        signs = np.where(np.take_along_axis(overlaps, order[..., None], 2)[..., 0] < 0, -1.0, 1.0)
        pivot = (np.take_along_axis(loadings, order[:, None], 2) * signs[:, None]).mean(0)
    signs *= np.where(pivot[np.abs(pivot).argmax(0), np.arange(k)] < 0, -1, 1)
    rank = np.argsort(-(pivot**2).sum(0), kind="stable") if movable else np.arange(k)
    return order[:, rank], signs[:, rank]


def reordered(
    values: np.ndarray, order: Int[np.ndarray, "S K"], axes: tuple[int, ...]
) -> np.ndarray:
    """Permute the first K entries along some axes of each draw in `values`.

    `axes` does not count the leading axis of the draws.
    """
    for axis in axes:
        moved = np.moveaxis(values, axis + 1, -1)
        rest = np.tile(np.arange(order.shape[1], moved.shape[-1]), (len(order), 1))
        index = np.hstack([order, rest]).reshape(len(order), *[1] * (moved.ndim - 2), -1)
        values = np.moveaxis(np.take_along_axis(moved, index, -1), -1, axis + 1)
    return values
