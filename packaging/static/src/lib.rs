//! `libsqalloc.a`. Its `sqlite3_` symbols give way to a SQLite linked into the same program.

allocator::c_library!(archive);
