//! `libsqalloc.a`. Its `sqlite3_` symbols are weak, so they give way to a SQLite linked into the same
//! program, whatever the order of the two.

macro_rules! export_weak {
    ($name:ident, $register:literal) => {
        export_weak!(sqlite3::$name, $register);
    };
    ($module:ident::$name:ident, $register:literal) => {
        core::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\",@progbits"),
            concat!(".weak ", stringify!($name)),
            concat!(".type ", stringify!($name), ",@function"),
            concat!(stringify!($name), ": mov ", $register, ", [rsp]"),
            "jmp {body}",
            concat!(".size ", stringify!($name), ", . - ", stringify!($name)),
            ".popsection",
            body = sym allocator::exports::$module::$name,
        );
    };
}

allocator::c_library!(export_weak);
export_weak!(loader::__gmon_start__, "rdi");
export_weak!(loader::__asan_default_options, "rdi");
