//! sqalloc under rusqlite: statistics, a hard limit, and a simulated out-of-memory error.

use rusqlite::{Connection, ErrorCode};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    sqalloc::install(sqalloc::Accounting::Ledger)?;
    sqalloc::set_hard_limit(Some(8 << 20));

    let db = Connection::open_in_memory()?;
    let blob = |bytes: i64| db.query_row("SELECT length(randomblob(?))", [bytes], |row| row.get::<_, i64>(0));
    let out_of_memory = |bytes: i64| blob(bytes).is_err_and(|e| e.sqlite_error_code() == Some(ErrorCode::OutOfMemory));

    assert!(out_of_memory(9 << 20), "the hard limit holds");
    sqalloc::faults::fail_from(1);
    assert!(out_of_memory(1 << 20) && sqalloc::faults::fired() > 0, "an injected fault fires");
    sqalloc::faults::disarm();
    assert_eq!(blob(1 << 20)?, 1 << 20, "the connection works afterwards");

    let stats = sqalloc::stats();
    println!("SQLite {}: {} bytes in use, {} at the peak", rusqlite::version(), stats.in_use, stats.peak);
    Ok(())
}
