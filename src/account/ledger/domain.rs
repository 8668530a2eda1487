//! The ledger counts and limits all memory together, and also each SQLite's by itself.

/// One for each copy of SQLite that can be served, and one more.
pub const DOMAINS: usize = 17;

/// Whose figures and limits a call goes by.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(transparent)]
pub struct Domain(u8);

impl Domain {
    /// For callers that have no SQLite.
    pub const STANDALONE: Self = Self(0);

    #[inline(always)]
    pub const fn new(index: usize) -> Self {
        Self(if index < DOMAINS { index as u8 } else { 0 })
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        // SAFETY: `new` makes no other value.
        unsafe { core::hint::assert_unchecked((self.0 as usize) < DOMAINS) };
        self.0 as usize
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..DOMAINS).map(Self::new)
    }
}
