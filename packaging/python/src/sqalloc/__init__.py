"""A memory allocator for the SQLite inside the sqlite3 module.

Call `install` before anything imports sqlite3:

    import sqalloc
    sqalloc.install()
    sqalloc.set_hard_limit("64M")
"""

from ._faults import Faults, fail_at, fail_from
from ._install import InstallError, OutOfReachError, TooLateError, install
from ._memory import release_pages, set_hard_limit, set_soft_limit, trim
from ._stats import Stats, reset_peak, stats

__all__ = [
    "Faults",
    "InstallError",
    "OutOfReachError",
    "Stats",
    "TooLateError",
    "fail_at",
    "fail_from",
    "install",
    "release_pages",
    "reset_peak",
    "set_hard_limit",
    "set_soft_limit",
    "stats",
    "trim",
]
