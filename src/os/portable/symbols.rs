//! The symbols of the C libraries, beyond the `sqalloc_` functions.

/// None: stable Rust can define neither a weak nor a variadic function without assembly.
#[doc(hidden)]
#[macro_export]
macro_rules! define_symbols {
    ($($ignored:tt)*) => {};
}

/// None: nothing is interposed.
#[doc(hidden)]
#[macro_export]
macro_rules! define_loader_hooks {
    ($($ignored:tt)*) => {};
}
