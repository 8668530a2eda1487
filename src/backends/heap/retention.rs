//! How many free units may stay resident. All sizes here are in units.
//!
//! Memory that is freed once should go back to the OS, and memory that a loop frees and takes again should
//! not. So the allowance is 2 MiB plus 1/16 of what is in use, plus what was *reused*: given back, and then
//! faulted in again within a second. That part is at most 64 MiB. Threads that merely overlap look like a loop
//! too, so if another thread gave the memory back, it is at most 10 MiB, or one block, until that has happened
//! three times in a row. It is lost when the allowance is exceeded, or for a loop at the bound, when it is
//! exceeded twice over; and it fades when it lies unused.

use super::chunk::UNIT;
use crate::os::thread;

pub const MIB: usize = (1 << 20) / UNIT;
const BASE: usize = 2 * MIB;
const MOST_ON_TRIAL: usize = 10 * MIB;
const MOST: usize = 64 * MIB;
const ROUNDS_OF_A_LOOP: u32 = 3;
const REUSE_WITHIN_MILLIS: u64 = 1000;
const FADE_MILLIS: u64 = 4000;

pub struct Retention {
    reused: usize,
    /// Given back and not yet faulted in again, and when either last happened.
    given_back: usize,
    given_back_at: u64,
    given_back_by: usize,
    /// Times in a row that memory was given back and then missed.
    rounds: u32,
    is_giving_back: bool,
    /// The most that was ever in use.
    peak: usize,
    /// The peak when the rounds began. A heap that outgrows it is not looping.
    peak_of_loop: usize,
    /// The fewest free resident units since that time.
    unused: (usize, u64),
}

impl Retention {
    pub const NEW: Self = Self {
        reused: 0,
        given_back: 0,
        given_back_at: 0,
        given_back_by: 0,
        rounds: 0,
        is_giving_back: false,
        peak: 0,
        peak_of_loop: 0,
        unused: (0, 0),
    };

    /// Whether memory that goes back now is likely to be missed.
    pub fn expects_reuse(&self) -> bool {
        self.rounds >= 2
    }

    /// Notes a take that left these figures, and returns whether it set a new peak.
    pub fn note_take(&mut self, in_use: usize, dirty: usize) -> bool {
        self.unused.0 = self.unused.0.min(dirty);
        if in_use > self.peak_of_loop + self.peak_of_loop / 4 {
            (self.peak_of_loop, self.rounds) = (in_use, 0);
        }
        let is_peak = in_use > self.peak;
        self.peak = self.peak.max(in_use);
        is_peak
    }

    /// Notes units that have to come from the OS.
    pub fn note_faults(&mut self, units: usize, now: impl FnOnce() -> u64) {
        if self.given_back == 0 {
            return;
        }
        let now = now();
        if now - self.given_back_at > REUSE_WITHIN_MILLIS {
            (self.given_back, self.rounds) = (0, 0);
            return;
        }
        let missed = units.min(self.given_back);
        (self.given_back, self.given_back_at) = (self.given_back - missed, now);
        self.rounds = self.rounds.saturating_add(core::mem::take(&mut self.is_giving_back).into());
        // A quarter more, since no two rounds are quite alike.
        let most = if self.rounds >= ROUNDS_OF_A_LOOP || self.given_back_by == thread::id() {
            MOST
        } else {
            (missed + missed / 4).clamp(MOST_ON_TRIAL, MOST).max(self.reused)
        };
        self.reused = (self.reused + missed + missed.div_ceil(4)).min(most);
    }

    /// After growth: how many free units to keep, if they would raise the process's peak without being of use.
    pub fn keep_after_growth(&self, in_use: usize, dirty: usize) -> Option<usize> {
        let room = self.peak + self.peak / 24 + MIB - in_use;
        (dirty > room && !self.expects_reuse()).then_some(room.saturating_sub(MIB / 2))
    }

    /// After a free: how many free units to keep, if not all.
    pub fn keep_after_free(&mut self, in_use: usize, dirty: usize, now: impl FnOnce() -> u64) -> Option<usize> {
        // The tail of a burst is no more likely to be needed than the rest of it.
        let is_burst = self.given_back == MOST && self.reused == 0;
        let least = if is_burst { BASE / 2 } else { BASE } + in_use / 16;
        if dirty <= least {
            return None;
        }
        if dirty > least + self.reused {
            // A loop that is larger than the bound still gains from what fits, unless it is far larger.
            let excess = dirty - self.reused - least / 2;
            if self.rounds >= ROUNDS_OF_A_LOOP && self.reused == MOST && self.given_back + excess < MOST {
                return Some(dirty - excess);
            }
            self.reused = 0;
            return Some(BASE / 4 + in_use / 32);
        }
        let (now, (unused, since)) = (now(), self.unused);
        if now - since < FADE_MILLIS {
            return None;
        }
        self.reused = self.reused.saturating_sub(unused);
        self.unused = (dirty - unused.min(dirty), now);
        (unused > least).then_some(self.unused.0)
    }

    pub fn note_given_back(&mut self, units: usize, now: u64) {
        if now - self.given_back_at > REUSE_WITHIN_MILLIS {
            (self.given_back, self.rounds) = (0, 0);
        }
        (self.given_back, self.given_back_at, self.is_giving_back) = ((self.given_back + units).min(MOST), now, true);
        self.given_back_by = thread::id();
    }

    /// Forgets every loop, since the program asked for its memory back.
    pub fn forget(&mut self) {
        *self = Self { peak: self.peak, ..Self::NEW };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes and frees `mib` at a time `now`, and returns the MiB that had to be faulted in and that stay.
    fn round(retention: &mut Retention, dirty: &mut usize, mib: usize, now: u64) -> (usize, usize) {
        let faults = (mib * MIB).saturating_sub(*dirty);
        *dirty = dirty.saturating_sub(mib * MIB);
        retention.note_take(mib * MIB, *dirty);
        retention.note_faults(faults, || now);
        *dirty += mib * MIB;
        if let Some(keep) = retention.keep_after_free(0, *dirty, || now) {
            retention.note_given_back(*dirty - keep, now);
            *dirty = keep;
        }
        (faults / MIB, *dirty / MIB)
    }

    #[test]
    fn bursts_leave_nothing_and_loops_settle() {
        for (mib, pause, settled) in
            [(8, 10, (0, 8)), (40, 10, (0, 40)), (40, 2000, (39, 0)), (90, 10, (25, 65)), (200, 10, (199, 0))]
        {
            let (mut retention, mut dirty) = (Retention::NEW, 0);
            let rounds: Vec<_> = (1..9).map(|n| round(&mut retention, &mut dirty, mib, n * pause)).collect();
            assert_eq!((rounds[0], rounds[7]), ((mib, 0), settled), "{mib} MiB every {pause} ms");
        }
    }

    #[test]
    fn one_thread_shows_a_loop_sooner_than_several() {
        let kept_after_second_round = |is_same_thread: bool| {
            let (mut retention, mut dirty) = (Retention::NEW, 0);
            round(&mut retention, &mut dirty, 24, 1);
            retention.given_back_by += usize::from(!is_same_thread);
            (0..24).for_each(|_| retention.note_faults(MIB, || 2));
            retention.keep_after_free(0, 24 * MIB, || 2).unwrap_or(24 * MIB) / MIB
        };
        assert_eq!([true, false].map(kept_after_second_round), [24, 0]);
    }

    #[test]
    fn what_a_loop_left_fades() {
        let (mut retention, mut dirty) = (Retention::NEW, 0);
        (1..9).for_each(|now| _ = round(&mut retention, &mut dirty, 40, now));
        let later = [5000, 10_000, 15_000].map(|now| round(&mut retention, &mut dirty, 1, now));
        assert_eq!((later[0], later[2]), ((0, 40), (0, 1)));
    }
}
