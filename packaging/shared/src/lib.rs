//! `libsqalloc.so`, or `sqalloc.dll`.

allocator::c_library!(shared);
