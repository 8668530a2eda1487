//! The symbols of the C libraries. Nothing is interposed, so their bodies get 0 for the caller's address.

/// The library refers weakly to some of these names, so the object that holds its code must not define them.
/// A `shared` library exports them as aliases. An `archive` leaves them to an `archive_member`, which the
/// linker takes only if nothing before it defines them. A weak definition would not do for GNU ld.
#[doc(hidden)]
#[macro_export]
macro_rules! define_symbols {
    (shared, $bodies:ident: $(fn $name:ident($($argument:tt)*) $(-> $result:ty)?;)+) => {
        $crate::define_symbols!(archive, $bodies: $(fn $name($($argument)*) $(-> $result)?;)+);
        core::arch::global_asm!(
            ".section .drectve,\"yn\"",
            $(concat!(".ascii \" -export:", stringify!($name), "=sqalloc_alone_", stringify!($name), "\""),)+
            ".text",
        );
    };
    (archive, $bodies:ident: $(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        $(#[allow(unused_unsafe)]
        unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the caller's call, passed on.
            unsafe { $bodies::$name($($argument,)* 0) }
        }
        core::arch::global_asm!(
            ".text",
            concat!(".globl sqalloc_alone_", stringify!($name)),
            concat!("sqalloc_alone_", stringify!($name), ": jmp {body}"),
            body = sym $name,
        );)+
    };
    (archive_member, $bodies:ident: $(fn $name:ident($($argument:tt)*) $(-> $result:ty)?;)+) => {
        $(core::arch::global_asm!(
            ".text",
            concat!(".globl ", stringify!($name)),
            concat!(stringify!($name), ": jmp sqalloc_alone_", stringify!($name)),
        );)+
    };
}

/// None: nothing is interposed.
#[doc(hidden)]
#[macro_export]
macro_rules! define_loader_hooks {
    ($($ignored:tt)*) => {};
}
