//! Arenas: the spans that have blocks to give, by class, each arena under its own lock.
//!
//! A thread takes from one arena and gives each block back to the arena it came from, so no memory
//! waits for an idle thread to collect it. A span goes back to the pages as soon as it is unused.

use super::classes::{self, Class};
use super::free_list::FreeList;
use super::span::{Span, State};
use crate::backends::block::Block;
use crate::os::lock::{ForkLock, Guard, Lock};
use crate::os::thread;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MAX_ARENAS: usize = 64;

#[derive(Clone, Copy)]
struct Shelf {
    spans: Option<NonNull<Span>>,
    /// Blocks out now, and the most that ever were.
    out: usize,
    peak: usize,
}

// SAFETY: spans belong to the arena, not to a thread.
unsafe impl Send for Shelf {}

type Shelves = [Shelf; classes::COUNT];

#[repr(align(64))]
struct Arena {
    shelves: Lock<Shelves>,
    threads: AtomicUsize,
}

static ARENAS: [Arena; MAX_ARENAS] =
    [const { Arena { shelves: Lock::new([Shelf { spans: None, out: 0, peak: 0 }; _]), threads: AtomicUsize::new(0) } };
        _];

/// How many arenas were ever handed to a thread, less one.
static LAST_USED: AtomicUsize = AtomicUsize::new(0);
/// Guards the choice of arenas, and holds how many there may be once that is known.
static LIMIT: Lock<usize> = Lock::new(0);

fn used() -> &'static [Arena] {
    &ARENAS[..=LAST_USED.load(Relaxed)]
}

/// Keeps the set of [`fork_locks`] from growing, so it is held first and released last.
pub fn membership_lock() -> &'static dyn ForkLock {
    &LIMIT
}

/// Unused arenas are left out, because locking them would make their memory resident.
pub fn fork_locks() -> impl Iterator<Item = &'static dyn ForkLock> {
    used().iter().map(|arena| &arena.shelves as &dyn ForkLock)
}

/// The arena with the fewest threads. More arenas than twice the cores would only cost memory.
pub fn join() -> u8 {
    let mut limit = LIMIT.lock();
    if *limit == 0 {
        *limit = (2 * thread::cores()).min(MAX_ARENAS);
    }
    let index = (0..*limit).min_by_key(|&index| ARENAS[index].threads.load(Relaxed)).unwrap_or(0);
    ARENAS[index].threads.fetch_add(1, Relaxed);
    LAST_USED.fetch_max(index, Relaxed);
    index as u8
}

pub fn leave(arena: u8) {
    ARENAS[usize::from(arena)].threads.fetch_sub(1, Relaxed);
}

/// Blocks of a class that are out now, and the sum of the arenas' peaks.
pub fn blocks_out(class: Class) -> (usize, usize) {
    let shelves = used().iter().map(|arena| arena.shelves.lock()[class.index()]);
    shelves.fold((0, 0), |(out, peak), shelf| (out + shelf.out, peak + shelf.peak))
}

/// Moves up to `wanted` blocks into `list` and returns how many; 0 if the OS has no memory.
pub fn take(arena: u8, class: Class, wanted: usize, list: &mut FreeList) -> usize {
    let mut shelves = ARENAS[usize::from(arena)].shelves.lock();
    let shelf = &mut shelves[class.index()];
    let mut taken = 0;
    while taken < wanted {
        let span = match shelf.spans {
            Some(span) => span,
            None if taken > 0 => break,
            None => {
                let Some(span) = Span::create(class, arena, shelf.out) else { break };
                shelf.link(span);
                span
            }
        };
        while let Some(block) = (taken < wanted).then(|| shelf.state(span).take(class)).flatten() {
            // SAFETY: just taken from its span.
            unsafe { list.push(block) };
            taken += 1;
        }
        if shelf.state(span).is_exhausted() {
            shelf.unlink(span);
        }
    }
    shelf.out += taken;
    shelf.peak = shelf.peak.max(shelf.out);
    taken
}

/// Gives blocks back to their spans, and returns the bytes of the spans that this set free.
///
/// # Safety
/// They are of this class and marked as freed, and the caller gives them up.
pub unsafe fn give(class: Class, blocks: impl Iterator<Item = Block>) -> usize {
    let mut released = 0;
    let mut held: Option<(u8, Guard<'_, Shelves>)> = None;
    for block in blocks {
        // SAFETY: the block is out, so its span is live; `arena` never changes.
        let (span, arena) = unsafe {
            let span = Span::of(block);
            (span, (*span.as_ptr()).arena)
        };
        // One arena lock at a time.
        held.take_if(|(locked, _)| *locked != arena);
        let (_, shelves) = held.get_or_insert_with(|| (arena, ARENAS[usize::from(arena)].shelves.lock()));
        let shelf = &mut shelves[class.index()];
        if shelf.state(span).is_exhausted() {
            shelf.link(span);
        }
        // SAFETY: the block is free, and from this span.
        unsafe { shelf.state(span).give(block) };
        shelf.out -= 1;
        if shelf.state(span).is_unused() {
            shelf.unlink(span);
            // SAFETY: unused, and just unlinked.
            released += unsafe { Span::destroy(span) };
        }
    }
    released
}

impl Shelf {
    fn state(&mut self, span: NonNull<Span>) -> &mut State {
        // SAFETY: this file passes only live spans of this shelf, and `&mut self` stands for its lock.
        unsafe { &mut (*span.as_ptr()).state }
    }

    fn link(&mut self, span: NonNull<Span>) {
        let next = self.spans.replace(span);
        let state = self.state(span);
        (state.previous, state.next) = (None, next);
        if let Some(next) = next {
            self.state(next).previous = Some(span);
        }
    }

    fn unlink(&mut self, span: NonNull<Span>) {
        let State { previous, next, .. } = *self.state(span);
        match previous {
            Some(previous) => self.state(previous).next = next,
            None => self.spans = next,
        }
        if let Some(next) = next {
            self.state(next).previous = previous;
        }
    }
}
