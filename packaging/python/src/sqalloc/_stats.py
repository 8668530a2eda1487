"""The snapshot of the allocator's figures."""

from __future__ import annotations

import dataclasses
from ctypes import c_uint64, sizeof

from ._library import library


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


def stats() -> Stats:
    """Read the figures. Until `install` has succeeded, they show no use."""
    figures = (c_uint64 * len(dataclasses.fields(Stats)))()
    library().sqalloc_get_stats(figures, sizeof(figures))
    return Stats(*figures)


def reset_peak() -> int:
    """Lower `Stats.peak` to the current use, and return what it was."""
    return int(library().sqalloc_reset_peak())
