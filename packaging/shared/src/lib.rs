//! `libsqalloc.so`. A cdylib exports only what rustc knows of, so its symbols are naked functions.

macro_rules! export {
    ($name:ident, $register:literal) => {
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                concat!("mov ", $register, ", [rsp]"),
                "jmp {body}",
                body = sym allocator::exports::sqlite3::$name,
            )
        }
    };
}

allocator::c_library!(export);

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
    resolver = sym allocator::exports::sqlite3::at_relocation,
);
