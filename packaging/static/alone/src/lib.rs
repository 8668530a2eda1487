//! The `sqlite3_` symbols of `libsqalloc.a`, on platforms where they cannot be weak.

// This keeps the crate out of link-time optimization, and so in an object file of its own.
#![no_builtins]

allocator::c_library!(archive_member);
