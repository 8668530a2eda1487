"""Finds libsqalloc.so, and declares the functions of sqalloc.h."""

from __future__ import annotations

import functools
from ctypes import CDLL, c_char_p, c_int, c_longlong, c_size_t, c_uint64, c_void_p
from pathlib import Path

# Each function's result, and its arguments.
_FUNCTIONS = {
    "sqalloc_version": (c_char_p, []),
    "sqalloc_install": (c_int, [c_int]),
    "sqalloc_host_install": (c_int, [c_void_p, c_int]),
    "sqalloc_host_installed": (None, []),
    "sqalloc_get_stats": (c_int, [c_void_p, c_size_t]),
    "sqalloc_reset_peak": (c_uint64, []),
    "sqalloc_soft_limit": (c_longlong, [c_longlong]),
    "sqalloc_hard_limit": (c_longlong, [c_longlong]),
    "sqalloc_cache_size": (c_longlong, [c_longlong]),
    "sqalloc_connection_limit": (c_longlong, [c_longlong]),
    "sqalloc_set_wipe": (c_int, [c_int]),
    "sqalloc_get_owners": (c_size_t, [c_void_p, c_size_t, c_size_t]),
    "sqalloc_get_statements": (c_size_t, [c_void_p, c_size_t, c_size_t]),
    "sqalloc_last_refusal": (c_int, [c_void_p, c_size_t]),
    "sqalloc_budget_new": (c_void_p, [c_char_p, c_uint64]),
    "sqalloc_budget_enter": (c_void_p, [c_void_p]),
    "sqalloc_budget_figures": (None, [c_void_p, c_void_p, c_size_t]),
    "sqalloc_budget_free": (None, [c_void_p]),
    "sqalloc_allowed_memory": (c_uint64, []),
    "sqalloc_trim": (c_uint64, []),
    "sqalloc_release_pages": (c_uint64, [c_uint64]),
    "sqalloc_fail_at": (None, [c_uint64]),
    "sqalloc_fail_from": (None, [c_uint64]),
    "sqalloc_faults_fired": (c_uint64, []),
}


def is_preloaded() -> bool:
    """Whether the process came with the library, as it does under the sqalloc command."""
    return hasattr(CDLL(None), "sqalloc_version")


@functools.cache
def library() -> CDLL:
    """The preloaded library if there is one, since a second copy would have a heap of its own."""
    found = CDLL(None if is_preloaded() else str(Path(__file__).with_name("libsqalloc.so")))
    for name, (result, arguments) in _FUNCTIONS.items():
        # An older preloaded library lacks some, and only a call to one of those should fail.
        if function := getattr(found, name, None):
            function.restype, function.argtypes = result, arguments
    return found


def known(figure: int) -> int | None:
    """None for SQALLOC_UNKNOWN, and for the 0 that an older preloaded library gives for every such figure."""
    return figure if figure >= 0 and hasattr(library(), "sqalloc_get_statements") else None
