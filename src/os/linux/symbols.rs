//! Symbols and sections that stable Rust has no words for.

/// A weak reference: a function or variable that may not be linked at all. `$type` is a pointer that is never null.
macro_rules! weak {
    // A name that the C libraries define, where a weak reference would weaken the definition.
    (exported $name:literal as $type:ty) => {{
        #[allow(clashing_extern_declarations, reason = "only its address is taken")]
        unsafe extern "C" {
            #[link_name = $name]
            fn function();
        }
        // SAFETY: the function has the type given.
        Some(unsafe { core::mem::transmute::<*const (), $type>(function as *const ()) })
    }};
    ($name:literal as $type:ty) => {{
        let address: *const ();
        // SAFETY: loads the symbol's GOT entry, which is null or a pointer of the type given.
        unsafe {
            core::arch::asm!(
                concat!(".weak ", $name),
                $crate::load_address!($name),
                out(reg) address,
                options(nostack, preserves_flags, nomem, pure),
            );
            core::mem::transmute::<*const (), Option<$type>>(address)
        }
    }};
}

pub(crate) use weak;

/// Runs one function ahead of the program's own constructors, and one after its `atexit` handlers and
/// destructors. Both are inlined into the section `sqalloc_always`, so that a program without SQLite holds
/// little of our code resident.
macro_rules! at_load_and_exit {
    ($load:path, $exit:path) => {
        $crate::in_section!(".init_array.00100", $load);
        $crate::in_section!(".fini_array.00100", $exit);
    };
}

pub(crate) use at_load_and_exit;

/// Lists a function in one of the loader's tables.
#[doc(hidden)]
#[macro_export]
macro_rules! in_section {
    ($section:literal, $function:path) => {
        const _: () = {
            #[unsafe(link_section = "sqalloc_always")]
            extern "C" fn call() {
                $function();
            }
            #[used]
            #[unsafe(link_section = $section)]
            static ENTRY: extern "C" fn() = call;
        };
    };
}

/// Defines the symbols of the C libraries. Each jumps to its body, with its return address as one more argument.
///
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

/// A preloaded library's constructor runs after all other libraries'. The resolver of an indirect function
/// runs before any constructor, and before libc is initialized.
#[cfg(target_env = "gnu")]
#[doc(hidden)]
#[macro_export]
macro_rules! at_relocation {
    ($function:path) => {
        #[unsafe(link_section = "sqalloc_always")]
        extern "C" fn resolver() -> usize {
            $function();
            0
        }
        core::arch::global_asm!(
            ".pushsection sqalloc_always,\"ax\",@progbits",
            ".balign 4",
            ".type sqalloc_early,@gnu_indirect_function",
            "sqalloc_early:",
            $crate::jump!(),
            ".popsection",
            ".pushsection .data.rel.ro.sqalloc_early,\"awR\",@progbits",
            ".balign 8",
            ".quad sqalloc_early",
            ".popsection",
            body = sym resolver,
        );
    };
}

/// musl has no indirect functions, so the earliest moment is that of our first constructor.
#[cfg(target_env = "musl")]
#[doc(hidden)]
#[macro_export]
macro_rules! at_relocation {
    ($function:path) => {
        $crate::in_section!(".init_array.00099", $function);
    };
}
