"""The volatility and the regimes under a posterior, computed when they are first asked for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsv.engines.base import DrawsPaths
from jaxsv.engines.registry import choose_engine
from jaxsv.engines.results import States
from jaxsv.inputs.sample import Sample
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.bayes.chains import Run, evenly, pooled
from jaxsv.results.bayes.tally import Tally
from jaxsv.results.problems import report_losses
from jaxsv.runtime.progress import progress_bar
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

DRAWS = 200  # get several paths each for the summaries, unless every draw is to have one
FILTERS = 40  # each is a whole law, so far fewer serve

Table = tuple[Any, dict[str, Any]]  # the columns, and the labels that say what they are


class Drawn(NamedTuple):
    """The summaries of the paths, any that are kept, and how many of the draws tried gave any."""

    tally: Tally
    paths: dict[str, np.ndarray]
    good: int
    tried: int


def paths_of(run: Run) -> Drawn | Callable[[int], States]:
    """The paths that the chains held, or else the way to draw those of a pooled row."""
    if run.tally:
        held = run.record.states
        named = {} if held is None else _named(np.exp(held.h / 2), held.regime)
        return Drawn(run.tally, named, run.tally.count, run.record.failed.size)

    def draw(row: int) -> States:
        position, key_data = pooled((run.record.position, run.record.key_data), row)
        key = jax.random.wrap_key_data(key_data, impl=run.key_impl)
        return run.sampler.draw_states(run.target, run.tuning, position, key)

    return draw


@dataclasses.dataclass(eq=False)
class LatentStates:
    """Draws of the path, and filters averaged over draws of the parameters."""

    model: Model
    sample: Sample
    window: int | None
    draws: dict[str, np.ndarray]
    key: Key
    keep: bool
    progress: bool
    origin: Drawn | Callable[[int], States] | None  # if None, the best engine draws the paths

    def __post_init__(self) -> None:
        self.days, self.shape = len(self.sample.returns), next(iter(self.draws.values())).shape[:2]
        self.total = self.shape[0] * self.shape[1]
        self._filters: dict[float, dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, object]:
        """Draw any pending paths before pickling, as the sampler cannot be pickled."""
        origin = self.drawn if callable(self.origin) else self.origin
        return {name: x for name, x in vars(self).items() if name != "_data"} | {"origin": origin}

    def volatility(self, kind: str, level: float) -> Table:
        """The mean of exp(h / 2) and its band."""
        if kind != "smoothed":
            return self._filtered(kind, level)
        tally, labels = self._smoothed()
        lower, upper = tally.quantile((1 - level) / 2), tally.quantile((1 + level) / 2)
        return {"mean": tally.mean(), "lower": lower, "upper": upper}, labels

    def regimes(self, kind: str) -> Table:
        """The probability of each regime."""
        if kind != "smoothed":
            return self._filtered(f"{kind}_regimes", next(iter(self._filters), 0.95))
        tally, labels = self._smoothed()
        return tally.regime_shares(), labels

    def paths(self) -> dict[str, np.ndarray] | None:
        """Every draw's path, if they are kept. One that failed is NaN, with the regime -1."""
        if not self.keep:
            return None
        self._smoothed()
        return self.drawn.paths

    def _smoothed(self) -> tuple[Tally, dict[str, Any]]:
        report_losses("path", self.drawn.good, self.drawn.tried)
        method = "draws of the path from the posterior, with the parameters' uncertainty"
        method += ", which later returns have not revised" * (self.window is not None)
        return self.drawn.tally, {"method": method, "draws": self.drawn.good}

    @functools.cached_property
    def _data(self) -> Data:
        return self.sample.data(self.model, self.window)

    def _draw(self, row: int) -> States:
        if callable(self.origin):
            return self.origin(row)
        engine, params = choose_engine(self.model, "auto", {}), pooled(self.draws, row)
        assert isinstance(engine, DrawsPaths)  # as is every engine that "auto" picks
        key = subkey(key_of(self.key), Stream.PATHS, row)
        return engine.drawn(self.model, jax.device_put(params), self._data, key)

    @functools.cached_property
    @api_settings()
    def drawn(self) -> Drawn:
        """The paths, drawn when they are first needed."""
        if isinstance(self.origin, Drawn):
            return self.origin
        regimes, good = self.model.regime_count, 0
        rows = evenly(self.total, self.total if self.keep else min(self.total, DRAWS))
        tally, shape = Tally(self.days, regimes), (self.total * self.keep, self.days)
        volatility = np.full(shape, np.nan)
        regime = np.full(shape, -1, np.int32) if regimes > 1 else None
        with progress_bar("Drawing paths", self.progress) as report:
            for done, row in enumerate(rows):
                h, s = jax.tree.map(lambda x: np.asarray(x)[:, : self.days], self._draw(row))
                report((done + 1) / len(rows))
                if not np.isfinite(h).all():
                    continue
                tally.add(h, s)
                good += 1
                if self.keep:
                    volatility[row] = np.exp(h[0] / 2)
                    if regime is not None:
                        regime[row] = s[0]
        named = _named(volatility, regime) if self.keep else {}
        paths = {name: values.reshape(*self.shape, self.days) for name, values in named.items()}
        return Drawn(tally, paths, good, len(rows))

    def _filtered(self, what: str, level: float) -> Table:
        if level not in self._filters:
            self._filters[level] = self._average_filters(level)
        found = self._filters[level]
        report_losses("filter", found["labels"]["draws"], min(self.total, FILTERS))
        return found[what], found["labels"]

    @api_settings()
    def _average_filters(self, level: float) -> dict[str, Any]:
        model, data = self.model, self._data
        engine, count, results = choose_engine(model, "auto", {}), min(self.total, FILTERS), []
        with progress_bar("Filtering", self.progress) as report:
            for done, row in enumerate(evenly(self.total, count)):
                params = jax.device_put(pooled(self.draws, row))
                key = subkey(key_of(self.key), Stream.FILTER, done)
                result: Any = engine.filtered(model, params, data, key, level)
                rows = jax.tree.map(
                    lambda x: np.asarray(x)[: self.days], result._replace(error=None)
                )
                if all(np.isfinite(x).all() for x in jax.tree.leaves(rows)):
                    results.append(rows)
                report((done + 1) / count)
        method = (
            f"{engine.filter_description}, averaged over draws of the parameters, which have seen"
            " all the returns; the band takes each draw's law as lognormal"
        )
        found: dict[str, Any] = {"labels": {"method": method, "draws": len(results)}}
        if not results:
            return found
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *results)
        for kind in ("filtered", "predicted"):
            band, regimes = getattr(stacked, kind), getattr(stacked, f"{kind}_regimes")
            found[kind] = {"mean": band.mean.mean(0), **mixed_band(band.lower, band.upper, level)}
            found[f"{kind}_regimes"] = None if regimes is None else regimes.mean(0)
        return found


def _named(volatility: np.ndarray, regime: np.ndarray | None) -> dict[str, np.ndarray]:
    return {"volatility": volatility} | ({} if regime is None else {"regime": regime})


def mixed_band(
    lower: Float[np.ndarray, "n T"], upper: Float[np.ndarray, "n T"], level: float
) -> dict[str, Float[np.ndarray, " T"]]:
    """The band of an equal mixture of the lognormal laws that have these bands.

    Each of its ends lies between the least and the greatest of theirs, and is found by bisection.
    """
    from scipy.special import ndtr, ndtri

    ends = {"lower": np.log(lower), "upper": np.log(upper)}
    centres = (ends["upper"] + ends["lower"]) / 2
    deviations = np.maximum((ends["upper"] - centres) / ndtri((1 + level) / 2), 1e-12)
    band = {}
    for (name, end), share in zip(ends.items(), ((1 - level) / 2, (1 + level) / 2), strict=True):
        low, high = end.min(0), end.max(0)
        for _ in range(16):
            middle = (low + high) / 2
            short = ndtr((middle - centres) / deviations).mean(0) < share
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        band[name] = np.exp((low + high) / 2)
    return band
