//! The thread's words with the GNU tools, in the image's own thread-local section. There `thread_local!`
//! allocates on first use, aborts if that fails, and clears the last error.

use core::arch::asm;
use core::ffi::c_void;

/// Windows copies the section for each thread. Only the copies are used.
#[unsafe(link_section = ".tls$")]
static mut TEMPLATE: [usize; crate::os::THREAD_WORDS] = [0; _];

#[inline(always)]
fn word<const INDEX: usize>() -> *mut *mut c_void {
    let first: *mut *mut c_void;
    // SAFETY: reads this module's entry in the thread's table of copies, which is the same all its life.
    unsafe {
        asm!(
            "movl _tls_index(%rip), {index:e}",
            "movq %gs:0x58, {first}",
            "movq ({first},{index},8), {first}",
            "leaq {template}@SECREL32({first}), {first}",
            index = out(reg) _,
            first = out(reg) first,
            template = sym TEMPLATE,
            options(att_syntax, nostack, preserves_flags, readonly, pure),
        );
    }
    first.wrapping_add(INDEX)
}

#[inline(always)]
pub fn get<const INDEX: usize>() -> *mut c_void {
    // SAFETY: `Word` checks the index, so this is inside the thread's copy.
    unsafe { word::<INDEX>().read() }
}

#[inline(always)]
pub fn set<const INDEX: usize>(value: *mut c_void) {
    // SAFETY: as in `get`.
    unsafe { word::<INDEX>().write(value) }
}
