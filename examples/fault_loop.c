/* Fails each allocation of a job in turn, until a run is clean. */
#include <sqalloc.h>
#include <sqlite3.h>
#include <stdio.h>

static int job(void) {
  sqlite3 *db;
  int result = sqlite3_open(":memory:", &db);
  if (result == SQLITE_OK) result = sqlite3_exec(db, "CREATE TABLE t(x); INSERT INTO t VALUES (1)", NULL, NULL, NULL);
  sqlite3_close(db);
  return result;
}

int main(void) {
  if (sqalloc_install(SQALLOC_ACCOUNTING_LEDGER) != SQLITE_OK || sqlite3_initialize() != SQLITE_OK) return 1;
  for (unsigned n = 1;; n++) {
    sqalloc_stats stats;
    sqalloc_fail_at(n);
    int result = job();
    sqalloc_fail_at(0);
    sqalloc_get_stats(&stats, sizeof stats);
    if ((result != SQLITE_OK && result != SQLITE_NOMEM) || stats.in_use != 0) {
      printf("request %u: %s, %llu bytes leaked\n", n, sqlite3_errstr(result), (unsigned long long)stats.in_use);
      return 1;
    }
    if (!sqalloc_faults_fired()) {
      printf("survived the failure of each of %u requests\n", n - 1);
      return result;
    }
  }
}
