"""Who holds the memory, and who was refused."""

from __future__ import annotations

import dataclasses
import os
from ctypes import Structure, byref, c_char, c_int64, c_uint32, c_uint64, sizeof
from datetime import datetime, timezone

from ._library import known, library

# By their numbers in sqalloc.h.
_KINDS = {0: "nobody", 1: "connection", 2: "thread", 3: "budget", 4: "others"}
_CAUSES = {1: "hard_limit", 2: "owners_limit", 3: "system", 4: "simulated"}


class RawOwner(Structure):
    _fields_ = (
        ("name", c_char * 256),
        ("kind", c_uint32),
        ("is_open", c_uint32),
        ("in_use", c_uint64),
        ("page_bytes", c_uint64),
        ("peak", c_uint64),
        ("refusals", c_uint64),
        ("limit", c_uint64),
        ("pinned_bytes", c_uint64),
        ("statements", c_int64),
        ("statement_bytes", c_int64),
        ("schema_bytes", c_int64),
    )


class _RawStatement(Structure):
    _fields_ = (("copies", c_uint64), ("bytes", c_uint64), ("sql", c_char * 256))


class _RawRefusal(Structure):
    _fields_ = (
        ("unix_millis", c_uint64),
        ("request", c_uint64),
        ("limit", c_uint64),
        ("cause", c_uint32),
        ("owner_kind", c_uint32),
        ("owner", c_char * 256),
        ("sql", c_char * 256),
    )


@dataclasses.dataclass(frozen=True)
class Owner:
    """The figures of a connection, or of something else that memory is counted for."""

    database: str
    """The path of the connection's database, or else the owner's name."""
    kind: str
    """One of "connection", "budget", "thread", "nobody", and "others" for those that can't be told apart."""
    in_use: int
    """Bytes that it is using."""
    page_bytes: int
    """The part of `in_use` that is cached database pages."""
    peak: int
    """The most that `in_use` has been."""
    refusals: int
    """Its allocations that failed."""
    limit: int
    """Its own limit in bytes; 0 for none."""
    open: bool
    """False if it has ended, and only some of its memory is left."""
    pinned_bytes: int = 0
    """The part of `page_bytes` that can't be dropped: pages that are in use or changed, and in-memory databases."""
    statements: int | None = None
    """Its prepared statements. This and the next two are None unless it is a connection that could be asked."""
    statement_bytes: int | None = None
    """The bytes that those hold."""
    schema_bytes: int | None = None
    """The bytes that describe its tables, indexes, views and triggers."""


@dataclasses.dataclass(frozen=True)
class Statement:
    """Prepared statements that differ only in their literals."""

    sql: str
    """The start of their text, with ? for each literal."""
    copies: int
    """How many there are, on all connections."""
    bytes: int
    """The bytes that they hold together."""


@dataclasses.dataclass(frozen=True)
class Refusal:
    """An allocation that failed."""

    time: datetime
    """When, in UTC."""
    request: int
    """The bytes asked for."""
    cause: str
    """One of "hard_limit", "owners_limit", "system" and "simulated"."""
    limit: int
    """The limit that it met, in bytes; 0 for none."""
    database: str
    """Who asked, as in `Owner`."""
    kind: str
    """That owner's kind."""
    sql: str | None
    """The start of the running statement, if SQALLOC_TRACE_SQL asks for it."""


def owner_from(raw: RawOwner) -> Owner:
    kind = _KINDS.get(raw.kind, "others")
    figures = (raw.in_use, raw.page_bytes, raw.peak, raw.refusals, raw.limit, bool(raw.is_open), raw.pinned_bytes)
    parts = (known(raw.statements), known(raw.statement_bytes), known(raw.schema_bytes))
    return Owner(os.fsdecode(raw.name), kind, *figures, *parts)


def connections() -> list[Owner]:
    """List the owners of SQLite's memory, the heaviest first. Their use adds up to `Stats.in_use`.

    The list is empty until a connection limit, a budget, a report or a stats file asks for the count.
    `set_connection_limit(None)` starts it with no limit.
    """
    room = 64
    while True:
        rows = (RawOwner * room)()
        count = library().sqalloc_get_owners(rows, room, sizeof(RawOwner))
        if count <= room:
            return [owner_from(row) for row in rows[:count]]
        room = 2 * count


def heaviest_statements() -> list[Statement]:
    """List the few prepared statements that hold the most. The list is empty unless SQALLOC_TRACE_SQL is set."""
    rows = (_RawStatement * 16)()
    count = library().sqalloc_get_statements(rows, len(rows), sizeof(_RawStatement))
    return [Statement(row.sql.decode(errors="replace"), row.copies, row.bytes) for row in rows[:count]]


def last_refusal() -> Refusal | None:
    """Describe the last allocation that failed, on any thread."""
    raw = _RawRefusal()
    if not library().sqalloc_last_refusal(byref(raw), sizeof(raw)):
        return None
    return Refusal(
        time=datetime.fromtimestamp(raw.unix_millis / 1000, timezone.utc),
        request=raw.request,
        cause=_CAUSES.get(raw.cause, "system"),
        limit=raw.limit,
        database=os.fsdecode(raw.owner),
        kind=_KINDS.get(raw.owner_kind, "others"),
        sql=raw.sql.decode(errors="replace") or None,
    )
