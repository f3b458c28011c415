"""The volatility and the regimes under a posterior, computed when they are first asked for."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsv.engines import driver
from jaxsv.engines.registry import choose_engine
from jaxsv.front.bayes.chains import Run, Stream, evenly, pooled, subkey
from jaxsv.front.bayes.progress import progress_bar
from jaxsv.front.bayes.tally import Tally
from jaxsv.front.problems import FitWarning, NumericalError
from jaxsv.front.runtime import front_door

DRAWS = 200  # get several paths each for the summaries, unless every draw is to have one
FILTERS = 40  # each is a whole law, so far fewer serve
MOST_FAILED = 0.1  # beyond this share, the draws that are left no longer stand for the posterior

Table = tuple[Any, dict[str, Any]]  # the columns, and the labels that say what they are


class LatentStates:
    """Draws of the path, and filters averaged over draws of the parameters."""

    def __init__(self, run: Run, keep: bool, progress: bool) -> None:
        self.run, self.keep, self.progress = run, keep, progress
        self.days, self.total = int(run.target.data.length), run.record.failed.size
        self._filters: dict[float, dict[str, Any]] = {}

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
        return self._drawn[1]

    def _smoothed(self) -> tuple[Tally, dict[str, Any]]:
        tally, _, good = self._drawn
        _report("path", good, self.total if self.run.tally else len(self._rows))
        method = "draws of the path from the posterior, with the parameters' uncertainty"
        return tally, {"method": method, "draws": good}

    @property
    def _rows(self) -> np.ndarray:
        return evenly(self.total, self.total if self.keep else min(self.total, DRAWS))

    @functools.cached_property
    @front_door()
    def _drawn(self) -> tuple[Tally, dict[str, np.ndarray], int]:
        """The summaries, the paths that are kept, and the number of draws that gave any."""
        run, regimes, good = self.run, self.run.target.model.regime_count, 0
        if run.tally:
            held = run.record.states
            named = {} if held is None else _named(np.exp(held.h / 2), held.regime)
            return run.tally, named, run.tally.count
        tally, shape = Tally(self.days, regimes), (self.total * self.keep, self.days)
        volatility = np.full(shape, np.nan)
        regime = np.full(shape, -1, np.int32) if regimes > 1 else None
        positions, keys = pooled((run.record.position, run.record.key_data), self._rows)
        with progress_bar("Drawing paths", self.progress) as report:
            for row, (position, key_data) in enumerate(zip(positions, keys, strict=True)):
                key = jax.random.wrap_key_data(key_data, impl=run.key_impl)
                path = run.sampler.draw_states(run.target, run.tuning, position, key)
                h, s = jax.tree.map(lambda x: np.asarray(x)[:, : self.days], path)
                report((row + 1) / len(keys))
                if not np.isfinite(h).all():
                    continue
                tally.add(h, s)
                good += 1
                if self.keep:
                    volatility[row] = np.exp(h[0] / 2)
                    if regime is not None:
                        regime[row] = s[0]
        axes = (*run.record.failed.shape, self.days)
        named = _named(volatility, regime) if self.keep else {}
        return tally, {name: rows.reshape(axes) for name, rows in named.items()}, good

    def _filtered(self, what: str, level: float) -> Table:
        if level not in self._filters:
            self._filters[level] = self._average_filters(level)
        found = self._filters[level]
        _report("filter", found["labels"]["draws"], min(self.total, FILTERS))
        return found[what], found["labels"]

    @front_door()
    def _average_filters(self, level: float) -> dict[str, Any]:
        model, data = self.run.target.model, self.run.target.data
        engine, count, results = choose_engine(model, "auto", {}), min(self.total, FILTERS), []
        with progress_bar("Filtering", self.progress) as report:
            for done, row in enumerate(evenly(self.total, count)):
                params = jax.device_put(pooled(self.run.params, row))
                key = subkey(self.run.key, Stream.FILTER, done)
                result: Any = driver.filtered(engine, model, params, data, key, level)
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


def _report(what: str, good: int, tried: int) -> None:
    if good == tried:
        return
    cause = f"the {what} could not be computed at {tried - good:,} of {tried:,} draws"
    advice = "narrow the priors, which allow extreme parameters, or use another method"
    if tried - good > MOST_FAILED * tried:
        raise NumericalError(f"{cause}; {advice}")
    warnings.warn(f"{cause}, which the summaries leave out; {advice}", FitWarning, stacklevel=5)
