"""Programs in memory: when they are shared, when they are not, and that they are bounded."""

import gc
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsv.backend import memory, options
from jaxsv.backend.memory import map_count, table
from jaxsv.backend.parallel import is_parallel, parallel_in_time
from jaxsv.backend.programs import compiling_with, heavy, program
from jaxsv.core.spec import Count
from jaxsv.runtime.settings import api_settings

X = np.arange(3.0)
needs_maps = pytest.mark.skipif(not map_count(), reason="the system does not list memory maps")
scale = jax.make_user_context(1.0)


def scaling():
    """A new program, which shares nothing with those of other tests."""

    @program
    def times(count, x):
        return count.value * jnp.sin(x)

    return times


@pytest.mark.parametrize("bits", [32, 64])
def test_equal_types_share_a_program_whatever_holds_the_numbers(compilations, bits):
    times = scaling()
    with jax.enable_x64(bits == 64):
        for x in X, X + 1, jax.device_put(X), X.astype(f"float{bits}"):
            np.testing.assert_allclose(times(Count(value=2), x), 2 * np.sin(x), rtol=1e-6)
        assert compilations == ["times"]
        times(Count(value=3), X), times(Count(value=2), X[:2]), times(Count(value=2), x=X)
    assert compilations == ["times"] * 4


def test_weak_types_and_keys_behave_as_under_jit(x64):
    def add(a, b):
        return a + b

    add_program, draw = program(add), program(jax.random.bits)
    for a in 1.0, np.float64(1), jnp.asarray(1.0), 1, True, np.float32(1):
        assert jax.typeof(add_program(a, np.float32(2))) == jax.typeof(
            jax.jit(add)(a, np.float32(2))
        )
    for key in jax.random.key(1), jax.random.key(1, impl="rbg"), jax.random.PRNGKey(1):
        assert draw(key) == jax.random.bits(key)


SETTINGS = {
    "x64": (lambda: jax.enable_x64(True), lambda: jnp.zeros(()).dtype.itemsize),
    "form": (lambda: parallel_in_time(True), is_parallel),
    "precision": (
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.default_matmul_precision.value is None,
    ),
    "generator": (lambda: jax.default_prng_impl("rbg"), lambda: jax.random.bits(jax.random.key(1))),
    "partitionable": (
        lambda: jax.threefry_partitionable(False),
        lambda: jax.random.bits(jax.random.key(1), (4,))[3],
    ),
    "device": (
        lambda: jax.default_device(jax.devices()[0]),
        lambda: jax.default_device.value is None,
    ),
    "user's context": (lambda: scale(2.0), lambda: scale.value),
}


@pytest.mark.parametrize("nested", [False, True], ids=["outermost", "nested"])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_of_jax_gets_its_own_program(name, nested):
    setting, read = SETTINGS[name]
    inner = program(read)
    run = program(lambda: inner()) if nested else inner
    usual = run()
    with setting():
        assert run() == read() != usual
    assert run() == usual


def test_the_debugging_modes_of_jax_work():
    seen = []
    root = program(lambda x: seen.append(x) or jnp.sqrt(x))
    assert np.isnan(root(-1.0))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        root(-1.0)
    with jax.disable_jit():
        root(4.0)
    assert seen[-1] == 4


def test_clearing_the_caches_of_jax_forgets_a_trace():
    factor = [2]
    times = program(lambda x: factor[0] * x)
    times(1.0)
    factor[0] = 3
    jax.clear_caches()
    assert times(1.0) == 3


def test_concrete_arguments_inside_a_transformation_may_meet_a_tracer():
    def outer(a):
        return program(lambda x: a * x)(2.0)

    with compiling_with(options.tuned):
        assert jax.jit(outer)(3.0) == 6
        assert jax.grad(outer)(3.0) == 2


def test_threads_that_want_one_program_compile_it_once(compilations):
    times, ready = scaling(), threading.Barrier(4)

    def call(_):
        ready.wait()
        return times(Count(value=2), X)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(call, range(4))), [2 * np.sin(X)] * 4, rtol=1e-6)
    assert compilations == ["times"]


def test_a_failed_trace_is_tried_again():
    factors = []
    times = program(lambda x: factors[0] * x)
    with pytest.raises(IndexError):
        times(1.0)
    factors.append(2)
    assert times(1.0) == 2


def test_options_are_probed_only_after_xla_rejects_one(compilations):
    asked = []

    def tuning(is_heavy):
        asked.append(is_heavy)
        return {"xla_backend_optimization_level": 1} | ({"no_such_option": 1} if is_heavy else {})

    with compiling_with(tuning):
        scaling()(Count(value=2), X)
        assert compilations == ["times"]
        assert program(heavy(lambda x: 2 * x))(1.0) == 2
        compilations.clear()
        assert program(heavy(lambda x: 3 * x))(1.0) == 3
    assert (asked, len(compilations)) == ([False, True, True], 1)


def test_the_least_recently_used_program_is_dropped(compilations, monkeypatch):
    monkeypatch.setattr(table, "most_programs", 2)
    times = scaling()
    for value in 1, 2, 1, 3, 1:
        times(Count(value=value), X)
    assert (len(compilations), len(table)) == (3, 2)
    times(Count(value=2), X)
    assert len(compilations) == 4


@needs_maps
def test_a_dropped_program_gives_back_its_maps(compilations, monkeypatch):
    monkeypatch.setattr(table, "most_programs", 2)
    times, counts = scaling(), []
    for value in range(30):
        times(Count(value=value), X).block_until_ready()
        if value in (9, 29):
            gc.collect()
            counts.append(map_count())
    assert counts[1] - counts[0] < 20  # each program that is kept has at least three


@needs_maps
def test_too_many_maps_drop_our_programs_before_the_users(compilations, monkeypatch):
    monkeypatch.setattr(memory, "CHECK_INTERVAL", 0)
    monkeypatch.setattr(table, "_entries", {})
    times, users = scaling(), jax.jit(lambda x: x + 1)
    users(X)
    for value in range(20):
        times(Count(value=value), X)
    gc.collect()
    table.most_maps = map_count() - 10
    table.make_room()
    users(X)
    assert (len(table), len(compilations)) == (10, 21)

    table.most_maps = 0
    table.make_room()
    users(X)
    assert (len(table), len(compilations)) == (0, 22)


@needs_maps
def test_a_call_that_builds_no_program_still_bounds_eager_operations(compilations, monkeypatch):
    jnp.cos(X)
    monkeypatch.setattr(table, "most_maps", 0)
    for seconds_ago, compiled in (0, 0), (memory.IDLE_INTERVAL, 1):
        compilations.clear()
        table._last_check = time.monotonic() - seconds_ago
        with api_settings():
            pass
        jnp.cos(X)
        assert len(compilations) == compiled


def test_traces_under_a_transformation_are_released(compilations, monkeypatch):
    monkeypatch.setattr(table, "most_traces", 4)
    monkeypatch.setattr(table, "traces", 0)
    times, held = scaling(), weakref.WeakSet()
    for value in range(12):
        held.add(count := Count(value=value))
        assert jax.grad(times, argnums=1)(count, 0.0) == value
    gc.collect()
    assert len(held) <= 5
