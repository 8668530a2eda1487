//! The statements that hold the most, which are kept only if SQL is traced.

use super::name::{self, Letter};
use super::row::Row;
use super::{OWNERS, table};
use crate::os::memory;
use crate::util::groups::{Group, Groups};
use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

/// How many are kept for a connection, and listed for the process.
pub(crate) const MOST: usize = 5;

/// Prepared statements that differ only in their literals. New fields are only ever added at the end.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statement {
    /// How many there are, on all connections.
    pub copies: u64,
    /// The bytes that they hold together.
    pub bytes: u64,
    /// The start of their text, with `?` for each literal, ended by a NUL.
    pub sql: [Letter; 256],
}

impl Statement {
    pub(crate) const NONE: Self = Self { copies: 0, bytes: 0, sql: [0; _] };

    /// The start of their text, with `?` for each literal. It need not be UTF-8.
    pub fn sql(&self) -> &[u8] {
        name::bytes(&self.sql)
    }
}

impl fmt::Debug for Statement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Statement")
            .field("copies", &self.copies)
            .field("bytes", &self.bytes)
            .field("sql", &format_args!("\"{}\"", self.sql().escape_ascii()))
            .finish()
    }
}

/// One connection's, each with the start of its text.
pub type Heaviest = [Option<Group<name::Text>>; MOST];

/// Runs `work` on a row's list, if it has one. That is a mapping of its own, which stays with the row.
fn with_list<T>(row: &Row, work: impl FnOnce(&mut Heaviest) -> T) -> Option<T> {
    let _held = OWNERS.table.lock();
    // SAFETY: the table's lock guards the list and the pointer, which is null or to a list that is never unmapped.
    unsafe { row.heaviest.load(Relaxed).as_mut() }.map(work)
}

fn has_list(row: &Row) -> bool {
    !row.heaviest.load(Relaxed).is_null()
}

/// For the holder of the connection's mutex. Without the memory for a list, it keeps none.
pub fn set(row: &Row, heaviest: &Heaviest) {
    if has_list(row) {
        with_list(row, |list| *list = *heaviest);
    } else if heaviest[0].is_some()
        && let Some(list) = memory::map(size_of::<Heaviest>()).map(NonNull::cast::<Heaviest>)
    {
        // SAFETY: the mapping is new, and has that room.
        unsafe { list.write(*heaviest) };
        let _held = OWNERS.table.lock();
        row.heaviest.store(list.as_ptr(), Relaxed);
    }
}

/// For a connection that has closed.
pub fn clear(row: &Row) {
    if has_list(row) {
        with_list(row, |list| list.fill(None));
    }
}

/// Those of all connections together, the heaviest first.
pub fn heaviest() -> impl Iterator<Item = Statement> {
    let mut groups = Groups::new();
    for row in table::rows().filter(|row| has_list(row) && row.census.is_valid(row.unpaged())) {
        let with_row = |&Group { key, count, bytes, .. }: &Group<name::Text>| Group { key, count, bytes, example: row };
        let kept = with_list(row, |list| list.each_ref().map(|group| group.as_ref().map(with_row)));
        kept.into_iter().flatten().flatten().for_each(|group| _ = groups.add(group));
    }
    let sorted = groups.sorted();
    let first: [Option<Group<&Row>>; MOST] = core::array::from_fn(|index| sorted.get(index).copied());
    first.into_iter().flatten().filter_map(|Group { key, count, bytes, example: row }| {
        let sql = with_list(row, |list| Some(list.iter().flatten().find(|kept| kept.key == key)?.example))??;
        Some(Statement { copies: count, bytes, sql: sql.to_array() })
    })
}
