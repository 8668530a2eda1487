//! The `sqalloc` command.

use crate::{Run, cargo, shared_library, succeed};
use std::sync::LazyLock;

static LAUNCHER: LazyLock<String> = LazyLock::new(|| {
    let beside_library = shared_library().with_file_name("sqalloc");
    succeed(cargo().args([
        "build",
        "--profile",
        crate::paths::profile(),
        "--package=sqalloc-cli",
        "--no-default-features",
    ]));
    beside_library.to_str().expect("a UTF-8 path").into()
});

/// Its path. It preloads [`shared_library`].
pub fn launcher() -> &'static str {
    &LAUNCHER
}

/// Prepares a run of it with these arguments.
pub fn launch(words: &[&str]) -> Run {
    Run::new(&[&[launcher()], words].concat())
}
