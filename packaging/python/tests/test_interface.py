"""Figures, limits, giving memory back, and simulated out-of-memory."""

from __future__ import annotations

import dataclasses
import re
import subprocess
import sys
import textwrap

import pytest
from programs import CHECKOUT, INSTALLED, python, run

import sqalloc
from sqalloc._sizes import to_bytes

SIZES = ["8388608", "8M", "8m", "8MiB", "8192k", " 8 MB ", "8\xa0mb\r\n", "1.5G", "2T", "0", "17000b", "30.3k"]
SIZES += ["512Mi", "1Gi", "25%", "12.5 %", "100%", "0%"]
NOT_SIZES = ["", "M", "-1", "8X", "8MM", "8 M B", "1,5G", "1.5", "1.G", ".5G", "1e6", "8iB", "8388608T", "0.0000001k"]
NOT_SIZES += ["8i", "%", "101%", "12,5%", "25%%", "25M%"]


def test_the_snapshot_has_the_headers_fields_in_order() -> None:
    header = (CHECKOUT / "include/sqalloc.h").read_text()
    struct = header.split("typedef struct sqalloc_stats {")[1].split("} sqalloc_stats;")[0]
    assert [field.name for field in dataclasses.fields(sqalloc.Stats)] == re.findall(r"int64_t (\w+);", struct)


@pytest.mark.parametrize("text", SIZES)
def test_a_size_means_what_it_does_to_the_command(text: str) -> None:
    limit = python("import sqalloc; print(sqalloc.stats().hard_limit)", under=["sqalloc", "--hard-limit", text])
    assert to_bytes(text) == int(limit)


@pytest.mark.parametrize("text", NOT_SIZES)
def test_what_the_command_refuses_is_no_size(text: str) -> None:
    assert subprocess.run(["sqalloc", "--hard-limit", text, "true"], capture_output=True).returncode == 125
    with pytest.raises(ValueError, match=re.escape(repr(text))):
        to_bytes(text)


def test_the_hard_limit_raises_memory_error_and_a_bad_size_leaves_it() -> None:
    python(
        INSTALLED,
        """
        assert sqalloc.set_hard_limit("8M") is None
        for kind, size in (ValueError, -1), (ValueError, 2**64), (TypeError, 1.5), (TypeError, True):
            with raises(kind, repr(size)):
                sqalloc.set_hard_limit(size)
        with raises(MemoryError):
            db.execute("SELECT randomblob(9000000)")
        assert sqalloc.stats().refusals == 1 and sqalloc.stats().peak < 8 << 20
        assert db.execute("PRAGMA hard_heap_limit").fetchone() == (8 << 20,)
        assert sqalloc.set_hard_limit(None) == 8 << 20
        db.execute("SELECT randomblob(9000000)").fetchall()
        assert sqalloc.reset_peak() > 9000000 > sqalloc.stats().peak
        """,
    )


def test_a_program_cannot_raise_the_operators_limit() -> None:
    raised = """
        sqalloc.set_hard_limit("1G")
        assert sqalloc.stats().hard_limit == 8 << 20
    """
    python(INSTALLED, raised, under=["env", "SQALLOC_HARD_LIMIT=8M"])


def test_a_limit_that_holds_nothing_is_not_shown() -> None:
    uninstalled = """
        import sqalloc, sqlite3, warnings
        db = sqlite3.connect(":memory:")
        db.execute("SELECT randomblob(5000000)").fetchall()
        with warnings.catch_warnings(record=True) as said:
            figures = sqalloc.stats()
        print(figures.hard_limit, figures.soft_limit, *(warning.message for warning in said))
    """
    printed = run("env", "SQALLOC_HARD_LIMIT=1M", sys.executable, "-c", textwrap.dedent(uninstalled), quiet=False)
    assert printed.startswith("0 0 SQALLOC_HARD_LIMIT has no effect")
    for start, under in ("sqalloc.install()", ["env"]), ("import sqlite3", ["sqalloc", "env"]):
        program = f"import sqalloc; {start}; print(sqalloc.stats().hard_limit)"
        assert int(python(program, under=[*under, "SQALLOC_HARD_LIMIT=1M"])) == 1 << 20


def test_memory_error_can_undo_the_whole_transaction_as_the_manual_warns() -> None:
    careless = """
        import sqlite3
        db = sqlite3.connect(":memory:")
        db.execute("PRAGMA hard_heap_limit=8000000")
        db.execute("CREATE TABLE entries(amount)")
        db.execute("INSERT INTO entries VALUES (-10)")
        with raises(MemoryError):
            db.execute("SELECT randomblob(100000000) FROM entries")
        assert not db.in_transaction
        db.execute("INSERT INTO entries VALUES (10)")
        db.commit()
        print(db.execute("SELECT amount FROM entries").fetchall())
    """
    assert python(careless, under=["sqalloc"]) == python(careless) == "[(10,)]\n"


def test_idle_pages_are_dropped_and_given_back() -> None:
    python(
        INSTALLED,
        """
        disk = sqlite3.connect("big.db", isolation_level=None)
        disk.execute("PRAGMA cache_size = -50000")
        disk.execute('''CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 20000)
                        SELECT randomblob(1000) AS x FROM n''')
        full = sqalloc.stats()
        assert full.page_bytes > 20e6 and full.page_caches >= 2
        assert 0.9 * 2**20 < sqalloc.release_pages("1M") < 1.1 * 2**20
        assert sqalloc.release_pages() > 18e6
        held = sqalloc.stats().held
        assert sqalloc.trim() == held - sqalloc.stats().held
        assert sqalloc.stats().held < full.held - 15e6

        assert sqalloc.set_soft_limit(4 << 20) is None
        assert disk.execute("SELECT sum(length(hex(x))) FROM t").fetchone() == (40000000,)
        assert sqalloc.stats().in_use < 5 << 20
        """,
    )


def test_one_cache_size_spares_rereads() -> None:
    python(
        INSTALLED,
        """
        disk = sqlite3.connect("big.db", isolation_level=None)
        disk.execute('''CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 8000)
                        SELECT randomblob(1000) AS x FROM n''')
        def scan():
            before = sqalloc.stats()
            disk.execute("SELECT sum(length(hex(x))) FROM t").fetchall()
            after = sqalloc.stats()
            return after.page_hits - before.page_hits, after.page_misses - before.page_misses
        assert scan()[1] > 1000 and sqalloc.stats().page_rereads > 0
        assert sqalloc.set_cache_size("32Mi") is None and sqalloc.stats().cache_size == 32 << 20
        # The third scan is the evidence, and the fourth fetches what went before that was clear.
        scan(), scan(), scan()
        hits, misses = scan()
        assert hits > 1000 and misses == 0, (hits, misses)
        assert sqalloc.set_cache_size("1M") == 32 << 20 and sqalloc.stats().page_bytes < 3 << 20
        """,
    )


def test_wiping_clears_a_closed_database() -> None:
    copies_left = """
        secret = sqlite3.connect(":memory:")
        secret.execute('''CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 5000)
                          SELECT upper('swordfish') FROM n''')
        secret.close()
        import re
        ranges = re.findall(r"^(\\w+)-(\\w+) rw-p 0+ 00:00 0 *$", open("/proc/self/maps").read(), re.MULTILINE)
        with open("/proc/self/mem", "rb") as memory:
            def read(start, end):
                memory.seek(start)
                return memory.read(end - start)
            print(sum(read(int(start, 16), int(end, 16)).count(b"swordfish".upper()) for start, end in ranges))
    """
    assert int(python(INSTALLED, copies_left)) > 1000
    assert int(python(INSTALLED, "assert sqalloc.set_wipe(True) is False", copies_left)) < 10


def test_each_allocation_can_be_failed_in_turn() -> None:
    python(
        INSTALLED,
        """
        import itertools
        errors = 0
        for n in itertools.count(1):
            with sqalloc.fail_at(n) as faults:
                try:
                    db.execute(f"SELECT hex(randomblob(5000)), {n}").fetchall()
                except MemoryError:
                    errors += 1
            if faults.fired == 0:
                break
            assert faults.fired == 1
        assert errors > 1
        """,
    )


def test_a_simulation_ends_with_its_block() -> None:
    python(
        INSTALLED,
        """
        with raises(MemoryError), sqalloc.fail_from(1) as faults:
            with raises(RuntimeError, "already"), sqalloc.fail_at(5):
                pass
            with raises(MemoryError):
                db.execute("SELECT randomblob(100000)")
            db.execute("SELECT randomblob(100000)")
        assert db.execute("SELECT length(randomblob(100000))").fetchone() == (100000,)
        with sqalloc.fail_at(10**9) as idle:
            pass
        assert faults.fired >= 2 and idle.fired == 0
        with raises(ValueError, "from 1"), sqalloc.fail_at(0):
            pass
        """,
    )
