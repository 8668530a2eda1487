//! Per-thread words and a hook at thread exit.
//!
//! The words use the initial-exec model, which stable Rust does not offer: `thread_local!` in a shared
//! library calls `__tls_get_addr`. They have no destructor, so they work until the thread is gone.

use core::arch::{asm, global_asm};
use core::cell::Cell;
use core::ffi::c_void;
use core::time::Duration;

/// The version keeps two releases of the crate apart in one program.
macro_rules! symbol {
    () => {
        concat!("sqalloc_thread_words_", env!("CARGO_PKG_VERSION_MAJOR"), "_", env!("CARGO_PKG_VERSION_MINOR"))
    };
}

global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 8",
    concat!(".globl ", symbol!()),
    concat!(".hidden ", symbol!()),
    concat!(".type ", symbol!(), ",@object"),
    concat!(symbol!(), ": .zero {size}"),
    ".popsection",
    size = const WORDS * size_of::<usize>(),
);

const WORDS: usize = 4;

/// One of the thread's words, which start as null. Their users say what each holds.
pub struct Word<const INDEX: usize>(());

pub const ACCOUNT: Word<0> = Word(());
pub const EXITED: Word<1> = Word(());
pub const LAST_REQUEST: Word<2> = Word(());
pub const READING_LIMITS: Word<3> = Word(());

impl<const INDEX: usize> Word<INDEX> {
    #[inline(always)]
    pub fn get(&self) -> *mut c_void {
        const { assert!(INDEX < WORDS) };
        let value: *mut c_void;
        // SAFETY: reads a word inside this thread's copy of the symbol above.
        unsafe {
            asm!(
                concat!("mov {value}, qword ptr [rip + ", symbol!(), "@GOTTPOFF]"),
                "mov {value}, qword ptr fs:[{value} + {offset}]",
                value = out(reg) value,
                offset = const INDEX * size_of::<usize>(),
                options(nostack, preserves_flags, readonly, pure),
            );
        }
        value
    }

    #[inline(always)]
    pub fn set(&self, value: *mut c_void) {
        const { assert!(INDEX < WORDS) };
        // SAFETY: writes a word inside this thread's copy of the symbol above.
        unsafe {
            asm!(
                concat!("mov {base}, qword ptr [rip + ", symbol!(), "@GOTTPOFF]"),
                "mov qword ptr fs:[{base} + {offset}], {value}",
                base = out(reg) _,
                value = in(reg) value,
                offset = const INDEX * size_of::<usize>(),
                options(nostack, preserves_flags),
            );
        }
    }
}

/// Never 0, unique among live threads, and the same in a forked child.
pub fn id() -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::pthread_self() as usize }
}

/// The cores that the process may run on.
pub fn cores() -> usize {
    // SAFETY: all zeros is an empty set.
    let mut set: libc::cpu_set_t = unsafe { core::mem::zeroed() };
    // SAFETY: `set` has the size given. The process's mask is asked for, since a thread may be pinned.
    let known = unsafe { libc::sched_getaffinity(libc::getpid(), size_of_val(&set), &mut set) } == 0;
    // SAFETY: `set` is initialized. The call fails when the machine has more cores than the set holds.
    (if known { unsafe { libc::CPU_COUNT(&set) } } else { libc::CPU_SETSIZE }).max(1) as usize
}

/// Calls a function as each thread that armed it exits.
pub struct ExitHook(libc::pthread_key_t);

impl ExitHook {
    pub fn new(on_exit: unsafe extern "C" fn(*mut c_void)) -> Option<Self> {
        let mut key = 0;
        // SAFETY: `key` is writable.
        (unsafe { libc::pthread_key_create(&mut key, Some(on_exit)) } == 0).then_some(Self(key))
    }

    /// Returns false if libc has no memory for it.
    pub fn arm(&self, argument: *mut c_void) -> bool {
        // SAFETY: the key is never deleted.
        unsafe { libc::pthread_setspecific(self.0, argument) == 0 }
    }
}

/// Waits for another thread to finish something short.
#[derive(Default)]
pub struct Backoff(Cell<u32>);

impl Backoff {
    pub fn wait(&self) {
        match self.0.replace(self.0.get().saturating_add(1)) {
            0..64 => core::hint::spin_loop(),
            64..72 => std::thread::yield_now(),
            // Yielding never lets a thread of lower real-time priority run.
            _ => super::keeping_errno(|| std::thread::sleep(Duration::from_micros(50))),
        }
    }
}

/// Installs `fork` handlers. They are skipped if libc has no memory for them.
pub fn at_fork(prepare: unsafe extern "C" fn(), parent: unsafe extern "C" fn(), child: unsafe extern "C" fn()) {
    // SAFETY: glibc drops the handlers if their library is unloaded.
    unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
}
