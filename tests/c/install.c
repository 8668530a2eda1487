/* The one-call install, at the right and the wrong time. Built without INSTALLED, so the cases call it. */
#include "check.h"

static void too_late(void) {
  sqlite3 *db = open_database(":memory:");
  char *text = sqlite3_mprintf("%d", 1);
  CHECK_THAT(sqalloc_install(SQALLOC_ACCOUNTING_LEDGER), ==, SQLITE_MISUSE);
  do_some_sql(NULL);
  CHECK_THAT(sqlite3_memory_used(), >, 0);
  sqlite3_free(text);
  OK(sqlite3_close(db));
  CHECK_THAT(sqlite3_memory_used(), ==, 0);
}

static void after_shutdown(void) {
  too_late();
  OK(sqlite3_shutdown());
  OK(sqalloc_install(SQALLOC_ACCOUNTING_LEDGER));
  do_some_sql(NULL);
  CHECK_THAT(snapshot().peak, >, 50 * KIB);
}

static void ledger(void) {
  CHECK_THAT(sqalloc_install(0), ==, SQLITE_MISUSE);
  OK(sqalloc_install(SQALLOC_ACCOUNTING_LEDGER));
  CHECK_THAT(sqalloc_hard_limit(4 * MIB), ==, 0);
  CHECK_THAT(sqalloc_soft_limit(2 * MIB), ==, 4 * MIB);
  sqlite3 *db = open_database(":memory:");
  OK(sqalloc_install(SQALLOC_ACCOUNTING_LEDGER));
  CHECK_THAT(sqalloc_install(SQALLOC_ACCOUNTING_SQLITE), ==, SQLITE_MISUSE);
  CHECK_THAT(query_number(db, "PRAGMA soft_heap_limit"), ==, 2 * MIB);
  CHECK_THAT(try_sql(db, "SELECT randomblob(5000000)"), ==, SQLITE_NOMEM);
  OK(try_sql(db, "SELECT randomblob(1000000)"));
  CHECK(snapshot().in_use > 0 && snapshot().refusals == 1 && snapshot().largest_request >= 5000000);
  CHECK_THAT(sqalloc_reset_peak(), >, 1000000);
  CHECK_THAT(snapshot().peak, ==, snapshot().in_use);
  OK(sqlite3_close(db));
}

static void sqlite_counts(void) {
  OK(sqalloc_install(SQALLOC_ACCOUNTING_SQLITE));
  sqlite3 *db = open_database(":memory:");
  CHECK_THAT(sqlite3_memory_used(), >, 0);
  CHECK_THAT(sqlite3_memory_used(), ==, snapshot().in_use);
  sqalloc_hard_limit(MIB);
  CHECK_THAT(try_sql(db, "SELECT randomblob(5000000)"), ==, SQLITE_NOMEM);
  sqlite3_hard_heap_limit64(0);
  OK(try_sql(db, "SELECT randomblob(5000000)"));
  OK(sqlite3_close(db));
}

MAIN(CASE(too_late), CASE(after_shutdown), CASE(ledger), CASE(sqlite_counts))
