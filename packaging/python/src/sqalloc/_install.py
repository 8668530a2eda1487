"""Puts sqalloc under the sqlite3 module, and under apsw."""

from __future__ import annotations

import functools
import importlib.util
import itertools
import sys
import threading
import warnings
from ctypes import CDLL, POINTER, c_void_p, cast, pythonapi, string_at

from ._library import library

_SQLITE_OK = 0
_SQLITE_MISUSE = 21

_USE_ANOTHER_PYTHON = "Use a Python that links to a shared libsqlite3, as those of Linux distributions do."
_IN_USE = (
    "Start the program with the sqalloc command, as in `sqalloc python ...`, `sqalloc ipython` or `sqalloc jupyter "
    "lab`, or call sqalloc.install() earlier. The SQLite of {} may be in use, by an open connection or another "
    "thread, so its allocator can't be changed now."
)

_lock = threading.RLock()


class InstallError(RuntimeError):
    """sqalloc could not be installed. The sqlite3 module works as it does without sqalloc."""


class TooLateError(InstallError):
    """SQLite is already in use, and its allocator can no longer be changed."""


class OutOfReachError(InstallError):
    """This Python has no SQLite whose allocator can be changed."""


def install() -> None:
    """Make the sqlite3 module allocate from sqalloc, and apsw too if that is installed.

    Call it before a connection is opened. If sqlite3 is already imported, there must also be no other
    thread that could be using SQLite. Under the sqalloc command, or when repeated, it changes nothing. Raises
    `TooLateError` or `OutOfReachError`; for apsw it only warns.
    """
    with _lock:
        _install_once()


@functools.cache
def _install_once() -> None:
    try:
        result = _install_in("_sqlite3")
    except OSError as error:
        raise OutOfReachError(f"The sqlite3 module cannot be loaded: {error}. {_USE_ANOTHER_PYTHON}") from error
    if result is None:
        raise OutOfReachError(f"This Python was built without the sqlite3 module. {_USE_ANOTHER_PYTHON}")
    if result == _SQLITE_MISUSE:
        raise TooLateError(_IN_USE.format("the sqlite3 module"))
    if result != _SQLITE_OK:
        raise OutOfReachError(
            f"This Python's SQLite is older than 3.31, or its functions are hidden. {_USE_ANOTHER_PYTHON}"
        )
    _install_in_apsw()
    if hasattr(library(), "sqalloc_host_installed"):
        library().sqalloc_host_installed()


def _install_in_apsw() -> None:
    try:
        result = _install_in("apsw")
    except OSError:
        # Then the program can't import it either.
        return
    if result == _SQLITE_MISUSE and "apsw" in sys.modules and _is_alone():
        result = _restart_apsw()
    if result not in (None, _SQLITE_OK) and "apsw" in sys.modules:
        why = _IN_USE.format("apsw") if result == _SQLITE_MISUSE else "Its SQLite is too old, or is stripped."
        warnings.warn(f"apsw runs without sqalloc and its limits. {why}", RuntimeWarning, stacklevel=4)


def _restart_apsw() -> int | None:
    """Install in an imported apsw that is not in use. Its sqlite3_shutdown has no symbol for the library to call."""
    apsw = sys.modules["apsw"]
    try:
        blocks, most_blocks = apsw.status(apsw.SQLITE_STATUS_MALLOC_COUNT)
        if blocks > 0 or most_blocks == 0 or apsw.connections():
            return _SQLITE_MISUSE
        set_default_vfs, vfs = apsw.set_default_vfs, apsw.vfs_names()[0]
        limits = [(setter, setter(-1)) for setter in (apsw.hard_heap_limit, apsw.soft_heap_limit)]
    except AttributeError:
        # An old release.
        return _SQLITE_MISUSE
    apsw.shutdown()
    result = _install_in("apsw")
    apsw.initialize()
    set_default_vfs(vfs)
    for setter, limit in limits:
        if limit > 0:
            setter(limit)
    return result


def _is_alone() -> bool:
    """Another thread could be opening a connection, and not have allocated yet. The library sees to native ones."""
    return len(sys._current_frames()) == 1


def _install_in(name: str) -> int | None:
    """Install in an extension module's SQLite, without importing the module. None if there is no such module."""
    try:
        spec = importlib.util.find_spec(name)
    except ValueError:
        # Something stands in for it in sys.modules.
        return None
    if spec is None or not (spec.has_location or spec.origin == "built-in"):
        return None
    # A built-in module has no file of its own.
    module = CDLL(spec.origin if spec.has_location else None)
    # Its SQLite is in a library that it links to, or else beside its own functions.
    exports = (each for each in ("sqlite3_libversion", f"PyInit_{name}") if hasattr(module, each))
    address = next((cast(module[each], c_void_p).value for each in exports), None) or _built_in_start(name)
    # An older library can only have been preloaded, and then it serves all that it can.
    if not hasattr(library(), "sqalloc_host_install"):
        return _SQLITE_OK
    return int(library().sqalloc_host_install(address, _is_alone()))


def _built_in_start(name: str) -> int | None:
    """The address of a built-in module's PyInit function, which need not be exported."""
    # Each entry is the address of a name and that of the function. An empty one ends the table.
    table = POINTER(c_void_p * 2).in_dll(pythonapi, "PyImport_Inittab")
    entries = itertools.takewhile(lambda entry: entry[0], (table[index] for index in itertools.count()))
    return next((int(start) for text, start in entries if string_at(text) == name.encode()), None)
