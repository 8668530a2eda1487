//! What follows the closing of the last cache that has pages of a file.

use super::{POOL, quota};
use crate::alloc::control;
use crate::pcache::policy::payback::{self, Life};
use core::sync::atomic::Ordering::Relaxed;

/// After any cache has been closed. No further call may come, so what the heap keeps for a loop would stay for good.
pub fn after_close(life: Option<Life>) {
    if quota::total() > 0 {
        return;
    }
    control::give_back(quota::take_peak());
    if let Some(life) = life {
        let _ = POOL
            .wait
            .try_update(Relaxed, Relaxed, |wait| Some(payback::next_wait(wait, life)).filter(|&next| next != wait));
    }
}

/// Whether a cache that has had this many misses may borrow.
pub fn has_waited(misses: u32) -> bool {
    misses >= POOL.wait.load(Relaxed)
}
