//! Linux on x86-64 and aarch64, with glibc or musl.

pub mod allowance;
pub mod barrier;
pub mod clock;
mod descriptor;
mod elf;
#[allow(dead_code, reason = "the launcher and the C libraries each use a part")]
mod elf_file;
pub mod environment;
mod errno;
pub mod figures_file;
mod file_status;
#[cfg_attr(not(feature = "interpose"), allow(dead_code))]
mod imports;
mod link_map;
pub mod loader;
#[cfg(feature = "interpose")]
pub mod lookups;
pub mod memory;
mod module_file;
pub mod process;
#[cfg(feature = "interpose")]
mod rebind;
mod script;
pub mod sections;
mod stack;
pub mod stderr;
mod symbols;
pub mod thread;
#[cfg(tls_in_assembly)]
pub mod tls;
mod weak;

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
mod arch;

#[cfg_attr(target_env = "gnu", path = "glibc.rs")]
#[cfg_attr(target_env = "musl", path = "musl.rs")]
mod library;

#[cfg(not(tls_in_assembly))]
pub(super) use super::thread_local as tls;
