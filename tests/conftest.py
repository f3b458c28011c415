import os

import jax
import pytest


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """One fresh compilation cache for all workers and subprocesses, and none in the user's home."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    os.environ["XDG_CACHE_HOME"] = str(root)
    os.environ["MPLBACKEND"] = "agg"
    (root / "jaxsv").mkdir(mode=0o700, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(root / "jaxsv"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
