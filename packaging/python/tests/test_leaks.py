"""Follows the recipe "Find out what holds the memory" on a server with each kind of leak."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from programs import INSTALLED, PATIENCE, python, run, shown
from prometheus_client.parser import text_string_to_metric_families


@pytest.fixture
def server() -> Iterator[None]:
    Path("memory").mkdir()
    gunicorn = ["gunicorn", "--bind=unix:site.sock", f"--pythonpath={Path(__file__).parent}", "leaky_site"]
    with subprocess.Popen(["sqalloc", "--stats-file=memory", "--trace-sql", *gunicorn]) as process:
        try:
            yield
        finally:
            process.terminate()
            process.wait(PATIENCE)


def after(path: str) -> tuple[dict[str, Any], str]:
    """The worker's figures and its table, once it has served that path."""
    curl = ["curl", "--silent", "--retry", "30", "--retry-all-errors", "--retry-delay", "1"]
    assert run(*curl, "--unix-socket", "site.sock", f"http://localhost/{path}") == "done"
    [row] = shown("memory")
    assert (row["program"], row["running"]) == ("gunicorn", True)
    assert row["page_bytes"] > 1_000_000
    return row, run("sqalloc", "--show", "memory")


def metric(name: str) -> list[tuple[dict[str, str], float]]:
    families = text_string_to_metric_families(run("sqalloc", "--show=prometheus", "memory"))
    return [(sample.labels, sample.value) for family in families for sample in family.samples if sample.name == name]


@pytest.mark.usefixtures("server")
def test_leaked_statements() -> None:
    row, table = after("statements")
    sql = "select name from counters where name <> ?"
    assert re.search(rf"  [45],\d{{3}} \u00d7 {re.escape(sql)}, [\d.]+ MiB\n", table), table
    assert re.search(r"  [45],\d{3} \([\d.]+M\) .*/shop.db\n", table), table
    assert b"user 4" not in Path(row["file"]).read_bytes()
    labels, copies = max(metric("sqalloc_statement_copies"), key=lambda sample: sample[1])
    assert (labels["sql"], copies) == (sql, row["heaviest_statements"][0]["copies"])
    assert [value for _, value in metric("sqalloc_connection_statements")] == [row["connections"][0]["statements"]]
    assert after("mend")[0]["connections"][0]["statements"] < 200


@pytest.mark.usefixtures("server")
def test_leaked_connections() -> None:
    row, table = after("connections")
    assert row["open_connections"] == 101 == metric("sqalloc_open_connections")[0][1]
    assert re.search(r"running +101 .*gunicorn\n", table), table
    assert re.search(r"and 85 more rows with [\d.]+ MiB", table), table
    assert "100 \u00d7 select count(*) from counters where rowid < ?, " in table
    row, table = after("mend")
    assert row["open_connections"] == 1
    assert (table.count("shop.db"), table.count("more row")) == (1, 0), table


@pytest.mark.usefixtures("server")
def test_a_transaction_that_is_left_open() -> None:
    row, table = after("transaction")
    assert row["connections"][0]["pinned_bytes"] > 0.8 * row["in_use"]
    assert "PINNED" in table
    assert "PINNED" not in after("mend")[1]


@pytest.mark.usefixtures("server")
def test_a_large_schema() -> None:
    [owner, *_] = after("schema")[0]["connections"]
    assert owner["schema_bytes"] > 0.7 * (owner["in_use"] - owner["page_bytes"]) > 1_000_000


def test_a_program_can_ask_about_itself() -> None:
    python(
        INSTALLED,
        """
        cursors = [db.execute(f"select {number} union all select 0") for number in range(3000)]
        others = [sqlite3.connect(":memory:") for _ in range(9)]
        assert sqalloc.stats().open_connections == 10
        owner, *_ = sqalloc.connections()
        assert 2600 < owner.statements <= 3001 and owner.statement_bytes > 2000000 and owner.schema_bytes > 0
        assert owner.pinned_bytes == owner.page_bytes > 1000000
        assert [owner.statements for owner in sqalloc.connections() if owner.kind == "nobody"] == [None]
        heaviest, *_ = sqalloc.heaviest_statements()
        assert heaviest.sql == "select ? union all select ?" and 0 <= owner.statements - heaviest.copies <= 1
        """,
        under=["env", "SQALLOC_TRACE_SQL=1"],
    )
