//! Per-thread words. They have no destructor, so they work until the thread is gone.

use core::ffi::c_void;

const WORDS: usize = 8;

/// One of the thread's words, which start as null. Their users say what each holds.
pub struct Word<const INDEX: usize>(());

pub const ACCOUNT: Word<0> = Word(());
pub const EXITED: Word<1> = Word(());
pub const LAST_REQUEST: Word<2> = Word(());
pub const READING_LIMITS: Word<3> = Word(());
pub const LOCKS_HELD: Word<4> = Word(());
pub const FORKS: Word<5> = Word(());
pub const SHORTFALL: Word<6> = Word(());
pub const EARLY_CALLS: Word<7> = Word(());

impl<const INDEX: usize> Word<INDEX> {
    #[inline(always)]
    pub fn get(&self) -> *mut c_void {
        const { assert!(INDEX < WORDS) };
        model::get::<INDEX>()
    }

    #[inline(always)]
    pub fn set(&self, value: *mut c_void) {
        const { assert!(INDEX < WORDS) };
        model::set::<INDEX>(value);
    }
}

/// For the C libraries, where `thread_local!` would call `__tls_get_addr`. Stable Rust does not offer
/// this model. A module that uses it can be loaded late only if all its thread-local data is small.
#[cfg(feature = "initial-exec-tls")]
mod model {
    use core::arch::{asm, global_asm};
    use core::ffi::c_void;

    global_asm!(
        ".pushsection .tbss,\"awT\",@nobits",
        ".balign 64",
        ".globl sqalloc_thread_words",
        ".hidden sqalloc_thread_words",
        ".type sqalloc_thread_words,@object",
        "sqalloc_thread_words: .zero {size}",
        ".popsection",
        size = const super::WORDS * size_of::<usize>(),
    );

    #[inline(always)]
    pub fn get<const INDEX: usize>() -> *mut c_void {
        let value: *mut c_void;
        // SAFETY: `Word` checks the index, so this reads inside the thread's copy of the symbol above.
        unsafe {
            asm!(
                "mov {value}, qword ptr [rip + sqalloc_thread_words@GOTTPOFF]",
                "mov {value}, qword ptr fs:[{value} + {offset}]",
                value = out(reg) value,
                offset = const INDEX * size_of::<usize>(),
                options(nostack, preserves_flags, readonly, pure),
            );
        }
        value
    }

    #[inline(always)]
    pub fn set<const INDEX: usize>(value: *mut c_void) {
        // SAFETY: as in `get`.
        unsafe {
            asm!(
                "mov {base}, qword ptr [rip + sqalloc_thread_words@GOTTPOFF]",
                "mov qword ptr fs:[{base} + {offset}], {value}",
                base = out(reg) _,
                value = in(reg) value,
                offset = const INDEX * size_of::<usize>(),
                options(nostack, preserves_flags),
            );
        }
    }
}

/// For Rust programs, where the linker makes it just as direct, and for their plug-ins.
#[cfg(not(feature = "initial-exec-tls"))]
mod model {
    use core::cell::Cell;
    use core::ffi::c_void;

    thread_local! {
        static WORDS: [Cell<*mut c_void>; super::WORDS] = const { [const { Cell::new(core::ptr::null_mut()) }; _] };
    }

    #[inline(always)]
    pub fn get<const INDEX: usize>() -> *mut c_void {
        WORDS.with(|words| words[INDEX].get())
    }

    #[inline(always)]
    pub fn set<const INDEX: usize>(value: *mut c_void) {
        WORDS.with(|words| words[INDEX].set(value));
    }
}
