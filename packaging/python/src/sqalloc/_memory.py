"""Limits, wiping, and giving memory back."""

from __future__ import annotations

from typing import Callable

from ._install import install
from ._library import library
from ._sizes import LARGEST, to_bytes


def set_hard_limit(size: int | str | None) -> int | None:
    """Set the use at which SQLite's allocations fail, which sqlite3 raises as MemoryError.

    SQLite may then have rolled back the whole transaction, so catch the error outside `with connection:`.

    The size is in bytes or is text such as "64M" or "25%". As in SQLite, the soft limit is lowered to match,
    and None or 0 removes both. Returns the prior limit. It calls `install`, and raises what that raises.
    """
    return _set_limit(library().sqalloc_hard_limit, size)


def set_soft_limit(size: int | str | None) -> int | None:
    """Set the use at which page caches stop growing and share the pages they have.

    It is never above the hard limit. In all else it is like `set_hard_limit`.
    """
    return _set_limit(library().sqalloc_soft_limit, size)


def set_cache_size(size: int | str | None) -> int | None:
    """Set one size for the page caches of all connections together, in place of each one's `PRAGMA cache_size`.

    None or 0 gives each its own size back. Returns the prior size. It calls `install`, and raises what that raises.
    """
    return _set_limit(library().sqalloc_cache_size, size)


def set_connection_limit(size: int | str | None) -> int | None:
    """Set the use at which one connection's allocations fail, while the others carry on.

    Connections that are already open pay for what they take from now on. Even None starts the count that
    `connections` reads. In all else it is like `set_hard_limit`.
    """
    return _set_limit(library().sqalloc_connection_limit, size)


def set_wipe(on: bool) -> bool:
    """Choose whether all memory that SQLite frees from now on is cleared, and return the prior choice.

    It calls `install`, and raises what that raises.
    """
    if on not in (True, False):
        raise TypeError(f"wiping is True or False, not {on!r}")
    install()
    return bool(library().sqalloc_set_wipe(int(on)))


def _set_limit(function: Callable[[int], int], size: int | str | None) -> int | None:
    limit = 0 if size is None else to_bytes(size)
    # A limit on a heap that SQLite does not use would cap nothing.
    install()
    prior = function(limit)
    if prior < 0:
        raise MemoryError("SQLite could not be initialized, so the limit is not set")
    return prior or None


def release_pages(size: int | str | None = None) -> int:
    """Drop up to `size` of cached pages that no statement is using, or all of them.

    It reaches every connection, on every thread. Returns the bytes dropped.
    """
    return int(library().sqalloc_release_pages(LARGEST if size is None else to_bytes(size)))


def trim() -> int:
    """Give all free memory back to the operating system now, and return how many bytes that was."""
    return int(library().sqalloc_trim())
