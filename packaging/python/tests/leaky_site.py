"""A server in which each path leaks in its own way."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable
from typing import Any

db = sqlite3.connect("shop.db", isolation_level=None)
db.execute("CREATE TABLE counters(name, value)")
db.executemany("INSERT INTO counters VALUES (?, zeroblob(3000))", [(number,) for number in range(400)])
kept: list[object] = []


def statements() -> None:
    kept.extend(db.execute(f"select name from counters where name <> 'user {number}'") for number in range(5000))


def connections() -> None:
    for _ in range(100):
        kept.append(forgotten := sqlite3.connect("shop.db"))
        forgotten.execute("select count(*) from counters where rowid < 5").fetchall()


def transaction() -> None:
    db.execute("BEGIN")
    db.execute("UPDATE counters SET name = -name")


def schema() -> None:
    db.executescript(
        "".join(f"CREATE TEMP VIEW v{number} AS SELECT name, value FROM counters;" for number in range(3000))
    )


def mend() -> None:
    for each in kept:
        assert isinstance(each, (sqlite3.Cursor, sqlite3.Connection))
        each.close()
    db.rollback()


def application(environ: dict[str, Any], start_response: Callable[[str, list[Any]], None]) -> list[bytes]:
    globals()[environ["PATH_INFO"].strip("/")]()
    start_response("200 OK", [])
    return [b"done"]
