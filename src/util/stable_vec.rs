//! A growing array whose items never move and are never freed, so that any thread may read them with no lock.

use crate::os::memory;
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

/// The first `FIRST` items are part of the value. Each later segment is a mapping, as long as all before it together.
pub struct StableVec<T, const FIRST: usize> {
    len: AtomicUsize,
    later: [AtomicPtr<T>; 20],
    first: UnsafeCell<MaybeUninit<[T; FIRST]>>,
}

// SAFETY: a place is written only before `len` covers it, and is shared afterwards.
unsafe impl<T: Send + Sync, const FIRST: usize> Sync for StableVec<T, FIRST> {}

impl<T, const FIRST: usize> StableVec<T, FIRST> {
    pub const fn new() -> Self {
        let (later, first) = ([const { AtomicPtr::new(ptr::null_mut()) }; _], MaybeUninit::zeroed());
        Self { len: AtomicUsize::new(0), later, first: UnsafeCell::new(first) }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.load(Acquire)
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        // SAFETY: `len` is raised only over places that are mapped and hold an item.
        if index < self.len() { Some(unsafe { self.place(index)?.as_ref() }) } else { None }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len()).filter_map(|index| self.get(index))
    }

    /// `None` if the OS has no memory.
    ///
    /// # Safety
    /// No other thread is pushing.
    pub unsafe fn push(&self, item: T) -> Option<&T> {
        let index = self.len();
        // SAFETY: nobody reads that place yet, and by the caller's promise nobody else writes it.
        unsafe { self.place(index).or_else(|| self.grow(index))?.write(item) };
        self.len.store(index + 1, Release);
        self.get(index)
    }

    /// Adds an item of zeros, and returns its index too. Any number of threads may do that at once.
    ///
    /// # Safety
    /// All zeros is a valid `T`, and no thread is in [`push`](Self::push).
    pub unsafe fn push_zeroed(&self) -> Option<(usize, &T)> {
        loop {
            let index = self.len();
            self.place(index).or_else(|| self.grow(index))?;
            if self.len.compare_exchange(index, index + 1, AcqRel, Relaxed).is_ok() {
                return Some((index, self.get(index)?));
            }
        }
    }

    /// The segment of an index past the first, and that segment's length, which is also its first index.
    #[inline(always)]
    fn segment_of(&self, index: usize) -> Option<(&AtomicPtr<T>, usize)> {
        let segment = (index / FIRST).checked_ilog2()? as usize;
        Some((self.later.get(segment)?, FIRST << segment))
    }

    /// `None` if its segment is not mapped.
    #[inline(always)]
    fn place(&self, index: usize) -> Option<NonNull<T>> {
        if index < FIRST {
            // SAFETY: inside the first segment.
            return Some(unsafe { NonNull::from(&self.first).cast::<T>().add(index) });
        }
        let (segment, len) = self.segment_of(index)?;
        // SAFETY: a segment has `len` places, and starts at that index.
        Some(unsafe { NonNull::new(segment.load(Acquire))?.add(index - len) })
    }

    #[cold]
    fn grow(&self, index: usize) -> Option<NonNull<T>> {
        let (segment, len) = self.segment_of(index)?;
        let bytes = len.checked_mul(size_of::<T>())?;
        let mapped = memory::map_zeroed(bytes)?;
        if segment.compare_exchange(ptr::null_mut(), mapped.as_ptr().cast(), AcqRel, Acquire).is_err() {
            // SAFETY: another thread's segment came first, and nobody else knows this one.
            unsafe { memory::unmap(mapped, bytes) };
        }
        self.place(index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_stay_in_place_as_it_grows() {
        let items = StableVec::<usize, 4>::new();
        // SAFETY: only this thread pushes.
        let places: Vec<&usize> = (0..5000).map(|number| unsafe { items.push(number) }.unwrap()).collect();
        assert!(items.iter().zip(places).all(|(item, place)| ptr::eq(item, place)));
        assert!(items.iter().copied().eq(0..5000) && items.get(5000).is_none());
    }

    #[test]
    fn threads_that_push_at_once_each_get_zeros_of_their_own() {
        let items = StableVec::<AtomicUsize, 2>::new();
        let push = || {
            // SAFETY: an atomic may be 0, and nothing calls `push`.
            let (index, item) = unsafe { items.push_zeroed() }.unwrap();
            assert_eq!(item.swap(index + 1, Relaxed), 0);
        };
        std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| (0..5000).for_each(|_| push()))));
        assert!(items.iter().map(|item| item.load(Relaxed)).eq(1..=20_000));
    }
}
