//! A program that `tests/packaging.rs` builds against the packaged crate.

use sqlx::{Connection, SqliteConnection};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    sqalloc::install(sqalloc::Accounting::Ledger)?;
    pollster::block_on(async {
        let mut db = SqliteConnection::connect("sqlite::memory:").await?;
        let length: i64 = sqlx::query_scalar("SELECT length(randomblob(1000000))").fetch_one(&mut db).await?;
        assert!(length == 1_000_000 && sqalloc::stats().peak > 1_000_000);
        assert_eq!(sqalloc::install(sqalloc::Accounting::Sqlite), Err(sqalloc::Error::TooLate));
        Ok(db.close().await?)
    })
}
