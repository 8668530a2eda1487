"""A memory allocator for the SQLite inside the sqlite3 module.

Call `install` before the first connection is opened:

    import sqalloc
    sqalloc.install()
    sqalloc.set_hard_limit("64M")
"""

from ._budget import Budget
from ._faults import Faults, fail_at, fail_from
from ._install import InstallError, OutOfReachError, TooLateError, install
from ._memory import release_pages, set_cache_size, set_connection_limit, set_hard_limit, set_soft_limit, set_wipe, trim
from ._owners import Owner, Refusal, Statement, connections, heaviest_statements, last_refusal
from ._stats import Stats, reset_peak, stats

__all__ = [
    "Budget",
    "Faults",
    "InstallError",
    "OutOfReachError",
    "Owner",
    "Refusal",
    "Statement",
    "Stats",
    "TooLateError",
    "connections",
    "fail_at",
    "fail_from",
    "heaviest_statements",
    "install",
    "last_refusal",
    "release_pages",
    "reset_peak",
    "set_cache_size",
    "set_connection_limit",
    "set_hard_limit",
    "set_soft_limit",
    "set_wipe",
    "stats",
    "trim",
]
