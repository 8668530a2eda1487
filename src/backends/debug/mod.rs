//! A backend that finds heap mistakes: guard bytes round each block, junk in new and freed memory, and
//! a quarantine that delays reuse. A mistake is reported and stops the program; leaks are only listed.

mod leaks;
mod record;

use super::Backend;
use crate::heap::block::Block;
use crate::os::lock::{ForkLock, Lock};
use crate::os::stderr;
use core::iter;
use leaks::Leaks;
use record::{Description, Links, Record, Stack};

const QUARANTINE_BYTES: usize = 16 << 20;

pub struct Debug;

/// Records, oldest first.
struct List {
    first: Option<Record>,
    last: Option<Record>,
    footprint: usize,
}

impl List {
    const EMPTY: Self = Self { first: None, last: None, footprint: 0 };

    fn push(&mut self, record: Record) {
        record.relink(|links| *links = Links { previous: self.last, next: None });
        match self.last.replace(record) {
            Some(last) => last.relink(|links| links.next = Some(record)),
            None => self.first = Some(record),
        }
        self.footprint += record.footprint();
    }

    fn remove(&mut self, record: Record) {
        let Links { previous, next } = record.links();
        match previous {
            Some(previous) => previous.relink(|links| links.next = next),
            None => self.first = next,
        }
        match next {
            Some(next) => next.relink(|links| links.previous = previous),
            None => self.last = previous,
        }
        self.footprint -= record.footprint();
    }

    fn iter(&self) -> impl Iterator<Item = Record> {
        iter::successors(self.first, |record| record.links().next)
    }

    fn find(&self, block: Block) -> Option<Record> {
        self.iter().find(|record| record.block() == block)
    }
}

struct Records {
    live: List,
    quarantine: List,
}

static RECORDS: Lock<Records> = Lock::new(Records { live: List::EMPTY, quarantine: List::EMPTY });

pub fn fork_lock() -> &'static dyn ForkLock {
    &RECORDS
}

type Damage = (&'static str, isize, Description);

fn inspect(record: Record) -> Option<Damage> {
    record.damage().map(|(kind, offset)| (kind, offset, record.describe()))
}

/// Printing asks the loader for names, so no lock may be held.
fn stop_if(damage: Option<Damage>) {
    if let Some((kind, offset, block)) = damage {
        stderr::fatal(format_args!("{kind} at offset {offset} of {block}\n  noticed at:{}", Stack::here()));
    }
}

/// Hands the oldest freed blocks back to libc until at most `keep` bytes wait, or only the newest block.
fn release_quarantine(keep: usize) {
    loop {
        let mut records = RECORDS.lock();
        let Some(oldest) = records.quarantine.first else { break };
        if records.quarantine.footprint <= keep || (keep > 0 && records.quarantine.last == Some(oldest)) {
            break;
        }
        if let damage @ Some(_) = inspect(oldest) {
            drop(records);
            return stop_if(damage);
        }
        records.quarantine.remove(oldest);
        // A thread that is forking may hold libc's locks while it waits for this one.
        drop(records);
        // SAFETY: just taken out of its only list.
        unsafe { oldest.destroy() };
    }
}

/// Checks every block, then lists those still live.
pub fn report_at_exit() {
    let own_frames = Stack::own_frames();
    let records = RECORDS.lock();
    let damage = records.live.iter().chain(records.quarantine.iter()).find_map(inspect);
    let leaks = Leaks::among(records.live.iter(), own_frames);
    drop(records);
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
        let record = Record::new(size)?;
        RECORDS.lock().live.push(record);
        Some(record.block())
    }

    unsafe fn free(&self, block: Block) {
        let stack = Stack::here();
        // SAFETY: `check` found the block live.
        let record = unsafe { Record::of(block) };
        let mut records = RECORDS.lock();
        records.live.remove(record);
        record.mark_freed(stack);
        records.quarantine.push(record);
        drop(records);
        release_quarantine(QUARANTINE_BYTES);
    }

    fn trim(&self) {
        release_quarantine(0);
    }

    fn check(&self, block: Block) {
        let records = RECORDS.lock();
        // SAFETY: only this backend seals prefixes while it is chosen.
        let live = block.is_sealed().then(|| unsafe { Record::of(block) }).or_else(|| records.live.find(block));
        if let Some(record) = live {
            let damage = inspect(record);
            drop(records);
            return stop_if(damage);
        }
        let freed = records.quarantine.find(block).map(Record::describe);
        drop(records);
        let here = Stack::here();
        match freed {
            Some(block) => stderr::fatal(format_args!("double free of {block}\n  freed again at:{here}")),
            None => stderr::fatal(format_args!("foreign free: {:p} is not a block\n  freed at:{here}", block.start())),
        }
    }

    fn held(&self) -> usize {
        let records = RECORDS.lock();
        records.live.footprint + records.quarantine.footprint
    }
}
