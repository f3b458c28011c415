"""`jax.jit`, with a say for the front door in how the compiling is done.

Compiler options are allowed on an outermost `jit` alone. So the pure layer, which may sit inside a
user's own, uses none, and the front door brings its own compiler for the length of a call.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsv.backend.control import is_traced
from jaxsv.backend.parallel import full_products, is_parallel

P = ParamSpec("P")
R = TypeVar("R")
Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]

_compiler: ContextVar[Compiler | None] = ContextVar("compiler", default=None)
_heavy: set[Callable[..., Any]] = set()


@contextlib.contextmanager
def compiling_with(compiler: Compiler | None) -> Iterator[None]:
    """Run every outermost `program` as `compiler(function)(*args)`."""
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)


def current_compiler() -> Compiler | None:
    """The compiler in force, if any."""
    return _compiler.get()


def heavy(function: Callable[P, R]) -> Callable[P, R]:
    """Mark, beneath `program`, a function whose running time matters more than its compile time."""
    _heavy.add(function)
    return function


def is_heavy(function: Callable[..., Any]) -> bool:
    """Whether a function is marked `heavy`."""
    return function in _heavy


def signature(function: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """What a compiled program is for: calls with equal signatures share one."""
    leaves, structure = jax.tree.flatten(args)
    return function, structure, tuple(map(jax.typeof, leaves)), is_parallel()


def program(function: Callable[P, R]) -> Callable[P, R]:
    """Jit a function whose arguments are positional pytrees."""
    jitted = functools.cache(lambda: jax.jit(function))  # most are never needed

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        compiler = _compiler.get()
        if compiler is None or is_traced(args):
            return jitted()(*args)
        with compiling_with(None):  # a program inside this one is not outermost
            return compiler(function)(*args)

    return full_products(run)
