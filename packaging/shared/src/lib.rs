//! `libsqalloc.so`. A cdylib exports only what rustc knows of, so its symbols are naked functions.

macro_rules! export {
    ($name:ident, $register:literal) => {
        export!(sqlite3::$name, $register);
    };
    ($module:ident::$name:ident, $register:literal) => {
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                concat!("mov ", $register, ", [rsp]"),
                "jmp {body}",
                body = sym allocator::exports::$module::$name,
            )
        }
    };
}

allocator::c_library!(export);
export!(loader::__gmon_start__, "rdi");
export!(loader::__asan_default_options, "rdi");

// A preloaded library's constructor runs after all other libraries', too late to be first with its fork
// handlers. The resolver of an indirect function runs before any constructor.
core::arch::global_asm!(
    ".pushsection sqalloc_always,\"ax\",@progbits",
    ".type sqalloc_early,@gnu_indirect_function",
    "sqalloc_early: jmp {resolver}",
    ".popsection",
    ".pushsection .data.rel.ro.sqalloc_early,\"awR\",@progbits",
    ".balign 8",
    ".quad sqalloc_early",
    ".popsection",
    resolver = sym allocator::exports::loader::at_relocation,
);
