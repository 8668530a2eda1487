//! The symbols of the C libraries. Each jumps to its body, with its return address as one more argument.

/// A `shared` library exports only what rustc knows of, so its symbols are naked functions. Those of an
/// `archive` are weak, and give way to another definition in the program, whatever the order of the two.
#[doc(hidden)]
#[macro_export]
macro_rules! define_symbols {
    (shared, $bodies:ident: $(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        $(#[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!($crate::pass_caller!($($argument)*), $crate::jump!(), body = sym $bodies::$name)
        })+
    };
    (archive, $bodies:ident: $(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        $(core::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\",@progbits"),
            ".balign 4",
            concat!(".weak ", stringify!($name)),
            concat!(".type ", stringify!($name), ",@function"),
            concat!(stringify!($name), ":"),
            $crate::pass_caller!($($argument)*),
            $crate::jump!(),
            concat!(".size ", stringify!($name), ", . - ", stringify!($name)),
            ".popsection",
            body = sym $bodies::$name,
        );)+
    };
    (archive_member, $($ignored:tt)*) => {};
}

/// Has the loader, and the modules that it starts, call the functions in `$hooks`.
#[doc(hidden)]
#[macro_export]
macro_rules! define_loader_hooks {
    (archive_member, $hooks:ident) => {};
    (shared, $hooks:ident) => {
        $crate::at_relocation!($hooks::at_relocation);
        $crate::define_loader_hooks!(@both shared, $hooks);
    };
    ($(@both)? $kind:ident, $hooks:ident) => {
        $crate::in_section!(".init_array.00101", $hooks::at_load);
        $crate::define_symbols!($kind, $hooks: fn __gmon_start__(); fn __asan_default_options(););
    };
}
