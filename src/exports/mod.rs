//! The C ABI: argument conversion only.
//!
//! The `sqalloc_` functions are defined here. The `sqlite3_` names are not, or this crate would collide
//! with a Rust program's SQLite: the two crates under `packaging/` give them to the functions in
//! [`sqlite3`], through [`c_library!`](crate::c_library).

mod embedded;
#[cfg(feature = "interpose")]
pub mod loader;
mod sqalloc;
pub mod sqlite3;
pub mod testing;

/// Makes the calling crate a C library that stands in front of SQLite.
///
/// `$define!(name, register)` must define the symbol `name` as a jump to the function of that name in
/// [`sqlite3`], with the return address as one more argument, in `register`.
#[doc(hidden)]
#[macro_export]
macro_rules! c_library {
    ($define:ident) => {
        $define!(sqlite3_initialize, "rdi");
        $define!(sqlite3_shutdown, "rdi");
        $define!(sqlite3_memory_used, "rdi");
        $define!(sqlite3_malloc, "rsi");
        $define!(sqlite3_malloc64, "rsi");
        $define!(sqlite3_free, "rsi");
        $define!(sqlite3_msize, "rsi");
        $define!(sqlite3_memory_highwater, "rsi");
        $define!(sqlite3_soft_heap_limit, "rsi");
        $define!(sqlite3_soft_heap_limit64, "rsi");
        $define!(sqlite3_hard_heap_limit64, "rsi");
        $define!(sqlite3_realloc, "rdx");
        $define!(sqlite3_realloc64, "rdx");
        $define!(sqlite3_status, "r8");
        $define!(sqlite3_status64, "r8");
        $define!(sqlite3_config, "r8");

        #[used]
        #[unsafe(link_section = ".init_array.00101")]
        static AT_LOAD: extern "C" fn() = $crate::exports::loader::at_load;
    };
}
