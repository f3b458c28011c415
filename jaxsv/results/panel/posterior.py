"""The result of sampling a panel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from jaxsv.analysis.panel.summaries import Word, from_draws
from jaxsv.core.errors import InputError, public_methods
from jaxsv.results.bayes.chains import evenly, pooled
from jaxsv.results.bayes.posterior import Posterior
from jaxsv.results.panel import forecasting
from jaxsv.results.panel.filtering import checked, in_chunks
from jaxsv.results.panel.forecasting import PanelForecast
from jaxsv.results.panel.paths import Kept
from jaxsv.results.panel.result import PanelResult
from jaxsv.results.predictions import Filter
from jaxsv.runtime.settings import api_settings

FORECAST_DRAWS = 1000


@public_methods
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelPosterior(PanelResult, Posterior):
    """A `Posterior` of several series.

    Its smoothed states average about 200 evenly spaced paths, or all of them after `paths=True`.
    The last day, and so a forecast, uses every draw. Filtered and predicted states, and all states
    after an `update`, average a filter over 8 draws of the parameters.
    """

    _states: Kept  # type: ignore[assignment]

    @property
    def paths(self) -> dict[str, np.ndarray] | None:
        """With `paths=True`, the "state": the log-variances less their levels, or their factors."""
        kept, shape = self._states, self._chains.failed.shape
        whole = len(kept.rows) == len(kept.last)
        return {"state": kept.paths.reshape(*shape, *kept.paths.shape[1:])} if whole else None

    def _drawn(self, how: dict[str, Any]) -> bool:
        """Whether the sampler's own states serve."""
        return self._window is None and not how.keys() - {"key"}

    def _answers(
        self, question: str, kind: str, rows: np.ndarray, weights: Any, how: dict[str, Any]
    ) -> tuple[np.ndarray, str]:
        if kind != "smoothed" or not self._drawn(how):
            return super()._answers(question, kind, rows, weights, how)
        self._caution()
        kept: Any = self._states
        last = rows == len(self.returns) - 1
        asked = Word(value=question), self.model
        parts, sets = [], pooled(self.draws, kept.rows)
        with api_settings():
            if last.any():
                final = from_draws(
                    *asked, pooled(self.draws, slice(None)), kept.last[None], weights
                )
                parts.append(np.repeat(np.asarray(final), last.sum(), axis=0))
            if not last.all():
                paths = np.moveaxis(kept.paths, 0, 1)
                parts.append(
                    in_chunks(lambda at: from_draws(*asked, sets, paths[at], weights), rows[~last])
                )
        found = np.empty((len(rows), *parts[0].shape[1:]))
        found[last], found[~last] = parts[0][: last.sum()], parts[-1][: (~last).sum()]
        return checked(found, rows, self.returns.index), f"{len(kept.rows):,} draws of the path"

    def forecast(  # type: ignore[override]
        self, n: int = 1, *, paths: int | None = None, **how: Any
    ) -> PanelForecast:
        """As on a fit, with the uncertainty of the parameters."""
        how = {name: value for name, value in how.items() if value is not None}
        if not self._drawn({name: how[name] for name in how if name != "draws"}):
            return super().forecast(n, paths=paths, **how)
        key = how.get("key", 0)
        source = self._source(how.get("draws"), FORECAST_DRAWS, key)
        last = self._states.last[evenly(len(self._states.last), source.size)]
        return forecasting.forecast(source, Filter("auto", key, {}), n, paths, last, self._facts)

    def _with_variances(self) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
        """Each kept draw of a factor model's parameters, with each day's exp(g) and exp(h)."""
        self._caution()
        for row, path in zip(self._states.rows, self._states.paths, strict=True):
            params = pooled(self.draws, row)
            yield params, np.exp(np.asarray(self.model.by_lane(params, "mu")) + path)

    def marginal_likelihood(self, *args: Any, **how: Any) -> NoReturn:
        """Not for a panel."""
        raise InputError(
            f"the marginal likelihood of {self.model} is not available; jaxsv.compare ranks panels"
            " by their predictive scores"
        )

    def predictive(self, *args: Any, **how: Any) -> NoReturn:
        """Not for a panel."""
        self._refuse("predictive", "use jaxsv.simulate at some of the draws")
