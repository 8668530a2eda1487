//! The thread's storage with the GNU tools, in the image's own thread-local section. There `thread_local!`
//! allocates on first use, aborts if that fails, and clears the last error.

use crate::os::tls::Storage;
use core::arch::asm;
use core::mem::MaybeUninit;

/// Windows copies the section for each thread. Only the copies are used.
#[unsafe(link_section = ".tls$")]
static mut TEMPLATE: MaybeUninit<Storage> = MaybeUninit::zeroed();

#[inline(always)]
pub(in crate::os) fn address() -> *const Storage {
    let first: *const Storage;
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
    first
}
