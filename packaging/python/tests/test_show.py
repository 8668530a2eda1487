"""The command's output, as Prometheus's parser and a terminal see it."""

from __future__ import annotations

import contextlib
import fcntl
import os
import pty
import re
import select
import signal
import struct
import subprocess
import sys
import termios
from pathlib import Path
from typing import Any

import pytest
from programs import CHECKOUT, INSTALLED, PATIENCE, python, run, shown
from prometheus_client.parser import text_string_to_metric_families

SAMPLE = CHECKOUT / "tests/data/format-1.stats"


def test_prometheus_reads_the_same_figures_and_names() -> None:
    name = 'a"b\\c\nd} 1 # é'
    Path(name).symlink_to("/usr/bin/sqlite3")
    command = ["sqalloc", "--stats-file", f"{name}.stats", f"./{name}", f"{name}.db"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as shell:
        assert shell.stdin
        assert shell.stdout
        shell.stdin.write(b"CREATE TABLE t AS SELECT randomblob(500000); SELECT 1;\n")
        assert shell.stdout.readline() == b"1\n"
        families = list(text_string_to_metric_families(run("sqalloc", "--show=prometheus", SAMPLE, ".")))
        [row] = shown(".")
    assert all(family.type in ("gauge", "counter") and family.documentation for family in families)
    assert (row["program"], row["connections"][0]["database"]) == (name, str(Path(f"{name}.db").resolve()))

    samples = [sample for family in families for sample in family.samples]

    def assert_exported(figures: dict[str, Any], prefix: str, labels: dict[str, str]) -> None:
        values = {sample.name.removesuffix("_total"): sample.value for sample in samples if sample.labels == labels}
        assert figures == {field: values.get(prefix + field, values.get(f"{prefix}{field}_bytes")) for field in figures}

    labels = {label: str(row.pop(label)) for label in ("program", "pid", "file")}
    for owner in row.pop("connections"):
        del owner["limit"], owner["open"]
        assert_exported(owner, "sqalloc_connection_", labels | {key: owner.pop(key) for key in ("kind", "database")})
    del row["backend"], row["last_refusal"], row["uncovered"], row["heaviest_statements"]
    assert_exported(row, "sqalloc_", labels)


def wait_for(terminal: int, text: str) -> str:
    """Reads until a screen has the text, and returns what it read."""
    seen = b""
    while text.encode() not in seen:
        assert seen.count(b"PROGRAM") < PATIENCE, seen
        assert select.select([terminal], [], [], PATIENCE)[0], seen
        seen += os.read(terminal, 4096)
    return seen.decode(errors="replace")


def test_watch_picks_up_a_new_process() -> None:
    terminal, screen = pty.openpty()
    with subprocess.Popen(["sqalloc", "--watch", "."], stdout=screen) as watch:
        try:
            wait_for(terminal, "PROGRAM")
            pid = python(INSTALLED, "import os; print(os.getpid())", under=["sqalloc", "--stats-file=%p"])
            wait_for(terminal, f"{pid.strip()}  ended")
        finally:
            watch.terminate()
    os.close(terminal)
    os.close(screen)


def test_watch_has_a_clock_totals_and_a_hint_and_keeps_the_names_in_80_columns() -> None:
    terminal, screen = pty.openpty()
    fcntl.ioctl(screen, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    Path("idle.py").write_text(INSTALLED + "print(flush=True)\ninput()")
    command = ["sqalloc", "--stats-file=.", sys.executable, "idle.py"]
    with contextlib.ExitStack() as stack:
        for _ in range(2):
            idle = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            stack.callback(idle.kill)
            assert idle.stdout
            assert idle.stdout.readline() == b"\n"
        stack.callback(stack.enter_context(subprocess.Popen(["sqalloc", "--watch", "."], stdout=screen)).terminate)
        seen = wait_for(terminal, ":memory:")
    os.close(terminal)
    os.close(screen)
    totals = r"\d\d:\d\d:\d\d  q quits  2 running: 2(\.\d)? MiB in use, [\d.]+ MiB held, 2 connections"
    assert re.search(totals, seen), seen
    assert "STATEMENTS" in seen
    assert "idle.py" in seen


@pytest.mark.parametrize("ending", ["q", signal.SIGINT, signal.SIGTERM])
def test_watch_ends_at_q_or_a_signal_and_leaves_the_terminal_as_it_was(ending: str | signal.Signals) -> None:
    terminal, screen = pty.openpty()
    mode = termios.tcgetattr(screen)
    # A shell starts a background job with SIGINT ignored.
    command = ["env", "--default-signal=INT", "sqalloc", "--watch", "."]
    with subprocess.Popen(command, stdin=screen, stdout=screen) as watch:
        try:
            wait_for(terminal, "PROGRAM")
            if isinstance(ending, str):
                os.write(terminal, ending.encode())
            else:
                watch.send_signal(ending)
            assert watch.wait(PATIENCE) == (0 if isinstance(ending, str) else -ending)
        finally:
            watch.kill()
    assert termios.tcgetattr(screen) == mode
    os.close(terminal)
    os.close(screen)
