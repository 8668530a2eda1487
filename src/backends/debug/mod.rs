//! A backend that finds heap mistakes: redzones round each block, junk in new and freed memory, and
//! a quarantine that delays reuse. A mistake is reported and stops the program; leaks are only listed.

mod block;
mod leaks;

use super::Backend;
use crate::heap::block::Block;
use crate::os::lock::{ForkLock, Lock};
use crate::os::stderr;
use crate::util::list::List;
use block::{Damage, DebugBlock, Stack};
use leaks::Leaks;

const QUARANTINE_BYTES: usize = 16 << 20;

pub struct Debug;

struct DebugState {
    /// Both have the oldest first.
    live: List<DebugBlock>,
    quarantine: List<DebugBlock>,
    /// The footprints of all the blocks, and of those in quarantine.
    held: usize,
    quarantined: usize,
}

static DEBUG: Lock<DebugState> =
    Lock::new(DebugState { live: List::EMPTY, quarantine: List::EMPTY, held: 0, quarantined: 0 });

pub fn fork_lock() -> &'static dyn ForkLock {
    &DEBUG
}

/// Printing asks the loader for names, so no lock may be held.
fn stop_if(damage: Option<Damage>) {
    if let Some((mistake, offset, block)) = damage {
        stderr::fatal(format_args!("{mistake} at offset {offset} of {block}\n  noticed at:{}", Stack::here()));
    }
}

/// Hands the oldest freed blocks back to libc until at most `keep` bytes wait, or only the newest block.
fn release_quarantine(keep: usize) {
    loop {
        let mut state = DEBUG.lock();
        let Some(oldest) = state.quarantine.first() else { break };
        if state.quarantined <= keep || (keep > 0 && state.quarantine.len() == 1) {
            break;
        }
        if let damage @ Some(_) = oldest.damage() {
            drop(state);
            return stop_if(damage);
        }
        state.quarantine.remove(oldest);
        state.quarantined -= oldest.footprint();
        state.held -= oldest.footprint();
        // A thread that is forking may hold libc's locks while it waits for this one.
        drop(state);
        // SAFETY: just taken out of its only list.
        unsafe { oldest.destroy() };
    }
}

/// Checks every block, then lists those still live.
pub fn report_at_exit() {
    let own_frames = Stack::own_frames();
    let state = DEBUG.lock();
    let damage = state.live.iter().chain(state.quarantine.iter()).find_map(DebugBlock::damage);
    let leaks = Leaks::among(state.live.iter(), own_frames);
    drop(state);
    stop_if(damage);
    leaks.print();
}

impl Backend for Debug {
    fn start(&self) -> bool {
        // The first backtrace loads the unwinder; get that over with.
        Stack::here();
        true
    }

    /// No rounding, so that a write one byte past the request is caught.
    fn round_up(&self, request: usize) -> usize {
        request
    }

    fn allocate(&self, size: usize) -> Option<Block> {
        let new = DebugBlock::new(size)?;
        let mut state = DEBUG.lock();
        state.live.push_last(new);
        state.held += new.footprint();
        Some(new.block())
    }

    unsafe fn free(&self, block: Block) {
        let stack = Stack::here();
        // SAFETY: `check` found the block live.
        let block = unsafe { DebugBlock::of(block) };
        let mut state = DEBUG.lock();
        state.live.remove(block);
        block.mark_freed(stack);
        state.quarantine.push_last(block);
        state.quarantined += block.footprint();
        drop(state);
        release_quarantine(QUARANTINE_BYTES);
    }

    fn trim(&self) {
        release_quarantine(0);
    }

    fn check(&self, block: Block) {
        let find_in = |list: &List<DebugBlock>| list.iter().find(|listed| listed.block() == block);
        let state = DEBUG.lock();
        // SAFETY: only this backend seals prefixes while it is chosen.
        let live = if block.is_sealed() { Some(unsafe { DebugBlock::of(block) }) } else { find_in(&state.live) };
        if let Some(live) = live {
            let damage = live.damage();
            drop(state);
            return stop_if(damage);
        }
        let freed = find_in(&state.quarantine).map(DebugBlock::describe);
        drop(state);
        let here = Stack::here();
        match freed {
            Some(block) => stderr::fatal(format_args!("double free of {block}\n  freed again at:{here}")),
            None => stderr::fatal(format_args!("foreign free: {:p} is not a block\n  freed at:{here}", block.start())),
        }
    }

    fn held(&self) -> usize {
        DEBUG.lock().held
    }
}
