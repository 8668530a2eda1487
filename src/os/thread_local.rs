//! The thread's words as Rust's `thread_local!` keeps them. In a program, the linker makes that as direct
//! as any assembly.

use core::cell::Cell;
use core::ffi::c_void;

thread_local! {
    static WORDS: [Cell<*mut c_void>; super::THREAD_WORDS] = const { [const { Cell::new(core::ptr::null_mut()) }; _] };
}

#[inline(always)]
pub fn get<const INDEX: usize>() -> *mut c_void {
    WORDS.with(|words| words[INDEX].get())
}

#[inline(always)]
pub fn set<const INDEX: usize>(value: *mut c_void) {
    WORDS.with(|words| words[INDEX].set(value));
}
