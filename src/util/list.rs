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
pub trait Linked: Copy + PartialEq {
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
        debug_assert!(self.first != Some(item) && self.last != Some(item));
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
        debug_assert!(self.first != Some(item) && self.last != Some(item));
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
        debug_assert!(before.map_or(self.first, T::after) == Some(item));
        debug_assert!(after.map_or(self.last, |after| after.links().before.get()) == Some(item));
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

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    struct Item<'a>(usize, Links<&'a Item<'a>>);

    impl PartialEq for Item<'_> {
        fn eq(&self, other: &Self) -> bool {
            self.0 == other.0
        }
    }

    impl<'a> Linked for &'a Item<'a> {
        fn links(&self) -> &Links<Self> {
            &self.1
        }
    }

    #[test]
    fn it_keeps_the_order_that_a_deque_does() {
        let items: [Item<'_>; 5] = core::array::from_fn(|number| Item(number, Links::none()));
        let (mut list, mut model, mut random) = (List::EMPTY, VecDeque::new(), fastrand::Rng::with_seed(1));
        for _ in 0..1000 {
            let item = &items[random.usize(..items.len())];
            if let Some(place) = model.iter().position(|&listed| listed == item.0) {
                list.remove(item);
                model.remove(place);
            } else if random.bool() {
                list.push_first(item);
                model.push_front(item.0);
            } else {
                list.push_last(item);
                model.push_back(item.0);
            }
            assert!(list.iter().map(|item| &item.0).eq(&model) && list.len() == model.len());
            assert!(list.last_first().map(|item| &item.0).eq(model.iter().rev()));
        }
    }
}
