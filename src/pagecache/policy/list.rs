//! A doubly linked list whose links are in its items.

use core::cell::Cell;
use core::iter;

pub struct Links<T> {
    before: Cell<Option<T>>,
    after: Cell<Option<T>>,
}

impl<T> Links<T> {
    pub const fn none() -> Self {
        Self { before: Cell::new(None), after: Cell::new(None) }
    }
}

/// A handle to an item that stays live and in place while it is listed.
pub trait Linked: Copy {
    fn links(&self) -> &Links<Self>;

    fn after(self) -> Option<Self> {
        self.links().after.get()
    }
}

pub struct List<T> {
    first: Option<T>,
    last: Option<T>,
    len: usize,
}

impl<T: Linked> Default for List<T> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<T: Linked> List<T> {
    pub const EMPTY: Self = Self { first: None, last: None, len: 0 };

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn first(&self) -> Option<T> {
        self.first
    }

    pub fn last_first(&self) -> impl Iterator<Item = T> + use<T> {
        iter::successors(self.last, |item| item.links().before.get())
    }

    /// Each item is left before it is passed on, so the caller may free it.
    pub fn iter(&self) -> impl Iterator<Item = T> + use<T> {
        iter::successors(self.first, |item| item.after())
    }

    /// For an item that is in no list.
    #[inline]
    pub fn push_last(&mut self, item: T) {
        item.links().before.set(self.last);
        item.links().after.set(None);
        match self.last.replace(item) {
            Some(last) => last.links().after.set(Some(item)),
            None => self.first = Some(item),
        }
        self.len += 1;
    }

    /// For an item that is in no list.
    pub fn push_first(&mut self, item: T) {
        item.links().before.set(None);
        item.links().after.set(self.first);
        match self.first.replace(item) {
            Some(first) => first.links().before.set(Some(item)),
            None => self.last = Some(item),
        }
        self.len += 1;
    }

    /// For an item that is in this list.
    #[inline]
    pub fn remove(&mut self, item: T) {
        let (before, after) = (item.links().before.get(), item.after());
        match before {
            Some(before) => before.links().after.set(after),
            None => self.first = after,
        }
        match after {
            Some(after) => after.links().before.set(before),
            None => self.last = before,
        }
        self.len -= 1;
    }
}
