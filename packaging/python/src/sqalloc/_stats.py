"""The snapshot of the allocator's figures."""

from __future__ import annotations

import dataclasses
import sys
import warnings
from ctypes import c_int64, sizeof

from ._install import _install_once
from ._library import is_preloaded, known, library

_LIMITS = ("hard_limit", "soft_limit", "connection_limit", "cache_size")


@dataclasses.dataclass(frozen=True)
class Stats:
    """The allocator's figures at one moment, in the order of `sqalloc_stats` in sqalloc.h."""

    in_use: int
    """Bytes that SQLite is using."""
    peak: int
    """The most that `in_use` has been since the peak was last reset."""
    blocks: int
    """Allocations that are not yet freed."""
    held: int
    """Bytes held from the operating system, in use or not."""
    refusals: int
    """Allocations that failed: at the hard limit, for lack of memory, or by simulation."""
    largest_request: int
    """The largest size asked for."""
    soft_limit: int
    """The soft limit in bytes; 0 for none."""
    hard_limit: int
    """The hard limit in bytes; 0 for none."""
    fault_requests: int
    """Allocations counted since `fail_at` or `fail_from` was last entered."""
    faults_fired: int
    """How many of those were made to fail."""
    page_bytes: int
    """The part of `in_use` that is cached database pages."""
    page_caches: int
    """Page caches that are open: one for each database of each connection."""
    pages_taken: int
    """Idle pages taken from their caches to keep within a limit."""
    cache_size: int = 0
    """The size that all page caches share; 0 for none."""
    page_hits: int = 0
    """Pages that the cache had when SQLite asked."""
    page_misses: int = 0
    """Pages that it did not have."""
    page_rereads: int = 0
    """The misses of pages that were dropped for lack of room. More memory would save these."""
    connection_limit: int = 0
    """The limit on each connection in bytes; 0 for none."""
    open_connections: int | None = None
    """Connections that are open; None if some can't be counted."""


def stats() -> Stats:
    """Read the figures.

    Until `install` has succeeded they show no use and no limits. If a variable has set one, a warning says so.
    """
    figures = (c_int64 * len(dataclasses.fields(Stats)))()
    library().sqalloc_get_stats(figures, sizeof(figures))
    snapshot = dataclasses.replace(Stats(*figures), open_connections=known(figures[-1]))
    limits = [name for name in _LIMITS if getattr(snapshot, name)]
    if not limits or _is_in_effect(snapshot):
        return snapshot
    warnings.warn(
        f"SQALLOC_{limits[0].upper()} has no effect, because sqlite3 does not allocate from sqalloc. "
        "Call sqalloc.install() before the first connection, or start the program as `sqalloc python ...`.",
        RuntimeWarning,
        stacklevel=2,
    )
    return dataclasses.replace(snapshot, **dict.fromkeys(limits, 0))


def _is_in_effect(snapshot: Stats) -> bool:
    """Whether SQLite has allocated from sqalloc, or is going to."""
    if snapshot.peak or snapshot.largest_request or _install_once.cache_info().currsize:
        return True
    if "_sqlite3" not in sys.modules:
        return is_preloaded()
    # Before Python 3.10 the import allocates nothing.
    return is_preloaded() and sys.version_info < (3, 10)


def reset_peak() -> int:
    """Lower `Stats.peak` to the current use, and return what it was."""
    return int(library().sqalloc_reset_peak())
