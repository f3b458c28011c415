"""What a panel's posterior keeps of the state: some whole paths, and every draw's last day."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsv.analysis.panel.labels import reordered, settled
from jaxsv.models.panel import FactorSV

KEPT, NUMBERS = 200, 10**8  # whole paths by default, unless they would hold more than this


class Kept(NamedTuple):
    """The rows count the draws with the chains laid end to end."""

    rows: Int[np.ndarray, " P"]
    paths: Float[np.ndarray, "P T m"]
    last: Float[np.ndarray, "S m"]


class Keeper:
    """Call it on each chunk of the chains' paths."""

    def __init__(self, chains: int, draws: int, size: int, every: bool) -> None:
        wanted = max(min(KEPT, NUMBERS // size) // chains, 1)
        self._stride = 1 if every else -(-draws // wanted)
        self._chunks: list[tuple[np.ndarray, np.ndarray]] = []

    def __call__(self, paths: Float[np.ndarray, "chains n T m"]) -> None:
        done = sum(last.shape[1] for _, last in self._chunks)
        some = paths[:, -done % self._stride :: self._stride]
        self._chunks.append((some.astype(np.float32), paths[:, :, -1].astype(np.float32)))

    def kept(self, draws: int) -> Kept:
        """Of each chain's first `draws`. An interrupt may have left a chunk more."""
        paths, last = (np.concatenate(part, axis=1) for part in zip(*self._chunks, strict=True))
        own = np.arange(0, draws, self._stride)
        rows = (draws * np.arange(len(last))[:, None] + own).ravel()
        paths, last = paths[:, : len(own)], last[:, :draws]
        return Kept(rows, paths.reshape(-1, *paths.shape[2:]), last.reshape(-1, last.shape[2]))


def relabelled(
    model: Any, draws: dict[str, np.ndarray], kept: Kept, scale: np.ndarray, fixed: Any
) -> tuple[dict[str, np.ndarray], Kept]:
    """The draws with the order and signs of free factors settled. No covariance changes."""
    if not isinstance(model, FactorSV) or model.loadings != "shrinkage" or "loadings" in fixed:
        return draws, kept
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    movable = not model.factor_axes.keys() & set(fixed)
    order, signs = settled(flat["loadings"] / scale[:, None], movable)
    flat = {name: reordered(x, order, model.factor_axes.get(name, ())) for name, x in flat.items()}
    flat["loadings"] = flat["loadings"] * signs[:, None]
    paths, last = reordered(kept.paths, order[kept.rows], (1,)), reordered(kept.last, order, (0,))
    return {name: x.reshape(draws[name].shape) for name, x in flat.items()}, Kept(
        kept.rows, paths, last
    )
