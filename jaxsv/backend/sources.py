"""Checks that the jaxsv code running in this process is the code in its files.

Only then do a function's name and a digest of those files identify what the function computes, as
the cache on disk assumes. The two can differ in two ways. A file may be edited or upgraded after
the import, which its modification time reveals. Or a function, a method, a constant or an entry of
a dict may be replaced at run time ("patched"). To notice that, importing jaxsv records what each
name in each of its modules and classes refers to.
"""

import functools
import hashlib
import itertools
import operator
import sys
import threading
import time
from collections.abc import Mapping, ValuesView
from pathlib import Path
from types import FunctionType, ModuleType
from typing import NamedTuple

PACKAGE = Path(__file__).parents[1]
# Python adds these to a class when it is first pickled or inspected.
ADDED_BY_PYTHON = {"__slotnames__", "__annotations__", "__annotations_cache__", "__annotate_func__"}


class _Namespace(NamedTuple):
    """A module, a class or a dict, with the names that it had and what they referred to."""

    live: Mapping[str, object]
    names: tuple[str, ...]
    values: tuple[object, ...]
    may_grow: bool  # a package gains a name for each of its modules that is imported

    def is_intact(self) -> bool:
        if not all(map(operator.is_, map(self.live.get, self.names), self.values)):
            return False
        same_size = self.may_grow or len(self.live) == len(self.names)
        return same_size or set(self.live).difference(self.names) <= ADDED_BY_PYTHON


class _Record:
    """The namespaces of jaxsv, each as it was when it was first seen."""

    def __init__(self) -> None:
        self.started = time.time()
        self.lock = threading.Lock()
        self.modules: set[str] = set()
        self.namespaces: list[_Namespace] = []
        self.classes: set[type] = set()
        self.patched = False
        self._views: list[ValuesView[object]] = []  # live, one for each namespace
        self._checked: list[object] = []  # all their values, when they were last found intact

    def is_intact(self) -> bool:
        """Whether no namespace has changed. A fast comparison of all values usually settles it."""
        with self.lock:
            values = list(itertools.chain.from_iterable(self._views))
            same_size = len(values) == len(self._checked)
            if not (same_size and all(map(operator.is_, values, self._checked))):
                if not all(space.is_intact() for space in self.namespaces):
                    return False
                self._checked = values
            return True

    def add_module(self, module: ModuleType) -> None:
        self.modules.add(module.__name__)
        self.add(vars(module), may_grow=True)
        for value in list(vars(module).values()):
            if isinstance(value, type) and value.__module__ == module.__name__:
                self.classes.add(value)
                self.add(vars(value), may_grow=False)

    def add(self, live: Mapping[str, object], may_grow: bool) -> None:
        self._watch(live, may_grow)
        for name, table in list(live.items()):
            if type(table) is dict and table and not name.startswith("__"):
                self._watch(table, may_grow=False)

    def _watch(self, live: Mapping[str, object], may_grow: bool) -> None:
        self.namespaces.append(_Namespace(live, tuple(live), tuple(live.values()), may_grow))
        self._views.append(live.values())


_record = _Record()


def record_modules() -> None:
    """Record the modules of jaxsv that were imported since the last call."""
    with _record.lock:
        for name in [name for name in list(sys.modules) if name.startswith("jaxsv.")]:
            if name not in _record.modules:
                _record.add_module(sys.modules[name])


def is_patched() -> bool:
    """Whether any part of jaxsv has been seen replaced.

    The answer stays True after the replacement is undone, because JAX may still hold its traces.
    """
    if not _record.patched and not _record.is_intact():
        _record.patched = True
    return _record.patched


def is_own(definition: type | FunctionType) -> bool:
    """Whether jaxsv defines this class or function under a name that identifies it."""
    if isinstance(definition, type):
        return definition in _record.classes
    code = definition.__code__
    named = "<" not in code.co_qualname and definition.__closure__ is None
    return named and Path(code.co_filename).is_relative_to(PACKAGE)


def source_digest() -> str | None:
    """A digest of the source files, or None if they may not be the code that is running."""
    known = len(_record.modules)
    record_modules()
    if len(_record.modules) > known:  # a module that was imported late may come from a newer file
        _read_sources.cache_clear()
    return None if is_patched() else _read_sources()


@functools.cache
def _read_sources() -> str | None:
    digest, paths = hashlib.sha256(), sorted(PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(f"\0{path.relative_to(PACKAGE)}\0".encode() + path.read_bytes())
            status = path.stat()
            if max(status.st_mtime, status.st_ctime) >= _record.started:
                return None
    except OSError:
        return None
    return digest.hexdigest() if Path(__file__) in paths else None
