//! `libsqalloc.a`. Its `sqlite3_` symbols are weak, so they give way to a SQLite linked into the same
//! program, whatever the order of the two.

macro_rules! export_weak {
    ($name:ident, $register:literal) => {
        core::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\",@progbits"),
            concat!(".weak ", stringify!($name)),
            concat!(".type ", stringify!($name), ",@function"),
            concat!(stringify!($name), ": mov ", $register, ", [rsp]"),
            "jmp {body}",
            concat!(".size ", stringify!($name), ", . - ", stringify!($name)),
            ".popsection",
            body = sym allocator::exports::sqlite3::$name,
        );
    };
}

allocator::c_library!(export_weak);
