//! Per-thread words. They have no destructor, so they work until the thread is gone.

use super::THREAD_WORDS;
use super::platform::tls as model;
use core::ffi::c_void;

/// One of the thread's words, which start as null. Their users say what each holds.
pub struct Word<const INDEX: usize>(());

pub const ACCOUNT: Word<0> = Word(());
pub const EXITED: Word<1> = Word(());
pub const LAST_REQUEST: Word<2> = Word(());
pub const SETS_LIMITS: Word<3> = Word(());
pub const LOCKS_HELD: Word<4> = Word(());
pub const FORKS: Word<5> = Word(());
pub const URGENCY: Word<6> = Word(());
pub const EARLY_CALLS: Word<7> = Word(());
pub const DEFERRED_FREES: Word<9> = Word(());
pub const DROPPABLE: Word<10> = Word(());
pub const WAITED_IN_VAIN: Word<8> = Word(());
pub const FAST_ACCOUNT: Word<11> = Word(());
pub const METER: Word<12> = Word(());
pub const CONNECTION: Word<13> = Word(());
pub const BUDGET: Word<14> = Word(());
pub const OWN_ROW: Word<15> = Word(());
pub const PART: Word<16> = Word(());
pub const NEW_MUTEX: Word<17> = Word(());
pub const ASKED_MUTEX: Word<18> = Word(());
#[cfg(os_layer = "linux")]
pub const STACK_BOTTOM: Word<19> = Word(());
#[cfg(os_layer = "linux")]
pub const STACK_TOP: Word<20> = Word(());

impl<const INDEX: usize> Word<INDEX> {
    #[inline(always)]
    pub fn get(&self) -> *mut c_void {
        const { assert!(INDEX < THREAD_WORDS) };
        model::get::<INDEX>()
    }

    #[inline(always)]
    pub fn set(&self, value: *mut c_void) {
        const { assert!(INDEX < THREAD_WORDS) };
        model::set::<INDEX>(value);
    }
}
