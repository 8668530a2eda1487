//! Which process this is.

use std::path::PathBuf;
use std::sync::LazyLock;

/// 0 where there are no processes, and std would panic.
pub fn id() -> u32 {
    if cfg!(any(unix, windows)) { std::process::id() } else { 0 }
}

/// The name of the program's file.
pub fn name() -> &'static [u8] {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_exe().unwrap_or_default());
    PATH.file_name().map_or(b"the program", |name| name.as_encoded_bytes())
}
