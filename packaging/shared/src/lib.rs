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
