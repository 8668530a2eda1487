"""Runs programs for the tests."""

from __future__ import annotations

import json
import subprocess
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[3]

# Seconds after which a hang fails its test.
PATIENCE = 60

# A program's start, which proves that the sqlite3 module allocates from sqalloc.
INSTALLED = """
import sqalloc
sqalloc.install()
import sqlite3
db = sqlite3.connect(":memory:", isolation_level=None)
db.execute("CREATE TABLE t AS SELECT randomblob(1000000) AS x")
assert sqalloc.stats().in_use > 1000000
"""

_RAISES = """
import contextlib
@contextlib.contextmanager
def raises(kind, *words):
    try:
        yield
    except kind as error:
        assert all(word in str(error) for word in words), error
    else:
        raise AssertionError(f"no {kind.__name__}")
"""


def run(*command: str | Path, quiet: bool = True) -> str:
    """The output of a command that must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not (quiet and done.stderr), done.stderr
    return done.stdout


def python(*parts: str, under: Sequence[str] = ()) -> str:
    """Runs the parts as one program, which may use `with raises(kind, *words)`."""
    Path("program.py").write_text("".join(textwrap.dedent(part) for part in (_RAISES, *parts)))
    return run(*under, sys.executable, "program.py")


def shown(path: str | Path) -> list[dict[str, Any]]:
    """The rows of `sqalloc --show=json`."""
    return [json.loads(line) for line in run("sqalloc", "--show=json", path).splitlines()]
