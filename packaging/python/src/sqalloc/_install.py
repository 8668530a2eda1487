"""Puts sqalloc under the sqlite3 module."""

from __future__ import annotations

import functools
import importlib.util
import threading
from ctypes import CDLL, c_void_p

from ._library import is_installed_in, is_preloaded, library

_SQLITE_OK = 0
_SQLITE_CONFIG_GETMALLOC = 5
_SQALLOC_ACCOUNTING_LEDGER = 1
_OLDEST_SQLITE = 3_031_000

_USE_ANOTHER_PYTHON = "Use a Python that links to a shared libsqlite3, as those of Linux distributions do."

_lock = threading.RLock()


class InstallError(RuntimeError):
    """sqalloc could not be installed. The sqlite3 module works as it does without sqalloc."""


class TooLateError(InstallError):
    """SQLite is already in use, and its allocator can no longer be changed."""


class OutOfReachError(InstallError):
    """This Python has no SQLite whose allocator can be changed."""


def install() -> None:
    """Make the sqlite3 module allocate from sqalloc.

    Call it before anything imports sqlite3. Under the sqalloc command, or when repeated, it changes
    nothing. Raises `TooLateError` or `OutOfReachError`.
    """
    with _lock:
        _install_once()


@functools.cache
def _install_once() -> None:
    sqlite = _load_sqlite()
    # Another interpreter of this process may have installed it.
    if is_preloaded() or is_installed_in(sqlite):
        return
    before = _allocator_of(sqlite)
    if before is None:
        raise TooLateError(
            "SQLite is already in use, because sqlite3 was imported before sqalloc.install(). Move the call "
            "above the imports that lead to sqlite3, or start the program as `sqalloc python ...`."
        )
    # The result speaks for every SQLite in the process, and only this one matters here.
    library().sqalloc_install(_SQALLOC_ACCOUNTING_LEDGER)
    if _allocator_of(sqlite) == before:
        raise OutOfReachError(f"This Python's SQLite did not accept another allocator. {_USE_ANOTHER_PYTHON}")


def _load_sqlite() -> CDLL:
    """Load the module's SQLite without importing the module, which would initialize it."""
    spec = importlib.util.find_spec("_sqlite3")
    if spec is None:
        raise OutOfReachError(f"This Python was built without the sqlite3 module. {_USE_ANOTHER_PYTHON}")
    try:
        # A built-in module has no file of its own.
        sqlite = CDLL(spec.origin if spec.has_location else None)
    except OSError as error:
        raise OutOfReachError(f"The sqlite3 module cannot be loaded: {error}. {_USE_ANOTHER_PYTHON}") from error
    if not all(hasattr(sqlite, f"sqlite3_{name}") for name in ("config", "libversion_number", "release_memory")):
        raise OutOfReachError(
            f"This Python's SQLite is linked into it, with its functions hidden. {_USE_ANOTHER_PYTHON}"
        )
    if sqlite.sqlite3_libversion_number() < _OLDEST_SQLITE:
        raise OutOfReachError("This Python's SQLite is older than 3.31. Install a newer libsqlite3.")
    return sqlite


def _allocator_of(sqlite: CDLL) -> bytes | None:
    """Its sqlite3_mem_methods, which it refuses to give once it is initialized."""
    methods = (c_void_p * 8)()
    return bytes(methods) if sqlite.sqlite3_config(_SQLITE_CONFIG_GETMALLOC, methods) == _SQLITE_OK else None
