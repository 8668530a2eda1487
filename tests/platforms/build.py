"""Builds the libraries, SQLite and the test programs for a target."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

from targets import HERE, OLD_KERNEL, OUT, ROOT

STRICT = ["-Wall", "-Wextra", "-Werror"]
# Functions that glibc 2.17 lacks, and that the library uses where it finds them.
NEWER_THAN_2_17 = [b"__libc_single_threaded", b"__cxa_thread_atexit_impl"]


def output_of(*words, env=None):
    words = [str(word) for word in words]
    return subprocess.run(words, cwd=ROOT, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout


@cache
def amalgamation():
    packages = json.loads(output_of("cargo", "metadata", "--locked", "--format-version=1"))["packages"]
    return next(Path(each["manifest_path"]).with_name("sqlite3") for each in packages if each["name"] == "libsqlite3-sys")


def cargo(command, triple, *options, builds_std=True, folder="cross", **variables):
    env = {**os.environ, **variables}
    words = ["cargo", command]
    if builds_std:
        env.update(RUSTC="/usr/bin/rustc", RUSTC_BOOTSTRAP="1", CARGO="/usr/bin/cargo")
        words = ["/usr/bin/cargo", command, "-Zbuild-std=std,panic_abort"]
    if command == "zigbuild":
        words[0] = "cargo-zigbuild"
    output_of(*words, "--locked", "--release", "--target", triple, "--target-dir", OUT / folder, *options, env=env)


def cargo_build(target, *options, **variables):
    """Returns the folder with the results."""
    folder = "cross" if target.builds_std else f"{target.name}/cargo"
    command, triple = ("build", target.triple) if target.zig_suffix is None else ("zigbuild", target.triple + target.zig_suffix)
    if command == "build" and target.builds_std:
        variables[f"CARGO_TARGET_{triple.upper().replace('-', '_')}_LINKER"] = target.cc[0]
    cargo(command, triple, *options, builds_std=target.builds_std, folder=folder, RUSTFLAGS=target.rustflags, **variables)
    return OUT / folder / target.triple / "release"


def check(triple, *others):
    """In one run, since each target's std keeps only one core busy."""
    cargo("check", triple, *[f"--target={other}" for other in others], "--package=sqalloc", "--package=sqalloc-shared", "--package=sqalloc-static")


def libraries(target):
    built = cargo_build(target)
    for name in ["libsqalloc.a", *(["sqalloc.dll", "libsqalloc.dll.a"] if target.is_windows else ["libsqalloc.so"])]:
        shutil.copy(built / name, target.folder)
    if target.zig_suffix == ".2.17":
        hold_to_glibc_2_17(target.folder / "libsqalloc.so")


def hold_to_glibc_2_17(library):
    """Checks the versions that it needs, then misspells the newer names so that it has to do without them."""
    versions = [tuple(map(int, found.split("."))) for found in re.findall(r"GLIBC_([\d.]+)", output_of("readelf", "-V", library))]
    assert max(versions) <= (2, 17), f"the library needs glibc {max(versions)}"
    unversioned = re.findall(r" U (\w+)$", output_of("nm", "-D", library), re.MULTILINE)
    assert not unversioned, f"glibc 2.17 lacks {unversioned}"
    content = library.read_bytes()
    for name in NEWER_THAN_2_17:
        assert name in content, name
        content = content.replace(name, name.upper())
    library.write_bytes(content)


def compile_sqlite(target, source, name):
    """It is compiled again only if it, or the project's part of it, has changed."""
    result = target.folder / name
    inputs = [source, ROOT / "include/sqalloc.h", amalgamation() / "sqlite3.c"]
    if not result.exists() or result.stat().st_mtime < max(each.stat().st_mtime for each in inputs):
        own = [*STRICT, "-I", ROOT / "include", "-isystem", amalgamation()] if source.is_relative_to(ROOT) else []
        output_of(*target.cc, "-O0", "-c", "-fPIC", "-DSQLITE_ENABLE_MEMSYS5", *own, source, "-o", result)


def plain_sqlite(target):
    compile_sqlite(target, amalgamation() / "sqlite3.c", "sqlite3.o")
    plain = target.folder / "sqlite3.o"
    output_of("ar", "rcs", target.folder / "libsqlite3.a", plain)
    options = [f"-Wl,--out-implib,{shared_sqlite(target)}"] if target.is_windows else ["-pthread", "-lm", "-ldl", "-Wl,-soname,libsqlite3.so.0"]
    output_of(*target.cc, "-shared", plain, *options, "-o", target.folder / ("sqlite3.dll" if target.is_windows else "libsqlite3.so.0"))


def sqlite_without_mem1(target):
    compile_sqlite(target, ROOT / "include/sqalloc_sqlite3.c", "sqalloc_sqlite3.o")


def shared_sqlite(target):
    """What a program links."""
    return target.folder / ("sqlite3-imports.a" if target.is_windows else "libsqlite3.so.0")


def helpers(target):
    if target.is_windows:
        output_of(*target.cc, *STRICT, "-shared", HERE / "windows/bcryptprimitives.c", "-o", target.folder / "bcryptprimitives.dll")
    if target.zig_suffix == ".2.17":
        output_of("cc", *STRICT, "-DALONE", "-I", ROOT / "tests/c", "-I", ROOT / "include", HERE / "old_kernel.c", "-o", OLD_KERNEL)


def consumer(target):
    if target.zig_suffix == ".2.17":
        # Its SQLite was compiled for this machine's glibc.
        target = replace(target, zig_suffix=None)
    # The libraries show that the optimized code runs. A setting for these two packages alone keeps the build of std.
    unoptimized = [f"--config=profile.release.package.{name}.opt-level=0" for name in ["sqalloc", "sqalloc-consumer"]]
    built = cargo_build(target, "--package=sqalloc-consumer", *unoptimized, SQLITE3_LIB_DIR=str(target.folder), SQLITE3_STATIC="1")
    return Path(shutil.copy(built / ("consumer.exe" if target.is_windows else "consumer"), target.folder))


def program_path(target, source, route):
    return target.folder / f"{Path(source).stem}-{route}{'.exe' if target.is_windows else ''}"


def program(target, source, route):
    folder = target.folder
    static, shared = folder / "libsqalloc.a", folder / ("libsqalloc.dll.a" if target.is_windows else "libsqalloc.so")
    # Where no module can be seen, SQLite's counters can't be found.
    unbound = ["-DCOUNTERS_OUT_OF_REACH"] if "modules" in target.lacks else []
    words = {
        "stock": ["-DSTOCK", folder / "sqlite3.o"],
        "alone_shared": ["-DALONE", shared],
        "alone_static": ["-DALONE", static],
        "replaced": [folder / "sqalloc_sqlite3.o", static],
        "installed_static": ["-DINSTALLED", *unbound, folder / "sqlite3.o", static],
        "installed_shared": ["-DINSTALLED", *unbound, shared_sqlite(target), static],
        "installed_dll": ["-DINSTALLED", *unbound, shared_sqlite(target), shared],
        "preloaded": ["-DPRELOADED", shared_sqlite(target)],
    }[route]
    own = ["-I", HERE / "windows", "-include", "posix.h"] if target.is_windows else ["-rdynamic", f"-Wl,-rpath,{folder}"]
    includes = ["-I", ROOT / "tests/c", "-I", ROOT / "include", "-isystem", amalgamation(), "-D_FILE_OFFSET_BITS=64"]
    result = program_path(target, source, route)
    output_of(*target.cc, *STRICT, "-pthread", *includes, *own, ROOT / source, *words, *target.libraries, "-o", result)
