"""One estimator on several series. Each gets a row, whatever becomes of the others."""

import dataclasses
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError, check_choice
from jaxsv.engines.quadrature import Quadrature
from jaxsv.estimators.registry import choose_method
from jaxsv.estimators.uncertainty import covariance_kind
from jaxsv.front.analysis.candidates import ESTIMATORS
from jaxsv.front.bayes.sampling import sample
from jaxsv.front.fit_result import Fit
from jaxsv.front.fitting import checked_values, fit, fit_of
from jaxsv.front.panel.sample import concerns_of
from jaxsv.front.problems import NumericalError, quietly
from jaxsv.front.runtime import front_door
from jaxsv.front.sample import Sample, padded, sample_of
from jaxsv.functional.arguments import check_ties
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import key_of
from jaxsv.studies.batch import Request, batch_size, fit_batch

BATCH_GRIDS = 3


class Estimator(NamedTuple):
    """A model, "fit" or "sample", and that verb's other arguments."""

    model: Model
    verb: str
    settings: dict[str, Any]

    @property
    def batched(self) -> bool:
        """Whether its fits compile as a batch."""
        return self.verb == "fit" and not isinstance(self.model, PanelModel)

    @property
    def request(self) -> Request:
        """What that batch is compiled for."""
        own = inspect.signature(fit).parameters
        options = {
            n: tuple(x) if isinstance(x, list) else x
            for n, x in self.settings.items()
            if n not in own
        }
        how = {"method": "auto", "covariance": None}
        how |= {name: self.settings[name] for name in how if name in self.settings}
        return Request(model=self.model, options=tuple(sorted(options.items())), **how)  # type: ignore[arg-type]

    @property
    def engine(self) -> Any:
        """That of a batched fit."""
        request = self.request
        return choose_method(self.model, request.method, dict(request.options))

    def size(self, days: int) -> int:
        """How many series one task takes."""
        return batch_size(days, getattr(self.engine, "width", 0)) if self.batched else 1

    @front_door()
    def values(self) -> tuple[dict[str, Any], dict[str, Any], list[dict[str, Any]]]:
        """A batched fit's domains, fixed values and starts."""
        domains = self.engine.domains(self.model, padded(np.zeros(1)))
        held, starts = checked_values(
            domains, self.settings.get("fixed"), self.settings.get("start")
        )
        return domains, held, starts

    def check(self) -> None:
        """Refuse, before any work, arguments that no series could be estimated with."""
        check_model(self.model)
        check_choice("estimator", self.verb, ESTIMATORS)
        if taken := self.settings.keys() & {"x_mean", "x_vol", "key", "progress", "y"}:
            raise InputError(f"{min(taken)}= cannot be set for many series at once")
        if self.batched:
            covariance_kind(self.engine, self.model, self.request.covariance)
            check_ties(*self.values()[:2])


def estimated(estimator: Estimator, series: list[Any], keys: list[Any], size: int) -> list[Any]:
    """Each series' fit or posterior, or the error that it met. Nothing warns."""
    if not estimator.batched:
        return [_alone(estimator, y, key) for y, key in zip(series, keys, strict=True)]
    domains, held, starts = estimator.values()
    free = [name for name in domains if name not in held]
    found: list[Any] = [_screened(y, free) for y in series]
    groups: dict[int, list[Any]] = {}
    with front_door():
        for i, one in enumerate(found):
            if not isinstance(one, Exception):
                data = jax.device_get(one[0].data(estimator.model))
                groups.setdefault(len(data.y), []).append((i, data))
        request, engine = estimator.request, estimator.engine
        # Every grid size of a batch compiles, so it gets few. A failed series is refitted alone.
        few_grids = isinstance(engine, Quadrature) and engine.nodes is None
        batched = request
        if few_grids:
            nodes = engine.smallest(estimator.model, BATCH_GRIDS).nodes
            options = tuple(sorted((dict(request.options) | {"nodes": nodes}).items()))
            batched = dataclasses.replace(request, options=options)
        for group in groups.values():
            places, datas = zip(*(group[min(k, len(group) - 1)] for k in range(size)), strict=True)
            rows = jax.tree.map(lambda *parts: np.stack(parts), *datas)
            own = jax.numpy.stack([key_of(keys[i]) for i in places])
            batch = jax.device_get(fit_batch(batched, rows, own, held, [s for s in starts if s]))
            for k, (i, data) in enumerate(group):
                estimate, (one, concerns) = jax.tree.map(lambda x, k=k: x[k], batch), found[i]
                how = request.method, dict(request.options), request.covariance, keys[i]
                found[i] = fit_of(estimator.model, one, data, estimate, held, concerns, *how)
    if few_grids:
        for i, one in enumerate(found):
            if isinstance(one, Fit) and not one.converged:
                found[i] = _alone(estimator, series[i], keys[i])
    return found


def _screened(y: Any, free: list[str]) -> tuple[Sample, list[str]] | Exception:
    try:
        one = sample_of(y, None, None)
        return one, concerns_of(one, free) if free else []
    except InputError as error:
        return error


def _alone(estimator: Estimator, y: Any, key: Any) -> Any:
    verb: Any = fit if estimator.verb == "fit" else sample
    more = {} if verb is fit else {"progress": False}
    try:
        return quietly(verb, estimator.model, y, key=key, **more, **estimator.settings)[0]
    except (InputError, NumericalError) as error:
        return error


def row_of(result: Any, intervals: bool = False) -> dict[str, Any]:
    """The estimates and their standard errors, or a posterior's means and deviations.

    One that did not converge has only its `reason`.
    """
    if isinstance(result, Exception):
        return {"converged": False, "reason": str(result), "notes": ""}
    notes = "; ".join(result.notes)
    if not result.converged:
        return {"converged": False, "reason": notes, "notes": ""}
    row: dict[str, Any] = {}
    if isinstance(result, Fit):
        centres, errors = result._flat(result.params), result._flat(result.std_errors)
        names, ends = result.cov_params.index, centres + np.outer([-1.959964, 1.959964], errors)
        criteria = {name: getattr(result, name) for name in ("loglik", "aic", "bic", "nobs")}
    else:
        draws, criteria = result.to_frame(), {}
        centres, errors, names = draws.mean(), draws.std(), draws.columns
        ends = np.quantile(draws, [0.025, 0.975], axis=0)
    for name, centre, error, *both in zip(names, centres, errors, *ends, strict=True):
        row |= {name: float(centre), f"{name}_se": float(error)}
        if intervals:
            row |= {f"{name}_lower": float(both[0]), f"{name}_upper": float(both[1])}
    return row | criteria | {"converged": True, "reason": "", "notes": notes}


def table_of(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Some rows, with the verdict last."""
    table, last = pd.DataFrame(rows), ["converged", "reason", "notes"]
    return table[[*table.columns.drop(last), *last]]
