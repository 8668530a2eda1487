//! The symbols of the C libraries. Nothing is interposed, so their bodies get 0 for the caller's address.

/// Those of an `archive` are weak, and give way to another definition in the program.
#[doc(hidden)]
#[macro_export]
macro_rules! define_symbols {
    (shared, $bodies:ident: $(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        $(#[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the caller's call, passed on.
            unsafe { $bodies::$name($($argument,)* 0) }
        })+
    };
    (archive, $bodies:ident: $(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        $(#[allow(unused_unsafe)]
        unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the caller's call, passed on.
            unsafe { $bodies::$name($($argument,)* 0) }
        }
        core::arch::global_asm!(
            ".text",
            concat!(".weak ", stringify!($name)),
            concat!(stringify!($name), ": jmp {body}"),
            body = sym $name,
        );)+
    };
}

/// None: nothing is interposed.
#[doc(hidden)]
#[macro_export]
macro_rules! define_loader_hooks {
    ($($ignored:tt)*) => {};
}
