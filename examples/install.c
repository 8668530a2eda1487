/* One call at start-up, into a SQLite that is already built. */
#include <sqalloc.h>
#include <sqlite3.h>
#include <stdio.h>

int main(void) {
  sqlite3 *db;
  sqalloc_stats stats;
  int result = sqalloc_install(SQALLOC_ACCOUNTING_LEDGER);
  if (result != SQLITE_OK) {
    fprintf(stderr, "sqalloc_install: %s\n", sqlite3_errstr(result));
    return 1;
  }
  result = sqlite3_open(":memory:", &db);
  if (result == SQLITE_OK) result = sqlite3_exec(db, "CREATE TABLE t AS SELECT 6 * 7", NULL, NULL, NULL);
  sqalloc_get_stats(&stats, sizeof stats);
  printf("%llu bytes in use\n", (unsigned long long)stats.in_use);
  sqlite3_close(db);
  return result;
}
