"""Compiling on a second thread: it happens once, shares its programs, and changes no result."""

import threading

import jax
import numpy as np
import pytest

from jaxsv.front.runtime import front_door
from jaxsv.numerics import rehearsal
from jaxsv.numerics.programs import program
from jaxsv.numerics.rehearsal import rehearsing


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(rehearsal, "core_count", lambda: 2)


def test_the_job_uses_the_program_that_the_other_thread_is_compiling():
    tracers, begun = [], threading.Event()

    @program
    def double(x):
        tracers.append((threading.current_thread(), x.dtype))
        begun.set()
        return 2 * x

    with front_door(), rehearsing(double, np.zeros(3)):
        assert begun.wait(60)
        np.testing.assert_array_equal(double(np.arange(3.0)), [0, 2, 4])
    ((thread, dtype),) = tracers
    assert thread is not threading.current_thread() and not thread.is_alive()
    assert dtype == np.float64


def test_it_runs_once_for_a_shape_and_only_behind_the_front_door():
    calls = []

    def work(x):
        calls.append(len(x))
        raise RuntimeError("only a stand-in value failed")

    def job(x):
        with rehearsing(work, x):
            return x

    job(np.zeros(1))
    with front_door():
        jax.jit(job)(np.zeros(2))
        for n in (3, 3, 4):
            job(np.zeros(n))
    assert calls == [3, 4]


def test_an_error_of_the_job_passes_through():
    with pytest.raises(KeyError), front_door(), rehearsing(lambda: None):
        raise KeyError
