import gc
import os
import subprocess
import sys
import tempfile

import jax
import pytest

from jaxsv.backend.memory import table

# Compiling is most of the suite's time, and these flags cut it to a third. The high-level API
# keeps its own optimisation level. XLA aborts on a flag that it does not know, so each is tried
# apart first.
QUICK = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
)


def pytest_configure(config):
    def known(flag):
        trial = [sys.executable, "-c", "import jax; jax.devices()"]
        env = os.environ | {"XLA_FLAGS": flag}
        return subprocess.run(trial, env=env, capture_output=True).returncode == 0

    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(filter(known, QUICK))
    gc.set_threshold(100_000, 20, 50)  # tracing makes many objects, and few cycles
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ["MPLBACKEND"] = "agg"
    if not hasattr(config, "workerinput"):  # all workers inherit one fresh cache, outside the home
        cache = tempfile.TemporaryDirectory(prefix="jaxsv-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(cache.cleanup)
        os.environ["XDG_CACHE_HOME"] = cache.name


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains the name of each function that XLA compiles, eager operations included.

    Nothing is loaded from the disk or dropped from memory meanwhile. Programs of earlier tests are
    still in memory, so call `jax.clear_caches()` first to count those of a first call.
    """
    names = []

    def listen(event, duration, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    monkeypatch.setenv("JAXSV_CACHE", "off")
    for bound in "most_programs", "most_traces", "most_maps":
        monkeypatch.setattr(table, bound, 10**9)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
