"""These tests run against an installed package. Each program gets a new process, and a folder of its own."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _as_a_new_user(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name in list(os.environ):
        if name.startswith(("SQALLOC_", "XDG_")) or name in ("LD_PRELOAD", "PYTHONPATH"):
            monkeypatch.delenv(name)
