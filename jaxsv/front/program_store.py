"""Compiled programs on disk, so that a second run of the command neither traces nor compiles.

JAX's own cache finds a program by its traced form, and tracing is most of what a second run costs.
This one finds it by the function's name, its arguments' types, and a digest of everything else that
the program depends on. That is sound only because the command runs no model or prior but our own.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxsv.backend.programs import compiling_with, signature
from jaxsv.front.files import replacing
from jaxsv.front.runtime import Compiler, tuned


@contextlib.contextmanager
def stored_programs() -> Iterator[None]:
    """Keep and reuse CPU programs, unless the user has set up or turned off JAX's own cache."""
    settings = jax.config.values
    ours = settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    folder = _private_folder() if ours and jax.default_backend() == "cpu" else None
    with compiling_with(_Store(folder) if folder else None):
        yield


def _private_folder() -> Path | None:
    """A stored program is code, so a folder that others can write to is not used."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsv"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


def _environment() -> str:
    """Our source, our dependencies, JAX's settings and the hardware."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    packages = "jax", "jaxlib", "blackjax", "optax", "numpy"
    versions = [sys.version, *map(metadata.version, packages)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    hardware = platform.machine(), _processor()
    return hashlib.sha256(repr((sources, versions, settings, hardware)).encode()).hexdigest()


def _processor() -> str:
    """Machines may share a home folder. Where the instruction set is unknown, tell them by name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


class _Store(Compiler):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.loaded: dict[Any, Callable[..., Any]] = {}
        self.environment = functools.cache(_environment)

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(self._run, function)

    def _run(self, function: Callable[..., Any], *args: Any) -> Any:
        if (known := signature(function, args)) not in self.loaded:
            lasting = self.environment(), function.__module__, function.__qualname__, *known[1:]
            name = hashlib.sha256(repr(lasting).encode()).hexdigest()
            path = self.folder / name
            self.loaded[known] = _load(path) or _save(path, tuned(function).lower(*args).compile())
        return self.loaded[known](*args)


def _load(path: Path) -> Any:
    """The program, or None if it is absent, damaged or unusable here: it is then compiled anew."""
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        _bind_lapack()
        devices, (code, inputs, outputs) = pickle.loads(content[32:])
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:devices]
        )
    except Exception:
        return None


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK on first lowering a call to it. Until then a loaded program crashes."""
    jax.jit(jax.numpy.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _save(path: Path, compiled: Any) -> Any:
    """Write it whole or not at all. A full disk only costs the next run its speed."""
    with contextlib.suppress(OSError, ValueError, NotImplementedError):
        devices = len(compiled.runtime_executable().local_devices())  # XLA aborts on a mismatch
        content = pickle.dumps((devices, serialize_executable.serialize(compiled)))
        with replacing(path) as file:
            file.write(hashlib.sha256(content).digest() + content)
    return compiled
