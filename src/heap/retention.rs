//! How many dirty units are kept rather than purged. All sizes here are in units.
//!
//! Memory that is freed once should go back to the OS, and memory that a loop frees and allocates again should not.
//! So the purge threshold is 2 MiB plus 1/16 of what is in use, plus what was *reused*: purged, and then faulted in
//! again within a second. That term is at most 64 MiB. Threads that merely overlap look like a loop too, so if another
//! thread purged the memory, it is at most 10 MiB, or one block, until that has happened three times in a row. It is
//! lost when the threshold is exceeded, or for a loop at the bound, when it is exceeded twice over; and it decays when
//! it lies unused. Beyond a few MiB, dirty units count against the soft limit. Where address space is scarce, nothing
//! is kept for a loop.

use super::chunk::UNIT;
use crate::os::thread;

pub const MIB: usize = (1 << 20) / UNIT;
const BASE: usize = 2 * MIB;
const MOST_ON_TRIAL: usize = 10 * MIB;
const MOST: usize = 64 * MIB;
const ROUNDS_OF_A_LOOP: u32 = 3;
const REUSE_WITHIN_MILLIS: u64 = 1000;
pub const DECAY_MILLIS: u64 = 1500;
/// What stays when the threshold is exceeded.
pub const LITTLE: usize = BASE / 4;

/// Whether this many bytes are clearly more than is kept with no loop.
pub fn is_beyond_base(bytes: usize) -> bool {
    bytes > (BASE + LITTLE) * UNIT
}

pub struct Retention {
    reused: usize,
    /// Purged and not yet faulted in again, when either last happened, and the thread that purged.
    purged: usize,
    purged_at: u64,
    purged_by: usize,
    /// Times in a row that memory was purged and then missed.
    rounds: u32,
    /// Whether nothing has been faulted in since the last purge.
    is_purging: bool,
    /// The most that was ever in use.
    peak: usize,
    /// The peak when the rounds began. A heap that outgrows it is not looping.
    peak_of_loop: usize,
    /// The fewest dirty units since the last decay, and the time of that.
    unused: usize,
    decayed_at: u64,
    /// When a MiB was last freed, and the units freed since.
    freed_at: u64,
    freed: usize,
    /// 0 for none.
    pub soft_limit: usize,
}

impl Retention {
    pub const NEW: Self = Self {
        reused: 0,
        purged: 0,
        purged_at: 0,
        purged_by: 0,
        rounds: 0,
        is_purging: false,
        peak: 0,
        peak_of_loop: 0,
        unused: 0,
        decayed_at: 0,
        freed_at: 0,
        freed: 0,
        soft_limit: 0,
    };

    /// Whether memory that is purged now is likely to be missed.
    pub fn expects_reuse(&self) -> bool {
        self.rounds >= 2
    }

    /// Whether memory is kept for a loop, and has to [`decay`](Self::decay) in time.
    pub fn is_keeping(&self) -> bool {
        self.reused > BASE
    }

    /// Notes the units in use and dirty after an allocation, and returns whether that set a new peak.
    pub fn note_use(&mut self, in_use: usize, dirty: usize) -> bool {
        self.unused = self.unused.min(dirty);
        if in_use > self.peak_of_loop + self.peak_of_loop / 4 {
            (self.peak_of_loop, self.rounds) = (in_use, 0);
        }
        let is_peak = in_use > self.peak;
        self.peak = self.peak.max(in_use);
        is_peak
    }

    /// Notes units that have to come from the OS.
    pub fn note_faults(&mut self, units: usize, now: impl FnOnce() -> u64) {
        if self.purged == 0 {
            return;
        }
        let now = now();
        if now - self.purged_at > REUSE_WITHIN_MILLIS {
            (self.purged, self.rounds) = (0, 0);
            return;
        }
        let missed = units.min(self.purged);
        (self.purged, self.purged_at) = (self.purged - missed, now);
        self.rounds = self.rounds.saturating_add(core::mem::take(&mut self.is_purging).into());
        // A quarter more, since no two rounds are quite alike.
        let most = if self.rounds >= ROUNDS_OF_A_LOOP || self.purged_by == thread::id() {
            MOST
        } else {
            (missed + missed / 4).clamp(MOST_ON_TRIAL, MOST).max(self.reused)
        };
        self.reused = (self.reused + missed + missed.div_ceil(4)).min(most);
    }

    /// Whether units that have to come from the OS are, for the most part, ones that a loop has just given to it.
    pub fn has_just_purged(&self, units: usize, now: impl FnOnce() -> u64) -> bool {
        units > 0 && self.purged >= units - units / 4 && now() - self.purged_at <= REUSE_WITHIN_MILLIS
    }

    pub fn room_under_limit(&self, resident: usize) -> usize {
        if self.soft_limit == 0 { usize::MAX } else { self.soft_limit.saturating_sub(resident) }
    }

    /// How many dirty units to keep, if the soft limit has no room for all.
    pub fn keep_under_limit(&self, in_use: usize, dirty: usize) -> Option<usize> {
        // The limit counts usable bytes, so a heap that has reached it has a little more. Giving that back whenever
        // a commit empties a cache would only have it faulted in again.
        let top = self.peak.clamp(self.soft_limit, self.soft_limit + self.soft_limit / 16 + BASE);
        let is_over = self.soft_limit > 0 && dirty > top.saturating_sub(in_use) + BASE / 2;
        is_over.then(|| self.soft_limit.saturating_sub(in_use) + LITTLE)
    }

    /// After growth: how many dirty units to keep, if they would raise the process's peak without being of use.
    pub fn keep_after_growth(&self, in_use: usize, dirty: usize) -> Option<usize> {
        debug_assert!(in_use <= self.peak, "`note_use` comes first");
        let room = self.peak + self.peak / 24 + MIB - in_use;
        (dirty > room && !self.expects_reuse()).then(|| room.saturating_sub(MIB / 2))
    }

    pub fn note_free(&mut self, units: usize, now: impl FnOnce() -> u64) {
        self.freed += units;
        if self.freed >= MIB {
            (self.freed_at, self.freed) = (now(), 0);
        }
    }

    /// After a free: how many dirty units to keep, if not all.
    pub fn keep_after_free(&mut self, in_use: usize, dirty: usize) -> Option<usize> {
        // The tail of a burst is no more likely to be needed than the rest of it.
        let is_burst = self.purged == MOST && self.reused == 0;
        let least = if is_burst { BASE / 2 } else { BASE } + in_use / 16;
        if dirty <= least + self.reused {
            return None;
        }
        // A loop that is larger than the bound still gains from what fits, unless it is far larger.
        let excess = dirty - self.reused - least / 2;
        if self.reused == MOST && self.purged + excess < MOST {
            return Some(dirty - excess);
        }
        self.reused = 0;
        Some(LITTLE + in_use / 32)
    }

    /// How many dirty units to keep, if a loop is no longer to have these.
    pub fn keep_without(&mut self, units: usize, dirty: usize) -> Option<usize> {
        // Twice as many, for the tables and the prefaulted units that came with them. What a larger loop needs stays.
        let unwanted = units.saturating_mul(2);
        self.reused = self.reused.saturating_sub(unwanted);
        (dirty > 2 * LITTLE).then(|| dirty.saturating_sub(unwanted).max(LITTLE))
    }

    /// Once in each [`DECAY_MILLIS`]: how many dirty units to keep, if some have lain unused all that time.
    pub fn decay(&mut self, dirty: usize, now: u64) -> Option<usize> {
        if now.saturating_sub(self.decayed_at) < DECAY_MILLIS {
            return None;
        }
        if now.saturating_sub(self.freed_at.max(self.purged_at)) >= DECAY_MILLIS {
            (self.unused, self.reused) = (dirty, 0);
        }
        let mut keep = dirty;
        if self.unused > BASE {
            self.reused = self.reused.saturating_sub(self.unused);
            keep = dirty.saturating_sub(self.unused) + LITTLE;
        }
        (self.unused, self.decayed_at) = (keep, now);
        (keep < dirty).then_some(keep)
    }

    /// Returns how many units have been purged lately, and not been missed.
    pub fn note_purge(&mut self, units: usize, now: u64) -> usize {
        if now - self.purged_at > REUSE_WITHIN_MILLIS {
            (self.purged, self.rounds) = (0, 0);
        }
        self.purged = (self.purged + units).min(MOST);
        (self.purged_at, self.purged_by) = (now, thread::id());
        self.is_purging = true;
        self.purged
    }

    /// Forgets every loop, since the program asked for its memory back.
    pub fn forget(&mut self) {
        *self = Self { peak: self.peak, soft_limit: self.soft_limit, ..Self::NEW };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Allocates and frees `mib` at a time `now`, and returns the MiB that had to be faulted in and that stay.
    fn round(retention: &mut Retention, dirty: &mut usize, mib: usize, now: u64) -> (usize, usize) {
        let faults = (mib * MIB).saturating_sub(*dirty);
        *dirty = dirty.saturating_sub(mib * MIB);
        retention.note_use(mib * MIB, *dirty);
        retention.note_faults(faults, || now);
        *dirty += mib * MIB;
        retention.note_free(mib * MIB, || now);
        if let Some(keep) = retention.keep_after_free(0, *dirty) {
            retention.note_purge(*dirty - keep, now);
            *dirty = keep;
        }
        (faults / MIB, *dirty / MIB)
    }

    #[test]
    fn bursts_leave_nothing_and_loops_keep_their_memory() {
        for (mib, pause, last) in
            [(8, 10, (0, 8)), (40, 10, (0, 40)), (40, 2000, (39, 0)), (90, 10, (25, 65)), (200, 10, (199, 0))]
        {
            let (mut retention, mut dirty) = (Retention::NEW, 0);
            let rounds: Vec<_> = (1..9).map(|n| round(&mut retention, &mut dirty, mib, n * pause)).collect();
            assert_eq!((rounds[0], rounds[7]), ((mib, 0), last), "{mib} MiB every {pause} ms");
        }
    }

    #[test]
    fn one_thread_shows_a_loop_sooner_than_several() {
        let kept_after_second_round = |is_same_thread: bool| {
            let (mut retention, mut dirty) = (Retention::NEW, 0);
            round(&mut retention, &mut dirty, 24, 1);
            retention.purged_by += usize::from(!is_same_thread);
            (0..24).for_each(|_| retention.note_faults(MIB, || 2));
            retention.keep_after_free(0, 24 * MIB).unwrap_or(24 * MIB) / MIB
        };
        assert_eq!([true, false].map(kept_after_second_round), [24, 0]);
    }

    #[test]
    fn dirty_units_count_against_the_soft_limit_and_the_peak() {
        let mut retention = Retention { soft_limit: 32 * MIB, ..Retention::NEW };
        retention.note_use(24 * MIB, 0);
        let dirty = [13, 14].map(|mib| mib * MIB);
        assert_eq!(dirty.map(|dirty| retention.keep_under_limit(20 * MIB, dirty)), [None, Some(12 * MIB + LITTLE)]);
        assert_eq!(dirty.map(|dirty| retention.keep_after_growth(13 * MIB, dirty)), [None, Some(13 * MIB - MIB / 2)]);
        assert_eq!([30, 40].map(|mib| retention.room_under_limit(mib * MIB)), [2 * MIB, 0]);
    }

    fn after_a_loop() -> (Retention, usize) {
        let (mut retention, mut dirty) = (Retention::NEW, 0);
        for now in 1..9 {
            round(&mut retention, &mut dirty, 40, now);
        }
        assert!(retention.is_keeping() && dirty == 40 * MIB);
        (retention, dirty)
    }

    #[test]
    fn what_a_loop_left_goes_at_the_first_look_after_a_pause() {
        let (mut retention, dirty) = after_a_loop();
        assert_eq!([100, 5000].map(|now| retention.decay(dirty, now)), [None, Some(LITTLE)]);
        assert!(!retention.is_keeping());
    }

    #[test]
    fn a_loop_keeps_only_what_has_not_been_given_back() {
        for (mib, keep, is_keeping) in [(4, 32 * MIB, true), (30, LITTLE, false)] {
            let (mut retention, dirty) = after_a_loop();
            assert_eq!((retention.keep_without(mib * MIB, dirty), retention.is_keeping()), (Some(keep), is_keeping));
        }
    }

    #[test]
    fn a_loop_just_beyond_the_bound_keeps_what_fits_from_its_second_round() {
        let (mut retention, mut dirty) = (Retention::NEW, 0);
        assert_eq!([1, 2, 3].map(|now| round(&mut retention, &mut dirty, 72, now)), [(72, 0), (71, 65), (7, 65)]);
    }

    #[test]
    fn a_loop_that_shrinks_keeps_only_what_it_needs() {
        let (mut retention, mut dirty) = after_a_loop();
        for now in (100..4000).step_by(100) {
            assert_eq!(round(&mut retention, &mut dirty, 8, now).0, 0);
            dirty = retention.decay(dirty, now).unwrap_or(dirty);
        }
        assert_eq!(dirty / MIB, 8);
    }
}
