//! Says whether a program was worse off than on stock. It looks at counts, and never at time.

use crate::program::{KIB, MIB, Program, Step};
use crate::run::Record;
use crate::sizes::Sizes;
use std::fmt;

pub const BUSY: u64 = 5;
const NOMEM: u64 = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Crashed,
    Refused,
    LockedOut,
    OtherResult,
    MoreReads,
    MoreWrites,
    GrewForOnePass,
    OverCacheSize,
    OverSoftLimit,
}

#[derive(Debug)]
pub struct Complaint {
    pub harm: Harm,
    /// Counted from 0, with the setup.
    pub index: usize,
    pub kind: &'static str,
    pub details: String,
}

impl Complaint {
    pub fn of_crash(program: &Program, index: usize, details: String) -> Self {
        let kind = program.all_steps().nth(index).map_or("exit", |step| step.kind);
        Self { harm: Harm::Crashed, index, kind, details }
    }
}

impl fmt::Display for Complaint {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        write!(text, "{:?} at line {} ({}): {}", self.harm, self.index + 1, self.kind, self.details)
    }
}

type Verdict = Result<(), (Harm, String)>;

/// Returns the first complaint.
pub fn judge(program: &Program, sizes: &Sizes, stock: &[Record], tried: &[Record]) -> Option<Complaint> {
    let mut judge =
        Judge { sizes, percent: if program.settings.by_calls { 0 } else { 100 }, written: [0; 2], page_peak: 0 };
    program.all_steps().zip(stock).enumerate().find_map(|(index, (step, stock))| {
        let Some(tried) = tried.get(index) else {
            return Some(Complaint::of_crash(program, index, "no record".into()));
        };
        let (harm, details) = judge.step(step, stock, tried).err()?;
        Some(Complaint { harm, index, kind: step.kind, details })
    })
}

struct Judge<'a> {
    sizes: &'a Sizes,
    /// How much of the cache size and the soft limit is in force. 0 is no bound.
    percent: u64,
    /// So far, by stock and by what is tried. A change may be written at a later step than on stock.
    written: [u64; 2],
    /// Stock's, so far.
    page_peak: u64,
}

fn at_most(harm: Harm, bytes: u64, bound: u64, of_stock: u64) -> Verdict {
    let [bytes_kib, bound_kib, stock_kib] = [bytes, bound, of_stock].map(|bytes| bytes / KIB);
    if bytes <= bound {
        Ok(())
    } else {
        Err((harm, format!("{bytes_kib} KiB, over {bound_kib}; stock has {stock_kib}")))
    }
}

impl Judge<'_> {
    fn step(&mut self, step: &Step, stock: &Record, tried: &Record) -> Verdict {
        self.percent = step.resize.unwrap_or(self.percent);
        self.page_peak = self.page_peak.max(stock.page_peak);
        self.results(stock, tried)?;
        // A reader that stock locks out reads nothing there.
        if self.leaves_stocks_room() && stock.code == tried.code {
            self.traffic(step, stock, tried)?;
        }
        self.memory(stock, tried)
    }

    fn leaves_stocks_room(&self) -> bool {
        !(1..100).contains(&self.percent) || self.sizes.cache_size + self.sizes.soft_limit == 0
    }

    fn results(&self, stock: &Record, tried: &Record) -> Verdict {
        let harm = match (stock.code, tried.code) {
            (0, 0) if stock.hash == tried.hash => return Ok(()),
            (BUSY, 0 | BUSY) => return Ok(()),
            (_, BUSY) if !self.leaves_stocks_room() => return Ok(()),
            (_, BUSY) => Harm::LockedOut,
            (_, NOMEM) => Harm::Refused,
            _ => Harm::OtherResult,
        };
        Err((harm, format!("code {}, where stock has {}", tried.code, stock.code)))
    }

    fn traffic(&mut self, step: &Step, stock: &Record, tried: &Record) -> Verdict {
        if let Some(refill) = step.refill {
            at_most(Harm::MoreReads, tried.read, stock.read * 3 / 2 + refill, stock.read)?;
        }
        self.written = [self.written[0] + stock.written, self.written[1] + tried.written];
        // Stock may not yet have written what its caches hold.
        at_most(Harm::MoreWrites, self.written[1], self.written[0] * 3 / 2 + self.page_peak, self.written[0])
    }

    fn memory(&self, stock: &Record, tried: &Record) -> Verdict {
        at_most(Harm::GrewForOnePass, tried.gauged, stock.gauged * 5 / 4 + 128 * KIB, stock.gauged)?;
        if tried.may_have_changes {
            return Ok(());
        }
        // SQLite's figure for these pages lacks their headers.
        let in_memory = tried.in_memory * 9 / 8;
        let [cache_size, soft_limit] =
            [self.sizes.cache_size, self.sizes.soft_limit].map(|size| size * self.percent / 100);
        if cache_size > 0 {
            at_most(Harm::OverCacheSize, tried.pages, cache_size + in_memory, stock.pages)?;
        }
        if soft_limit > 0 {
            let never_idle = stock.in_use.saturating_sub(stock.pages) + in_memory;
            at_most(
                Harm::OverSoftLimit,
                tried.in_use,
                soft_limit.max(never_idle) * 11 / 10 + 5 * MIB / 2,
                stock.in_use,
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Change = fn(&mut Record);

    /// Judges two like steps at this percentage of the sizes, of which the second is changed.
    fn harm(percent: u64, change: Change) -> Option<Harm> {
        let step = Step { refill: Some(MIB), resize: Some(percent), ..Step::default() };
        let program = Program { steps: vec![step; 2], ..Program::default() };
        let sizes = Sizes { cache_size: 8 * MIB, soft_limit: 10 * MIB, ..Sizes::default() };
        let (read, written, in_use, pages) = (2 * MIB, 2 * MIB, 4 * MIB, 3 * MIB);
        let stock =
            vec![Record { read, written, in_use, pages, page_peak: pages, gauged: MIB, ..Record::default() }; 2];
        let mut tried = stock.clone();
        change(&mut tried[1]);
        judge(&program, &sizes, &stock, &tried).map(|complaint| complaint.harm)
    }

    #[test]
    fn each_harm_is_found_just_past_its_bound() {
        let cases: [(Harm, Change, Change); 8] = [
            (Harm::Refused, |_| (), |step| step.code = NOMEM),
            (Harm::LockedOut, |_| (), |step| step.code = BUSY),
            (Harm::OtherResult, |_| (), |step| step.hash = 1),
            (Harm::MoreReads, |step| step.read = 4 * MIB, |step| step.read = 4 * MIB + 1),
            (Harm::MoreWrites, |step| step.written = 7 * MIB, |step| step.written = 7 * MIB + 1),
            (Harm::GrewForOnePass, |step| step.gauged = 1408 * KIB, |step| step.gauged = 1409 * KIB),
            (Harm::OverCacheSize, |step| step.pages = 8 * MIB, |step| step.pages = 8 * MIB + 1),
            (Harm::OverSoftLimit, |step| step.in_use = 13 * MIB, |step| step.in_use = 14 * MIB),
        ];
        for (expected, within, past) in cases {
            assert_eq!([harm(100, within), harm(100, past)], [None, Some(expected)]);
        }
    }

    #[test]
    fn pages_that_cannot_be_dropped_may_pass_a_size() {
        assert_eq!(harm(100, |step| (step.pages, step.may_have_changes) = (20 * MIB, true)), None);
        assert_eq!(harm(100, |step| (step.pages, step.in_memory) = (20 * MIB, 12 * MIB)), None);
    }

    #[test]
    fn a_lowered_size_excuses_reads_and_spills_and_nothing_else() {
        assert_eq!(harm(50, |step| (step.read, step.written) = (50 * MIB, 50 * MIB)), None);
        assert_eq!(harm(50, |step| step.code = BUSY), None);
        assert_eq!(harm(50, |step| step.code = NOMEM), Some(Harm::Refused));
        assert_eq!(harm(50, |step| step.pages = 5 * MIB), Some(Harm::OverCacheSize));
    }
}
