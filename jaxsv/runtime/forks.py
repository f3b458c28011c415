"""Refuse to compute in a process that was forked after JAX had started.

A fork copies no threads, so the child would wait for ever on those of JAX's runtime.
"""

import os

from jax._src import xla_bridge  # no public function tells whether JAX has started

_started_before_fork = False
_forked_after_start = False


def check_not_forked() -> None:
    """Raise a RuntimeError where a computation would hang."""
    if _forked_after_start:
        raise RuntimeError(
            "this process was forked after JAX had started, so it would hang; start the workers"
            ' with multiprocessing.get_context("spawn"), or fit many series in one call with'
            " jaxsv.fit_many"
        )


def _before_fork() -> None:
    """Record whether JAX has started. The check takes a lock, so a child could deadlock on it."""
    global _started_before_fork
    _started_before_fork = _forked_after_start or xla_bridge.backends_are_initialized()


def _in_child() -> None:
    global _forked_after_start
    _forked_after_start = _started_before_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
