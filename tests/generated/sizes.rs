//! Sizes that leave a program all the room that it used on stock.

use crate::program::{BUDGETS, MIB, Program};
use crate::run::Record;

/// Below this, a bound would test the size of sqalloc's own records.
const LEAST: u64 = MIB;

/// In bytes, or 0 for none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sizes {
    pub cache_size: u64,
    pub soft_limit: u64,
    pub hard_limit: u64,
    pub connection_limit: u64,
    pub budgets: [u64; BUDGETS],
}

impl Sizes {
    pub fn derive(program: &Program, stock: &[Record]) -> Self {
        let most = |figure: fn(&Record) -> u64| stock.iter().map(figure).max().unwrap_or(0);
        let limit = |peak: u64, percent: u64| (peak * 4).div_ceil(3).max(LEAST) * percent / 100;
        let slot_peaks = &stock.last().expect("a program has steps").slot_peaks;
        // Whoever uses a shared cache may come to pay for all of it.
        let peak_of = |slots: &[usize]| -> u64 {
            let shares = slots.iter().any(|slot| program.sharers.contains(slot));
            let is_paid_for = |slot: &usize| slots.contains(slot) || shares && program.sharers.contains(slot);
            (0..slot_peaks.len()).filter(is_paid_for).map(|slot| slot_peaks[slot]).sum()
        };
        let heaviest = (0..slot_peaks.len()).map(|slot| peak_of(&[slot])).max().unwrap_or(0);
        let (settings, peak, pages) = (&program.settings, most(|step| step.peak), most(|step| step.page_peak));
        Self {
            cache_size: (pages + pages / 16).max(LEAST) * settings.cache_size / 100,
            soft_limit: limit(peak, settings.soft_limit),
            hard_limit: limit(peak, settings.hard_limit),
            connection_limit: limit(heaviest, settings.connection_limit),
            budgets: program.budgets.each_ref().map(|slots| limit(peak_of(slots), settings.budget_limit)),
        }
    }

    /// The four sizes by their names in the report, in the order that `steps.c` takes them.
    pub fn named(&self) -> [(&'static str, u64); 4] {
        [
            ("cache_size", self.cache_size),
            ("soft_limit", self.soft_limit),
            ("hard_limit", self.hard_limit),
            ("connection_limit", self.connection_limit),
        ]
    }
}

#[test]
fn sizes_follow_stocks_peaks() {
    let settings = crate::program::Settings {
        cache_size: 100,
        hard_limit: 150,
        connection_limit: 100,
        budget_limit: 100,
        ..Default::default()
    };
    let program = Program { settings, budgets: [vec![0, 2], vec![2]], sharers: vec![0, 1], ..Program::default() };
    let slot_peaks = vec![3 * MIB, 9 * MIB, 6 * MIB];
    let stock = [
        Record { peak: 30 * MIB, page_peak: MIB, ..Record::default() },
        Record { peak: 20 * MIB, page_peak: 16 * MIB, slot_peaks, ..Record::default() },
    ];
    let sizes = Sizes::derive(&program, &stock);
    assert_eq!(sizes.named().map(|(_, bytes)| bytes), [17 * MIB, 0, 60 * MIB, 16 * MIB]);
    assert_eq!(sizes.budgets, [24 * MIB, 8 * MIB]);
}
