//! What is replayed: the fetches of some caches, in order.

use std::collections::HashMap;

#[derive(Clone, Copy)]
pub enum Event {
    /// `page` numbers the pages of all caches from 0.
    Fetch { page: usize, is_changing: bool },
    /// Another connection has committed, so SQLite empties the cache.
    Empty { cache: usize },
}

#[derive(Clone, Default)]
pub struct Trace {
    pub name: String,
    /// Each cache's `PRAGMA cache_size`, in pages.
    pub asked: Vec<usize>,
    /// The cache size that the trace was made for, in pages. It is replayed at others too.
    pub size: usize,
    pub events: Vec<Event>,
    /// Each page's cache and number.
    pub pages: Vec<(usize, u32)>,
    index: HashMap<(usize, u32), usize>,
}

impl Trace {
    pub fn new(name: &str, asked: &[usize], size: usize, write: impl FnOnce(&mut Self)) -> Self {
        let mut trace = Self { name: name.into(), asked: asked.into(), size, ..Self::default() };
        write(&mut trace);
        trace
    }

    pub fn push(&mut self, cache: usize, key: usize, is_changing: bool) {
        let id = (cache, key as u32);
        let page = *self.index.entry(id).or_insert(self.pages.len());
        if page == self.pages.len() {
            self.pages.push(id);
        }
        self.events.push(Event::Fetch { page, is_changing });
    }

    pub fn read(&mut self, cache: usize, keys: impl IntoIterator<Item = usize>) {
        keys.into_iter().for_each(|key| self.push(cache, key, false));
    }

    pub fn fetches(&self) -> usize {
        self.events.iter().filter(|event| matches!(event, Event::Fetch { .. })).count()
    }
}
