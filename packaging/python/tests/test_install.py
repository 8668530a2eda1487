"""The package as installed, and `install`."""

from __future__ import annotations

import importlib.metadata
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from programs import CHECKOUT, INSTALLED, python, run

import sqalloc

COPIES = """
import pathlib
maps = pathlib.Path("/proc/self/maps").read_text().splitlines()
print(*{line.split(maxsplit=5)[5] for line in maps if "libsqalloc" in line})
"""


def test_the_package_is_installed_typed_and_has_the_command() -> None:
    package = Path(sqalloc.__file__).parent
    assert CHECKOUT not in package.parents
    assert (package / "py.typed").is_file()
    assert run("sqalloc", "--version") == f"sqalloc {importlib.metadata.version('sqalloc')}\n"


def test_it_needs_no_preloading_and_can_be_repeated() -> None:
    python(
        INSTALLED,
        """
        import os
        assert "LD_PRELOAD" not in os.environ
        sqalloc.install()
        db.close()
        assert sqalloc.stats().in_use < 100000 < sqalloc.stats().peak
        """,
    )


@pytest.mark.parametrize("between", ["", "import sqlite3"])
def test_a_second_import_of_the_package_knows_of_the_first(between: str) -> None:
    python(f"""
        import sys, sqalloc
        sqalloc.install()
        {between}
        for name in [name for name in sys.modules if name.startswith("sqalloc")]:
            del sys.modules[name]
        import sqalloc
        sqalloc.set_hard_limit("1M")
        import sqlite3
        with raises(MemoryError):
            sqlite3.connect(":memory:").execute("SELECT randomblob(2000000)")
    """)


def test_too_late_says_what_to_do_and_harms_nothing() -> None:
    python(
        """
        import sqlite3, sqalloc
        db = sqlite3.connect(":memory:")
        for call in sqalloc.install, lambda: sqalloc.set_hard_limit("1M"), sqalloc.fail_at(1).__enter__:
            with raises(sqalloc.TooLateError, "Start the program with", "sqalloc ipython", "open connection"):
                call()
        assert db.execute("SELECT length(randomblob(2000000))").fetchone() == (2000000,)
        assert sqalloc.stats().peak == 0
        db.close()
    """,
        INSTALLED,
    )


def test_after_the_import_it_keeps_the_programs_limit() -> None:
    python(
        """
        import sqlite3, sqalloc
        earlier = sqlite3.connect(":memory:")
        earlier.execute("PRAGMA hard_heap_limit=6000000").fetchall()
        earlier.close()
    """,
        INSTALLED,
        """
        assert sqalloc.stats().hard_limit == 6000000 and sqalloc.stats().page_caches > 0
        with raises(MemoryError):
            db.execute("SELECT randomblob(7000000)")
    """,
    )


def test_after_the_import_another_thread_makes_it_too_late() -> None:
    python("""
        import sqlite3, sqalloc, threading
        done = threading.Event()
        threading.Thread(target=done.wait, daemon=True).start()
        with raises(sqalloc.TooLateError, "another thread"):
            sqalloc.install()
    """)


NATIVE_THREAD = """
#include <pthread.h>
#include <unistd.h>
void *sqlite3_malloc(int);
void sqlite3_free(void *);
static void *work(void *unused) {
  for (;; usleep(1000)) WORK;
  return unused;
}
void start(void) { pthread_create(&(pthread_t){0}, 0, work, 0); }
"""


def with_a_native_thread(work: str, *libraries: str) -> str:
    """The start of a program, which has a thread that Python does not know of."""
    Path("native.c").write_text(NATIVE_THREAD.replace("WORK", work))
    run("cc", "-shared", "-fPIC", "-pthread", "native.c", *libraries, "-o", "native.so")
    return "import ctypes, sqlite3, sqalloc\nctypes.CDLL('./native.so').start()\n"


def test_a_native_thread_that_can_use_sqlite_makes_it_too_late() -> None:
    refused = """
        with raises(sqalloc.TooLateError, "another thread"):
            sqalloc.install()
    """
    python(with_a_native_thread("sqlite3_free(sqlite3_malloc(8))", "-l:libsqlite3.so.0"), refused)
    # Such a thread might have been handed SQLite's functions.
    python(with_a_native_thread("continue"), "sqlite3.connect(':memory:').close()\n", refused)


def test_a_native_thread_that_cannot_does_not() -> None:
    python(with_a_native_thread("continue"), INSTALLED)


def test_a_sqlite_that_it_does_not_serve_is_named_once_a_limit_is_set() -> None:
    Path("other.c").write_text(
        'const char *sqlite3_libversion(void) { return "3.0.0"; }\nint sqlite3_release_memory(int n) { return n; }\n'
    )
    run("cc", "-shared", "-fPIC", "other.c", "-o", "other.so")
    loads = "import ctypes\nctypes.CDLL('./other.so').sqlite3_libversion()\n"
    limits = "sqalloc.set_hard_limit('64M')\n"
    for steps in (loads + limits, limits + loads):
        Path("program.py").write_text(INSTALLED + steps + "print('went on')")
        required = {**os.environ, "SQALLOC_REQUIRE": "1"}
        done = subprocess.run([sys.executable, "program.py"], capture_output=True, text=True, env=required)
        assert (done.returncode, done.stdout) == (125, "")
        assert "does not reach the SQLite in ./other.so" in done.stderr


def test_it_works_under_coverage() -> None:
    Path("covered.py").write_text("import sys\nassert 'sqlite3' in sys.modules\n" + INSTALLED)
    run(sys.executable, "-m", "coverage", "run", "covered.py")


@pytest.mark.parametrize("first", ["", "import apsw"])
def test_apsw_is_served_and_limited(first: str) -> None:
    python(f"""
        {first}
        import sqalloc
        sqalloc.set_hard_limit("8M")
        import apsw
        db = apsw.Connection(":memory:")
        db.execute("CREATE TABLE t AS SELECT randomblob(1000000)")
        assert sqalloc.stats().in_use >= apsw.memory_used() > 1000000
        assert sqalloc.stats().page_caches > 0
        with raises((MemoryError, apsw.NoMemError)):
            db.execute("SELECT randomblob(9000000)").fetchall()
        import sqlite3
        with raises(MemoryError):
            sqlite3.connect(":memory:").execute("SELECT randomblob(9000000)")
    """)


def test_apsw_may_log_while_it_is_refused() -> None:
    program = """
        import apsw, apsw.bestpractice, logging, threading
        logging.disable(logging.CRITICAL)
        apsw.bestpractice.library_logging()
        apsw.hard_heap_limit(400_000)

        def open_until_refused(thread):
            for _ in range(40):
                opened = []
                with contextlib.suppress(MemoryError, apsw.Error):
                    while True:
                        opened.append(apsw.Connection(f"{thread}-{len(opened)}.db"))
                        opened[-1].execute("PRAGMA journal_mode=WAL; PRAGMA user_version").fetchall()
                for db in opened:
                    db.close(True)

        threads = [threading.Thread(target=open_until_refused, args=(each,)) for each in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        import sqalloc
        assert sqalloc.stats().refusals > 0
    """
    python(program, under=["sqalloc", "--owners=1"])


def test_apsw_that_is_in_use_gets_a_warning() -> None:
    python("""
        import apsw, sqalloc, warnings
        db = apsw.Connection(":memory:")
        with warnings.catch_warnings(record=True) as said:
            sqalloc.install()
        assert "apsw runs without sqalloc" in str(said[0].message) and said[0].filename == __file__
        assert db.execute("SELECT 1").get == 1
    """)


def test_under_the_command_it_changes_nothing_however_late() -> None:
    late = """
        import sqlite3, sqalloc
        db = sqlite3.connect(":memory:")
        before = sqalloc.stats()
        sqalloc.install()
        assert sqalloc.stats() == before and before.in_use > 0 and before.hard_limit == 8 << 20
    """
    python(late, under=["sqalloc", "--hard-limit", "8M"])


def test_the_command_and_the_module_share_one_library() -> None:
    library = str(Path(sqalloc.__file__).with_name("libsqalloc.so").resolve())
    assert python(INSTALLED, COPIES).strip() == library
    assert python(INSTALLED, COPIES, under=["sqalloc"]).strip() == library


def test_a_built_in_module_is_found_by_its_start() -> None:
    python("""
        import ctypes
        from sqalloc._install import _built_in_start
        assert _built_in_start("_imp") == ctypes.cast(ctypes.pythonapi.PyInit__imp, ctypes.c_void_p).value
        assert _built_in_start("no such module") is None
    """)


def test_a_python_without_the_module() -> None:
    python("""
        import sys, sqalloc
        sys.modules["_sqlite3"] = None
        with raises(sqalloc.OutOfReachError, "without the sqlite3 module", "Use a Python"):
            sqalloc.install()
    """)


@pytest.mark.skipif("_sqlite3" in sys.builtin_module_names, reason="a built-in module cannot be stood in for")
def test_a_module_whose_sqlite_is_hidden() -> None:
    # Seen from outside, such a module is a file that neither exports nor links to any function of SQLite.
    Path("module.c").write_text("void *PyInit__sqlite3(void) { return 0; }\n")
    run("cc", "-shared", "-fPIC", "module.c", "-o", f"_sqlite3{sysconfig.get_config_var('EXT_SUFFIX')}")
    refused = """
        import sqalloc
        with raises(sqalloc.OutOfReachError, "hidden", "Use a Python"):
            sqalloc.install()
    """
    python(refused)
    python(refused, under=["sqalloc"])
