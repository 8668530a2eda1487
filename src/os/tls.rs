//! Each thread's own storage. It starts as zeros and has no destructor, so it works until the thread is gone.
//!
//! Usually `thread_local!` keeps it, which in a program the linker makes as direct as any assembly. `build.rs` sets
//! `tls_in_assembly` for the two cases where that won't do:
//!
//! - In the C libraries for glibc it would call `__tls_get_addr`, and stable Rust does not offer the initial-exec
//!   model. glibc can load a module that uses it late only if all its thread-local data is small; musl cannot at all.
//! - With the GNU tools for Windows it allocates on first use, aborts if that fails, and clears the last error.

#[cfg(tls_in_assembly)]
use core::arch::asm;
use core::cell::{Cell, UnsafeCell};
use core::mem::MaybeUninit;

/// What the platform keeps a copy of for each thread.
#[repr(C, align(8))]
pub(super) struct Storage {
    /// For the layers above, which give it a type in one place.
    upper: UnsafeCell<MaybeUninit<[usize; 15]>>,
    /// How many locks the thread holds or awaits.
    pub locks_held: Cell<isize>,
    /// The bottom and the top of its stack, once they have been asked for.
    #[cfg(os_layer = "linux")]
    pub stack: Cell<(usize, usize)>,
}

cfg_select! {
    not(tls_in_assembly) => {
        thread_local! {
            // SAFETY: all zeros is a valid `Storage`.
            static STORAGE: Storage = const { unsafe { core::mem::zeroed() } };
        }
    }
    os_layer = "linux" => {
        core::arch::global_asm!(
            ".pushsection .tbss,\"awT\",@nobits",
            ".balign 64",
            ".globl sqalloc_thread_storage",
            ".hidden sqalloc_thread_storage",
            ".type sqalloc_thread_storage,@object",
            "sqalloc_thread_storage: .zero {size}",
            ".popsection",
            size = const size_of::<Storage>(),
        );
    }
    os_layer = "windows" => {
        /// Windows copies the section for each thread. Only the copies are used.
        #[unsafe(link_section = ".tls$")]
        static mut TEMPLATE: MaybeUninit<Storage> = MaybeUninit::zeroed();
    }
}

#[inline(always)]
fn address() -> *const Storage {
    cfg_select! {
        not(tls_in_assembly) => STORAGE.with(core::ptr::from_ref),
        // SAFETY: reads this module's entry in the thread's table of copies, which is the same all its life.
        os_layer = "windows" => unsafe {
            let first: *const Storage;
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
            first
        },
        // SAFETY: reads the thread pointer and a GOT entry. A coroutine may change threads in any call, so the result
        // counts as read from memory.
        target_arch = "x86_64" => unsafe {
            let address: usize;
            asm!(
                "mov {address}, qword ptr fs:[0]",
                "add {address}, qword ptr [rip + sqalloc_thread_storage@GOTTPOFF]",
                address = out(reg) address,
                options(nostack, readonly, pure),
            );
            address as *const Storage
        },
        // SAFETY: reads the thread pointer and a GOT entry, which never change on this thread.
        target_arch = "aarch64" => unsafe {
            let (thread, offset): (*const Storage, usize);
            asm!(
                "mrs {thread}, tpidr_el0",
                "adrp {offset}, :gottprel:sqalloc_thread_storage",
                "ldr {offset}, [{offset}, :gottprel_lo12:sqalloc_thread_storage]",
                thread = out(reg) thread,
                offset = out(reg) offset,
                options(nostack, preserves_flags, nomem, pure),
            );
            thread.wrapping_byte_add(offset)
        },
    }
}

#[inline(always)]
pub(super) fn storage() -> &'static Storage {
    // SAFETY: all zeros is a valid `Storage`. It is not `Sync`, so the reference ends with the thread.
    unsafe { &*address() }
}

/// The thread's state for the layers above.
///
/// # Safety
/// Every call names the same `T`, which is not `Sync`, and is valid as all zeros.
#[inline(always)]
pub unsafe fn state<T>() -> &'static T {
    const { assert!(size_of::<T>() <= core::mem::offset_of!(Storage, locks_held) && align_of::<T>() <= 8) };
    // SAFETY: the caller's promise, and the room was checked above.
    unsafe { &*storage().upper.get().cast() }
}

/// Reads the word at that offset in the [`state`]. On x86-64 this takes one instruction less than a reference would.
///
/// # Safety
/// A `Cell` of a pointer's size lies there.
#[inline(always)]
pub unsafe fn read_word<const OFFSET: usize>() -> *mut u8 {
    debug_assert!(OFFSET < core::mem::offset_of!(Storage, locks_held) && OFFSET.is_multiple_of(size_of::<usize>()));
    cfg_select! {
        // SAFETY: the caller's promise.
        all(tls_in_assembly, os_layer = "linux", target_arch = "x86_64") => unsafe {
            let value: *mut u8;
            asm!(
                "mov {value}, qword ptr [rip + sqalloc_thread_storage@GOTTPOFF]",
                "mov {value}, qword ptr fs:[{value} + {offset}]",
                value = out(reg) value,
                offset = const OFFSET,
                options(nostack, preserves_flags, readonly, pure),
            );
            value
        },
        // SAFETY: the caller's promise.
        _ => unsafe { address().byte_add(OFFSET).cast::<*mut u8>().read() },
    }
}

/// # Safety
/// As for [`read_word`], and the value is valid there.
#[inline(always)]
pub unsafe fn write_word<const OFFSET: usize>(value: usize) {
    debug_assert!(OFFSET < core::mem::offset_of!(Storage, locks_held) && OFFSET.is_multiple_of(size_of::<usize>()));
    cfg_select! {
        // SAFETY: the caller's promise.
        all(tls_in_assembly, os_layer = "linux", target_arch = "x86_64") => unsafe {
            asm!(
                "mov {base}, qword ptr [rip + sqalloc_thread_storage@GOTTPOFF]",
                "mov qword ptr fs:[{base} + {offset}], {value}",
                base = out(reg) _,
                value = in(reg) value,
                offset = const OFFSET,
                options(nostack, preserves_flags),
            )
        },
        // SAFETY: the caller's promise.
        _ => unsafe { address().byte_add(OFFSET).cast::<usize>().cast_mut().write(value) },
    }
}
