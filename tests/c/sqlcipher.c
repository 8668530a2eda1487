/* What SQLCipher's wrapper of the allocator must keep doing. */
#include "check.h"

static void counts_limits_and_wipes(void) {
  sqlite3 *db = open_database("secret.db"), *memory = open_database(":memory:");
  OK(try_sql(db, "PRAGMA cipher_log_level=NONE; PRAGMA cipher_memory_security=ON; PRAGMA key='k'; PRAGMA kdf_iter=2; CREATE TABLE t(x);"
                 SERIES(500) "INSERT INTO t SELECT zeroblob(1000) FROM n"));
  CHECK_THAT(used(), >, 500000);

  /* Its neighbours keep the block's memory mapped once it is freed. */
  char *before = must_allocate(200), *volatile secret = memset(must_allocate(200), 's', 200), *after = must_allocate(200);
  sqlite3_free(secret);
  CHECK(!memmem(secret + 32, 160, "ssss", 4));
  sqlite3_free(before), sqlite3_free(after);

  sqlite3_hard_heap_limit64(4 * MIB);
  CHECK_THAT(try_sql(memory, "CREATE TABLE t(x);" SERIES(5000) "INSERT INTO t SELECT zeroblob(1000) FROM n"), ==, SQLITE_NOMEM);
  CHECK_THAT(query_number(db, "SELECT count(*) FROM t"), ==, 500);
}

MAIN(CASE(counts_limits_and_wipes))
