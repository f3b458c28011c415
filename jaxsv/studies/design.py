"""What a study simulates and estimates, and the identity of each of its parts."""

import hashlib
import itertools
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsv.api.evaluation import simulate
from jaxsv.core.errors import MOST_RETURNS, InputError, check_choice, check_count
from jaxsv.functional.panel_arguments import sized_by
from jaxsv.inputs.series import params_of
from jaxsv.mcmc.priors import layers_of
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.summary import lasting
from jaxsv.runtime.settings import api_settings
from jaxsv.studies.estimator import Estimator


class Truth(NamedTuple):
    """A model, and all its parameters."""

    model: Model
    params: dict[str, np.ndarray]


def spelled(value: Any) -> Any:
    """Plain values that are equal when two arguments mean the same."""
    if isinstance(value, Mapping):
        return {str(name): spelled(item) for name, item in sorted(value.items())}
    if isinstance(value, list | tuple):
        return [spelled(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return spelled(value.tolist())
    if isinstance(value, bool | str | None):
        return value
    return float(value) if isinstance(value, int | float) else lasting(str(value))


def digest(*parts: Any) -> int:
    """63 bits that depend on the parts alone."""
    text = json.dumps(spelled(parts), sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big") >> 1


class Design(NamedTuple):
    """A grid. An estimator without a model of its own fits the true one."""

    truths: dict[str, Truth]
    lengths: list[int]
    estimators: dict[str, dict[str, Any]]
    key: list[str]  # its words, in hexadecimal
    paths: bool

    def estimator(self, truth: str, name: str) -> Estimator:
        """One cell's."""
        settings = dict(self.estimators[name])
        model = settings.pop("model", self.truths[truth].model)
        return Estimator(model, settings.pop("estimator", "fit"), settings)

    def describe(self, name: str) -> Any:
        """An estimator, in plain values."""
        settings = self.estimators[name]
        priors = {"priors": layers_of(settings["priors"])} if "priors" in settings else {}
        return spelled(settings | priors)

    def seeds(
        self, truth: str, n: int, name: str, replications: list[int]
    ) -> list[tuple[int, int]]:
        """The keys of each one's data, which all the estimators share, and of its estimate."""
        data, estimator = spelled([self.key, self.truths[truth], n]), self.describe(name)
        return [(digest(*data, i), digest(*data, i, estimator)) for i in replications]


@api_settings()
def design_of(
    truths: Any, n: Any, estimators: Any, vary: Mapping[str, Any] | None, key: Key, paths: bool
) -> Design:
    """Check the arguments of `study`."""
    check_choice("paths", paths, (False, True))
    lengths = list(dict.fromkeys(n)) if isinstance(n, list | tuple | range | np.ndarray) else [n]
    for length in lengths or [None]:
        check_count("n", length, 20, MOST_RETURNS)
    words = [f"{word:x}" for word in np.asarray(jax.random.key_data(key_of(key))).tolist()]
    design = Design(
        _truths(truths, vary), list(map(int, lengths)), _estimators(estimators), words, paths
    )
    for truth, name in itertools.product(design.truths, design.estimators):
        try:
            estimator = design.estimator(truth, name)
            estimator.check()
            if isinstance(estimator.model, PanelModel) != isinstance(
                design.truths[truth].model, PanelModel
            ):
                raise InputError("one is of several series, and the other of one")
        except InputError as error:
            raise InputError(f"estimator {name!r}, for {truth}: {error}") from None
    return design


def _truths(given: Any, vary: Any) -> dict[str, Truth]:
    single = isinstance(given, tuple | list) and given and isinstance(given[0], Model)
    named = given.items() if isinstance(given, Mapping) else [(None, given)] if single else None
    if named is None and isinstance(given, list | tuple):
        named = [(None, one) for one in given]
    if not named or not all(isinstance(one, tuple | list) and len(one) == 2 for _, one in named):
        raise InputError(
            f"truths must be (model, params), or a list or dict of such, not {given!r:.60}"
        )
    vary = {} if vary is None else vary
    if not (isinstance(vary, Mapping) and all(np.ndim(x) and len(x) for x in vary.values())):
        raise InputError(f"vary must be like {{'phi': [0.9, 0.98]}}, not {vary!r:.60}")
    found: dict[str, Truth] = {}
    for (title, (model, params)), values in itertools.product(
        named, itertools.product(*vary.values())
    ):
        check_model(model)
        if not isinstance(params, Mapping):
            raise InputError(f"the parameters of {model} must be a dict, not {params!r:.60}")
        changes = dict(zip(vary, values, strict=True))
        params = {**params, **changes}
        model = sized_by(model, params) if isinstance(model, PanelModel) else model
        simulate(model, params, 20)  # refuses what is missing or out of range
        name = ", ".join(
            [str(title or model), *(f"{n}={np.asarray(x).tolist()}" for n, x in changes.items())]
        )
        if name in found:
            raise InputError(f"two truths are both called {name}; name them in a dict")
        found[name] = Truth(model, params_of(model.parameters, params))
    return found


def _estimators(given: Any) -> dict[str, dict[str, Any]]:
    if given is None:
        return {"auto": {}}
    if isinstance(given, list | tuple):
        given = {str(one): one for one in given}
    if not (isinstance(given, Mapping) and given):
        raise InputError(f"estimators must be a list or a dict by name, not {given!r:.60}")
    found = {}
    for name, one in given.items():
        if not isinstance(one, str | Model | Mapping):
            raise InputError(
                f"estimator {name!r} must be a method, a model or a dict, not {one!r:.60}"
            )
        found[str(name)] = (
            dict(one)
            if isinstance(one, Mapping)
            else {"method" if isinstance(one, str) else "model": one}
        )
    return found
