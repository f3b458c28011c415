"""The result of fitting a panel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsv.results.fit import Fit
from jaxsv.results.panel.filtering import passes
from jaxsv.results.panel.result import PanelResult
from jaxsv.runtime.settings import api_settings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelFit(PanelResult, Fit):
    """A `Fit` of several series. `nobs` counts the days with any return."""

    @api_settings()
    def _with_variances(self) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
        """A factor model's estimates, and each day's smoothed means of exp(g) and exp(h)."""
        (found,) = passes(*self._filtering(), "smoothed")
        mean, root = found.on(slice(len(self.returns)))
        levels = np.asarray(self.model.by_lane(self.params, "mu"))
        yield self.params, np.exp(levels + mean + (root**2).sum(2) / 2)
