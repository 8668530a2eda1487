"""Threads, process pools, SQLAlchemy, and Django under gunicorn."""

from __future__ import annotations

import http.client
import json
import os
import select
import shutil
import signal
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from programs import INSTALLED, PATIENCE, python, shown

WORK = """
import os
def work(seed):
    own = sqlite3.connect(":memory:")
    own.execute("CREATE TABLE t(n, text)")
    own.executemany("INSERT INTO t VALUES (?, ?)", ((n, str(n) * 100) for n in range(seed, seed + 5000)))
    assert own.execute("SELECT sum(n) FROM t").fetchone() == (sum(range(seed, seed + 5000)),)
    assert sqalloc.stats().in_use > 2000000
    own.close()
    return os.getpid()
"""


def test_threads_while_another_drops_pages_and_trims() -> None:
    threads = """
        from concurrent.futures import ThreadPoolExecutor
        before = sqalloc.stats().in_use
        with ThreadPoolExecutor(4) as pool:
            for job in [pool.submit(work, seed) for seed in range(16)]:
                sqalloc.release_pages()
                sqalloc.trim()
                job.result()
        assert abs(sqalloc.stats().in_use - before) < 100000
    """
    python(INSTALLED, WORK, threads)


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_each_worker_of_a_pool_has_its_own_figures(method: str, monkeypatch: pytest.MonkeyPatch) -> None:
    pool = f"""
        import multiprocessing
        if __name__ == "__main__":
            with multiprocessing.get_context("{method}").Pool(2) as pool:
                print(*set(pool.map(work, range(8))))
    """
    monkeypatch.setenv("SQALLOC_STATS_FILE", "%p.stats")
    workers = python(INSTALLED, WORK, pool).split()
    assert workers
    for pid in workers:
        [row] = shown(f"{pid}.stats")
        assert (row["pid"], row["running"]) == (int(pid), False)
        assert row["peak"] > 2_000_000


def test_sqlalchemy() -> None:
    python("""
        import sqalloc
        sqalloc.install()
        from sqlalchemy import create_engine, func, select
        from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

        class Base(DeclarativeBase):
            pass

        class Note(Base):
            __tablename__ = "note"
            id: Mapped[int] = mapped_column(primary_key=True)
            text: Mapped[str]

        engine = create_engine("sqlite:///notes.db")
        Base.metadata.create_all(engine)
        with Session(engine) as session:
            session.add_all(Note(text="x" * 1000) for _ in range(1500))
            session.commit()
            assert sqalloc.stats().in_use > 1000000
            sqalloc.set_hard_limit("8M")
            with raises(MemoryError):
                session.scalar(select(func.randomblob(9000000)))
            session.rollback()
            assert session.scalar(select(func.sum(func.length(Note.text)))) == 1500000
        engine.dispose()
        assert sqalloc.stats().in_use < 100000
    """)


@pytest.fixture(params=[[], ["--preload"]], ids=["loaded by each worker", "loaded before the fork"])
def site(request: pytest.FixtureRequest) -> Iterator[int]:
    """The port of a running django_site.py, with two workers."""
    shutil.copy(Path(__file__).with_name("django_site.py"), ".")
    Path("stats").mkdir()
    environment = {**os.environ, "SQALLOC_STATS_FILE": "stats/%p", "SQALLOC_HARD_LIMIT": "32M"}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = ["gunicorn", "--workers=2", f"--bind=fd://{listener.fileno()}", *request.param, "django_site"]
        with subprocess.Popen(command, env=environment, pass_fds=[listener.fileno()]) as server:
            yield listener.getsockname()[1]
            server.terminate()


def get(port: int, path: str) -> tuple[int, dict[str, Any]]:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    connection.request("GET", path)
    response = connection.getresponse()
    body = response.read()
    connection.close()
    return response.status, json.loads(body) if response.status == 200 else {}


def test_django_under_gunicorn(site: int) -> None:
    for count in range(1, 11):
        status, answer = get(site, "/add/100000")
        assert (status, answer["notes"]) == (200, count)
        assert answer["in_use"] > 100_000
    assert get(site, "/add/40000000")[0] == 500
    assert sum(row["refusals"] for row in shown("stats")) == 1

    # While one worker is stopped, the other must answer.
    first = get(site, "/add/100000")[1]["pid"]
    os.kill(first, signal.SIGSTOP)
    try:
        second = get(site, "/add/100000")[1]["pid"]
        assert [shown(f"stats/{pid}")[0]["running"] for pid in (first, second)] == [True, True]
    finally:
        watched = os.pidfd_open(first)
        os.kill(first, signal.SIGKILL)
    assert select.select([watched], [], [], PATIENCE)[0]
    os.close(watched)
    [killed] = shown(f"stats/{first}")
    assert (killed["running"], killed["hard_limit"]) == (False, 32 << 20)
    assert killed["peak"] > 100_000
