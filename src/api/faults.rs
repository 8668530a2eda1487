//! Simulated out-of-memory, over any backend and on every thread.
//!
//! Each allocation or resize is one request. Raise N until nothing fires, and every out-of-memory path
//! of the code under test has run:
//!
//! ```
//! use sqalloc::faults;
//!
//! sqalloc::install(sqalloc::Accounting::Ledger)?;
//! for n in 1.. {
//!     faults::fail_at(n);
//!     let outcome = rusqlite::Connection::open_in_memory().and_then(|db| db.execute("CREATE TABLE t(x)", []));
//!     faults::disarm();
//!     assert_eq!(sqalloc::stats().in_use, 0, "a leak when request {n} fails");
//!     if faults::fired() == 0 {
//!         outcome?;
//!         break;
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use crate::alloc::control;
use crate::backends::fault::{self, Plan};
use crate::settings;

fn arm(plan: Plan) {
    settings::get();
    control::arm_faults(plan);
}

/// Fails the `n`th request from now, counting from 1, and no other. 0 disarms.
pub fn fail_at(n: u64) {
    arm(Plan::At(n));
}

/// Fails the `n`th request from now, counting from 1, and every later one. 0 disarms.
pub fn fail_from(n: u64) {
    arm(Plan::From(n));
}

/// Stops failing requests. [`fired`] keeps its count.
pub fn disarm() {
    fail_at(0);
}

/// How many requests were made to fail since faults were last armed.
pub fn fired() -> u64 {
    fault::fired()
}
