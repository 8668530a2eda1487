"""The platforms, and how to build and start a program for each."""

from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HERE = ROOT / "tests/platforms"
OUT = ROOT / "target/platforms"

WITH_SQL = ("replaced", "installed_static", "installed_shared", "preloaded")
ALONE = ("alone_shared", "alone_static")


@dataclass
class Target:
    name: str
    triple: str
    cc: list
    routes: tuple
    # Each way to start a program, by name: the words before it, and the page size that it then has.
    machines: dict
    # Debian's compiler, which has the source of std, builds for the targets that rustup's has no std for.
    builds_std: bool = True
    # Links with cargo-zigbuild, for this version of the C library.
    zig_suffix: str | None = None
    rustflags: str = ""
    # What the static library needs.
    libraries: list = field(default_factory=lambda: ["-lm", "-ldl"])
    # What `Case.needs` may name that it does not have.
    lacks: tuple = ()

    @property
    def is_windows(self):
        return "windows" in self.triple

    @property
    def folder(self):
        return OUT / self.name


def qemu(page_size):
    return ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", "-p", str(page_size)], page_size


NATIVE = {"native": ([], 4096)}
OLD_KERNEL = OUT / "old_kernel"

TARGETS = [
    Target(
        "aarch64",
        "aarch64-unknown-linux-gnu",
        ["aarch64-linux-gnu-gcc"],
        WITH_SQL + ALONE,
        {"4k": qemu(4096), "16k": qemu(16384), "64k": qemu(65536)},
        lacks=("no emulator",),
    ),
    Target(
        "musl",
        "x86_64-unknown-linux-musl",
        ["musl-gcc"],
        WITH_SQL + ALONE,
        NATIVE,
        zig_suffix="",
        rustflags="-Ctarget-feature=-crt-static -Clink-self-contained=no",
        libraries=[HERE / "musl_unwinder.c", "-Wl,--eh-frame-hdr", "-lm", "-ldl"],
    ),
    Target(
        "glibc-2.17",
        "x86_64-unknown-linux-gnu",
        ["cc"],
        WITH_SQL + ALONE,
        {"fallbacks": ([str(OLD_KERNEL)], 4096)},
        builds_std=False,
        zig_suffix=".2.17",
    ),
    Target(
        "windows",
        "x86_64-pc-windows-gnu",
        ["x86_64-w64-mingw32-gcc"],
        ("replaced", "installed_static", "installed_shared", "installed_dll") + ALONE,
        {"wine": (["wine"], 4096)},
        libraries=["-lntdll", "-luserenv", "-lws2_32", "-ldbghelp", "-static"],
        lacks=("posix", "no emulator"),
    ),
    Target(
        "portable",
        "x86_64-unknown-linux-gnu",
        ["cc"],
        ("replaced", "installed_static", "installed_shared"),
        NATIVE,
        builds_std=False,
        rustflags="--cfg sqalloc_portable",
        lacks=("modules",),
    ),
    Target(
        "i686",
        "i686-unknown-linux-gnu",
        ["i686-linux-gnu-gcc"],
        ("replaced", "installed_static"),
        {"native": (["/usr/i686-linux-gnu/lib/ld-linux.so.2", "--library-path", "/usr/i686-linux-gnu/lib"], 4096)},
        lacks=("modules", "64 bits"),
    ),
]

ONLY_CHECKED = ["aarch64-apple-darwin", "x86_64-pc-windows-msvc", "powerpc-unknown-linux-gnu", "wasm32-wasip1"]
