//! The sums that the ledger keeps: once for all memory, and once for each domain.

use super::account::{Balance, NO_PEAK};

/// A high-water mark.
#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Bytes,
    Blocks,
    Request,
}

#[derive(Clone, Copy, Default, Debug)]
pub struct Figures {
    pub bytes: i64,
    pub peak_bytes: i64,
    pub blocks: i64,
    pub peak_blocks: i64,
    pub largest_request: i64,
    pub refusals: i64,
    /// Whether there ever was a request. No reset clears it.
    pub was_asked: bool,
}

/// A current value and its high-water mark.
pub type Status = (i64, i64);

impl Figures {
    /// In the order of the marks.
    #[inline]
    pub fn statuses(self) -> [Status; 3] {
        [(self.bytes, self.peak_bytes), (self.blocks, self.peak_blocks), (0, self.largest_request)]
    }
}

#[derive(Clone, Copy)]
pub struct Totals {
    /// Bytes in use, plus `reserved`, plus every account's credit. It only grows while under `hard_limit`.
    pub committed: i64,
    /// Bytes promised to calls that are still asking a backend for them.
    pub reserved: i64,
    /// Blocks in use, less the accounts' own counts.
    pub blocks: i64,
    /// The sum of the open accounts' windows. Each is taken to hold half its window.
    pub windows: i64,
    pub peak_bytes: i64,
    pub peak_blocks: i64,
    pub largest_request: i64,
    pub refusals: i64,
    pub was_asked: bool,
    /// 0 for none.
    pub hard_limit: i64,
}

impl Totals {
    pub const NONE: Self = Self {
        committed: 0,
        reserved: 0,
        blocks: 0,
        windows: 0,
        peak_bytes: 0,
        peak_blocks: 0,
        largest_request: 0,
        refusals: 0,
        was_asked: false,
        hard_limit: 0,
    };

    /// Bytes in use, give or take half of each open window.
    pub fn estimate(&self) -> i64 {
        self.committed - self.reserved - self.windows / 2
    }

    /// The bytes at which a request would reach the limit.
    pub fn room(&self) -> i64 {
        if self.hard_limit == 0 { i64::MAX } else { self.hard_limit.saturating_sub(self.committed) }
    }

    pub fn note_peaks(&mut self) {
        self.peak_bytes = self.peak_bytes.max(self.estimate());
        self.peak_blocks = self.peak_blocks.max(self.blocks);
    }

    /// Takes in what an account did with its window.
    pub fn settle(&mut self, window: i64, balance: &Balance) {
        debug_assert!(window <= self.windows && (0..=window).contains(&balance.credit));
        self.windows -= window;
        if balance.lowest_credit != NO_PEAK {
            self.peak_bytes = self.peak_bytes.max(self.estimate() - balance.lowest_credit);
        }
        self.peak_blocks = self.peak_blocks.max(self.blocks + balance.most_blocks);
        self.committed -= balance.credit;
        self.blocks += balance.blocks;
    }

    /// Given the balances of all its open accounts.
    #[inline]
    pub fn figures(&mut self, balances: impl Iterator<Item = Balance>) -> Figures {
        let (mut bytes, mut blocks) = (self.committed - self.reserved, self.blocks);
        // How far above the present figures any one account has been.
        let (mut bytes_above, mut blocks_above) = (0, 0);
        for balance in balances {
            bytes -= balance.credit;
            blocks += balance.blocks;
            bytes_above = bytes_above.max(balance.credit.saturating_sub(balance.lowest_credit));
            blocks_above = blocks_above.max(balance.most_blocks - balance.blocks);
        }
        self.peak_bytes = self.peak_bytes.max(bytes + bytes_above);
        self.peak_blocks = self.peak_blocks.max(blocks + blocks_above);
        let Self { peak_bytes, peak_blocks, largest_request, refusals, was_asked, .. } = *self;
        // A block that changes hands while the accounts are read can be missed.
        Figures {
            bytes: bytes.max(0),
            peak_bytes,
            blocks: blocks.max(0),
            peak_blocks,
            largest_request,
            refusals,
            was_asked,
        }
    }

    /// Lowers a mark to the current value. No account is open.
    pub fn reset(&mut self, mark: Mark) {
        debug_assert!(self.windows == 0);
        match mark {
            Mark::Bytes => self.peak_bytes = self.estimate().max(0),
            Mark::Blocks => self.peak_blocks = self.blocks.max(0),
            Mark::Request => self.largest_request = 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 5,000 bytes in 5 blocks, and an account that has a window of 2,000 and was given half of that.
    const LENDING: Totals = Totals { committed: 6000, blocks: 5, windows: 2000, hard_limit: 7000, ..Totals::NONE };
    /// It then took 900 bytes in 3 blocks, and gave 500 in 2 of them back.
    const BALANCE: Balance = Balance { credit: 600, blocks: 1, lowest_credit: 100, most_blocks: 3 };

    #[test]
    fn credit_counts_against_the_limit_but_not_as_use() {
        assert_eq!((LENDING.estimate(), LENDING.room(), Totals::NONE.room()), (5000, 1000, i64::MAX));
    }

    #[test]
    fn reading_an_account_gives_the_same_figures_as_settling_it() {
        let (mut read, mut settled) = (LENDING, LENDING);
        settled.settle(2000, &BALANCE);
        for figures in [read.figures([BALANCE].into_iter()), settled.figures([].into_iter())] {
            assert_eq!((figures.bytes, figures.peak_bytes, figures.blocks, figures.peak_blocks), (5400, 5900, 6, 8));
        }
        settled.reset(Mark::Bytes);
        assert_eq!((settled.peak_bytes, settled.peak_blocks), (5400, 8));
    }
}
