"""The stored results, and an exact comparison of everything that two results hold."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxsv
from jaxsv.core.spec import Spec
from jaxsv.distributions.priors import Distribution
from jaxsv.results.bayes.path_summary import PathSummary
from jaxsv.results.bayes.states import LatentStates

FILES = {
    kind: Path(__file__).parents[1] / "stored" / f"{kind}-1.jaxsv" for kind in ("fit", "posterior")
}


@functools.cache
def stored(kind):
    return jaxsv.load(FILES[kind])


def garch_posterior(y, **options):
    """Short chains with the same priors in every test, so that the sampler compiles once."""
    priors = ["stationary", {"const": stats.t(4, 0, 2)}]
    return jaxsv.sample(jaxsv.GARCH(), y, draws=60, chains=2, priors=priors, **options)


def assert_same(found, want):
    if isinstance(want, pd.DataFrame):
        pd.testing.assert_frame_equal(found, want, check_exact=True)
    elif isinstance(want, pd.Series):
        pd.testing.assert_series_equal(found, want, check_exact=True)
    elif isinstance(want, dict):
        assert list(found) == list(want)
        assert_same(list(found.values()), list(want.values()))
    elif isinstance(want, list | tuple):
        assert type(found) is type(want)
        for pair in zip(found, want, strict=True):
            assert_same(*pair)
    elif isinstance(want, LatentStates):
        assert_same(*((x.drawn, x.keep, x.window, x.key, x.draws) for x in (found, want)))
    elif isinstance(want, PathSummary):
        assert_same(found.to_arrays(), want.to_arrays())
    elif isinstance(want, Distribution):
        assert_same(*([x.family, x.loc, x.scale, x.constant, *x.shapes] for x in (found, want)))
    elif dataclasses.is_dataclass(want) and not isinstance(want, Spec):
        assert type(found) is type(want)
        for field in dataclasses.fields(want):
            assert_same(getattr(found, field.name), getattr(want, field.name))
    elif isinstance(want, jax.Array):
        assert_same(*(np.asarray(jax.random.key_data(key)) for key in (found, want)))
    else:
        np.testing.assert_equal(found, want)
