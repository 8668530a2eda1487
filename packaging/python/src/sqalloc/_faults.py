"""Simulated out-of-memory."""

from __future__ import annotations

import contextlib
import operator
import threading
from collections.abc import Iterator
from typing import Callable

from ._install import install
from ._library import library

# The library has one plan for the whole process.
_simulating = threading.Lock()


class Faults:
    """What one simulation did."""

    def __init__(self) -> None:
        self._final: int | None = None

    @property
    def fired(self) -> int:
        """How many allocations were made to fail. After the `with` block it no longer changes."""
        return int(library().sqalloc_faults_fired()) if self._final is None else self._final


def fail_at(n: int = 1) -> contextlib.AbstractContextManager[Faults]:
    """In a `with` block, fail SQLite's nth allocation, counting from 1 on all threads, and no other.

    Entering it calls `install`, and raises what that raises.
    """
    return _simulate(library().sqalloc_fail_at, n)


def fail_from(n: int = 1) -> contextlib.AbstractContextManager[Faults]:
    """Like `fail_at`, but every later allocation in the block fails too."""
    return _simulate(library().sqalloc_fail_from, n)


@contextlib.contextmanager
def _simulate(arm: Callable[[int], None], n: int) -> Iterator[Faults]:
    if not 1 <= operator.index(n) < 2**64:
        raise ValueError(f"allocations are counted from 1 to 2**64 - 1, not {n!r}")
    install()
    if not _simulating.acquire(blocking=False):
        raise RuntimeError("out-of-memory is already being simulated; fail_at and fail_from cannot overlap")
    faults = Faults()
    try:
        arm(n)
        yield faults
    finally:
        arm(0)
        faults._final = faults.fired
        _simulating.release()
