//! Threads: their identity, their exit, waiting for them, and forking.

pub use super::platform::thread::{ExitHook, at_fork, cores, id, may_have_others, sleep};
use core::cell::Cell;

/// The bytes of stack that the caller has left. It is 0 if that is not known, as on a coroutine's own stack. It may
/// call `malloc`.
pub fn stack_left() -> usize {
    let stack = super::platform::thread::stack();
    let here = (&raw const stack).addr();
    if stack.contains(&here) { here - stack.start } else { 0 }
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
            _ => sleep(50_000),
        }
    }
}
