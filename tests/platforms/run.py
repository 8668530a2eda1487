"""Runs the tests on other platforms: all, or the ones named. `.ci/platforms` installs what it needs."""

import json
import os
import shlex
import struct
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import build
from cases import CASES
from targets import ONLY_CHECKED, OUT, TARGETS

WINE = {"WINEPREFIX": str(OUT / "wine"), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml,winedbg.exe="}


def in_parallel(function, items):
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, items))


def start(target, machine, program, words=(), env={}, preloads=False):
    launcher, page_size = target.machines[machine]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("SQALLOC_", "LD_"))}
    env = {**inherited, **WINE, "SQALLOC_STATS": "json", **env}
    if preloads:
        # Only the program itself is to load it, not an emulator or a wrapper.
        preload = f"LD_PRELOAD={target.folder / 'libsqalloc.so'}"
        launcher = [*launcher, "-E" if launcher[:1] == ["qemu-aarch64"] else "env", preload]
    words = [*launcher, str(program), *[word.replace("PAGE_SIZE", str(page_size)) for word in words]]
    with tempfile.TemporaryDirectory() as folder:
        outcome = subprocess.run(words, cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300)
        outcome.stats_file = b"".join(file.read_bytes() for file in Path(folder).glob("*.stats"))
        return outcome


def complaint(outcome, expected):
    """What is wrong with a run that should have succeeded with sqalloc active, if anything."""
    lines = outcome.stderr.splitlines()
    if outcome.returncode != 0 or len(lines) != 1 or not lines[0].startswith('{"active":true'):
        return f"status {outcome.returncode}\n{outcome.stderr[:2000]}"
    found = {name: json.loads(lines[0])[name] for name in expected}
    return None if found == expected else f"the report says {found}, not {expected}"


def try_case(target, machine, case, route):
    env = dict(case.env)
    # After an install call, SQLite's counters can be found only where its module can.
    if case.reads_sqlites_counters and route.startswith("installed") and "modules" in target.lacks:
        env["SQALLOC_ACCOUNTING"] = "sqlite"
    if case.keeps_a_stats_file:
        env["SQALLOC_STATS_FILE"] = "%p.stats"
    outcome = start(target, machine, build.program_path(target, case.source, route), case.words, env, route == "preloaded")
    if case.aborts_with:
        is_named = outcome.stderr.startswith("sqalloc: ") and case.aborts_with in outcome.stderr
        return None if outcome.returncode != 0 and is_named else f"it did not stop with the message\n{outcome.stderr}"
    if case.same_output_as_stock and outcome.returncode == 0:
        stock = start(target, machine, build.program_path(target, case.source, "stock"), case.words)
        if stock.returncode != 0 or not stock.stdout or stock.stdout != outcome.stdout:
            return f"stock printed\n{stock.stdout}{stock.stderr}and we printed\n{outcome.stdout}"
    if case.keeps_a_stats_file:
        if len(outcome.stats_file) < 256:
            return f"the stats file holds {outcome.stats_file}\n{outcome.stderr}"
        return complaint(outcome, dict(zip(["in_use", "peak"], struct.unpack_from("<QQ", outcome.stats_file, 152))))
    return complaint(outcome, case.report)


def plan(target):
    for number, case in enumerate(case for case in CASES if case.needs not in target.lacks):
        routes = [route for route in case.routes if route in target.routes]
        for turn, machine in enumerate(target.machines):
            takes_turns = case.is_slow and len(target.machines) > 1
            for route in [routes[(number + turn) % len(routes)]] if takes_turns else routes:
                yield machine, case, route


@contextmanager
def wine_server():
    """One server for all the runs, which would otherwise each start their own."""
    env = {**os.environ, **WINE}
    quietly = dict(env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    (OUT / "wine").mkdir(exist_ok=True)
    subprocess.run(["wineserver", "--persistent"], **quietly, check=True)
    try:
        subprocess.run(["wineboot", "--init"], **quietly, check=True)
        yield
    finally:
        subprocess.run(["wineserver", "--kill"], **quietly)


def try_target(target):
    """Returns a label and a complaint, or None, for each test."""
    target.folder.mkdir(parents=True, exist_ok=True)
    runs = list(plan(target))
    in_parallel(lambda step: step(target), [build.libraries, build.plain_sqlite, build.sqlite_without_mem1, build.helpers])
    programs = {(case.source, route) for _, case, route in runs}
    programs |= {(case.source, "stock") for _, case, _ in runs if case.same_output_as_stock}
    steps = [lambda: build.consumer(target), *[lambda each=each: build.program(target, *each) for each in programs]]
    consumer, *_ = in_parallel(lambda step: step(), steps)
    with wine_server() if target.is_windows else nullcontext():
        labels = [f"{machine}, {route}: {case.source} {' '.join(case.words)} {case.env or ''}" for machine, case, route in runs]
        results = list(zip(labels, in_parallel(lambda run: try_case(target, *run), runs)))
        return results + [(f"{machine}: the crate", complaint(start(target, machine, consumer), {})) for machine in target.machines]


def build_only():
    for target in TARGETS:
        target.folder.mkdir(parents=True, exist_ok=True)
        for step in [build.libraries, build.plain_sqlite, build.sqlite_without_mem1, build.consumer]:
            step(target)
    build.check(*ONLY_CHECKED)


def main(wanted):
    if wanted == ["--build-only"]:
        return build_only()
    known = [target.name for target in TARGETS] + ONLY_CHECKED
    if set(wanted) - set(known):
        sys.exit(f"usage: .ci/platforms [{' | '.join(known)}]...")
    passed = failed = 0
    for target in [target for target in TARGETS if target.name in (wanted or known)]:
        began = time.monotonic()
        results = try_target(target)
        failures = [(label, why) for label, why in results if why]
        for label, why in failures:
            print(f"FAILED on {target.name}, {label}\n{why}")
        print(f"{target.name}: {len(results)} runs, {len(failures)} failures, {time.monotonic() - began:.0f} s", flush=True)
        passed, failed = passed + len(results) - len(failures), failed + len(failures)
    if only_checked := [triple for triple in ONLY_CHECKED if triple in (wanted or known)]:
        build.check(*only_checked)
    print(f"platforms: {passed} passed, {failed} failed")
    sys.exit(failed > 0)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except subprocess.CalledProcessError as error:
        sys.exit(f"failed: {shlex.join(error.cmd)}")
