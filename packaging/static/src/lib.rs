//! `libsqalloc.a`. Its `sqlite3_` symbols give way to a SQLite linked into the same program.

use alone as _;

allocator::c_library!(archive);
