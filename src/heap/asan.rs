//! Poisons the heap's free memory for AddressSanitizer in the fuzzer's build. In any other, this compiles to nothing.
//!
//! Poisoned are free units, all of a span but its header and the usable bytes of its live blocks, and what follows a
//! large block in its last unit. So even a live block's prefix is a redzone for the block before it.

use core::ptr::NonNull;

/// The bytes that share one state in the sanitizer's shadow memory.
const WORD: usize = 8;

unsafe extern "C" {
    safe fn __asan_poison_memory_region(start: *const u8, len: usize);
    safe fn __asan_unpoison_memory_region(start: *const u8, len: usize);
    safe fn __asan_address_is_poisoned(address: *const u8) -> i32;
}

#[inline(always)]
pub fn poison(start: NonNull<u8>, len: usize) {
    if cfg!(asan) {
        __asan_poison_memory_region(start.as_ptr(), len);
    }
}

/// For memory that is about to be handed out or unmapped.
#[inline(always)]
pub fn unpoison(start: NonNull<u8>, len: usize) {
    if cfg!(asan) {
        __asan_unpoison_memory_region(start.as_ptr(), len);
    }
}

/// For the heap's own access to a prefix, a link or a length, which may be poisoned. No other thread may be accessing
/// the same word, or the sanitizer may report that one.
#[inline(always)]
pub fn exempt<T, R>(field: NonNull<T>, access: impl FnOnce(NonNull<T>) -> R) -> R {
    let word = field.as_ptr().cast::<u8>().map_addr(|address| address / WORD * WORD);
    if cfg!(asan) && __asan_address_is_poisoned(word) != 0 {
        __asan_unpoison_memory_region(word, WORD);
        let result = access(field);
        __asan_poison_memory_region(word, WORD);
        return result;
    }
    access(field)
}
