/* Fault injection and the fixed buffer, under real SQLite. */
#include "check.h"
#include "no_system_calls.h"

static void counts_requests(void) {
  void *block = must_allocate(10);
  for (int i = 0; i < 100; i++) sqlite3_free(must_allocate(10));
  sqalloc_fail_at(2);
  sqlite3_free(must_allocate(10));
  CHECK(!sqalloc_faults_fired() && !sqlite3_realloc(block, 900) && sqalloc_faults_fired() == 1);
  sqlite3_free(must_allocate(10));
  sqalloc_fail_from(2);
  sqlite3_free(must_allocate(10));
  CHECK(!sqlite3_malloc(10) && !sqlite3_malloc(10));
  sqalloc_fail_from(0);
  sqlite3_free(must_allocate(10));
  CHECK(sqalloc_faults_fired() == 2 && snapshot().fault_requests == 3);
  sqlite3_free(block);
  CHECK_THAT(used(), ==, 0);
}

static int transaction(void) {
  sqlite3 *db;
  int result = sqlite3_open("bank.db", &db);
  if (result == SQLITE_OK) {
    result = try_sql(db, "PRAGMA synchronous=OFF; PRAGMA cache_size=4; BEGIN;"
                         "UPDATE account SET version=version+1, body=zeroblob(900+version%2*300);"
                         "INSERT INTO history SELECT max(version) FROM account; COMMIT");
  }
  OK(sqlite3_close(db));
  return result;
}

/* The version that every row has. */
static long long checked_version(void) {
  sqlite3 *db = open_database("bank.db");
  CHECK(query_number(db, "SELECT integrity_check = 'ok' FROM pragma_integrity_check"));
  long long version = query_number(db, "SELECT count(*) FROM history");
  CHECK_THAT(query_number(db, "SELECT count(*) FROM account WHERE version = (SELECT count(*) FROM history)"), ==, 30);
  OK(sqlite3_close(db));
  return version;
}

/* Arguments: a PRAGMA that sets the journal mode, and "at" or "from". */
static void every_request_of_a_transaction_fails(void) {
  void (*arm)(uint64_t) = strcmp(arguments[1], "at") == 0 ? sqalloc_fail_at : sqalloc_fail_from;
  sqlite3 *db = open_database("bank.db");
  OK(try_sql(db, arguments[0]));
  OK(try_sql(db, "CREATE TABLE account(version, body); CREATE INDEX by_version ON account(version);"
                 "CREATE TABLE history(version);" SERIES(30) "INSERT INTO account SELECT 0, zeroblob(900) FROM n"));
  OK(sqlite3_close(db));
  long long version = 0, failures = 0;
  for (uint64_t n = 1; n == 1 || sqalloc_faults_fired(); n++) {
    arm(n);
    int result = transaction();
    arm(0);
    CHECK(result == SQLITE_OK || (sqalloc_faults_fired() && (result == SQLITE_NOMEM || result == SQLITE_IOERR_NOMEM)));
    CHECK_THAT(used(), ==, 0);
    long long found = checked_version();
    CHECK(found == version + 1 || (found == version && result != SQLITE_OK));
    version = found;
    failures += result != SQLITE_OK;
  }
  CHECK(failures > 50 && version > 0);
}

static void chosen_by_call(void) {
  CHECK_THAT(sqalloc_set_backend(99), ==, SQLITE_MISUSE);
  for (int backend = SQALLOC_BACKEND_HEAP; backend <= atoi(arguments[0]); backend++) {
    OK(sqlite3_shutdown());
    OK(sqalloc_set_backend(backend));
    run_threads(2, do_some_sql);
    do_some_sql(NULL);
    CHECK_THAT(sqalloc_set_backend(SQALLOC_BACKEND_SYSTEM), ==, SQLITE_MISUSE);
  }
}

static char buffer[MIB];

static void some_sql(void) { do_some_sql(NULL); }

static void fill_the_buffer(void) {
  char *block = must_allocate(100);
  sqlite3 *db = open_database(":memory:");
  CHECK(block > buffer && block < buffer + sizeof buffer);
  CHECK_THAT(try_sql(db, "CREATE TABLE t(x);" SERIES(3000) "INSERT INTO t SELECT zeroblob(1000) FROM n"), ==, SQLITE_NOMEM);
  CHECK_THAT(peak(), >, 950 * KIB);
  OK(sqlite3_close(db));
  sqlite3_free(block);
  some_sql();
  /* Free neighbours were joined again. */
  sqlite3_free(must_allocate(980 * KIB));
}

static void fixed_buffer(void) {
  CHECK_THAT(sqalloc_set_fixed_buffer(buffer, 100), ==, SQLITE_MISUSE);
  OK(sqalloc_set_fixed_buffer(buffer + 1, sizeof buffer - 1));
  some_sql();
  without_system_calls(some_sql, fill_the_buffer);
  CHECK_THAT(snapshot().held, ==, sizeof buffer - 1);
}

static void snapshot_can_grow(void) {
  struct {
    sqalloc_stats known;
    uint64_t future;
  } newer;
  void *block = must_allocate(100);
  memset(&newer, 0xFF, sizeof newer);
  OK(sqalloc_get_stats(&newer.known, offsetof(sqalloc_stats, held)));
  CHECK(newer.known.in_use == sqlite3_msize(block) && newer.known.blocks == 1 && newer.known.held == UINT64_MAX);
  OK(sqalloc_get_stats(&newer.known, sizeof newer));
  CHECK(newer.known.held >= newer.known.in_use && newer.future == 0);
  CHECK_THAT(sqalloc_get_stats(NULL, sizeof newer), ==, SQLITE_MISUSE);
  sqlite3_free(block);
}

MAIN(CASE(counts_requests), CASE(every_request_of_a_transaction_fails), CASE(chosen_by_call), CASE(fixed_buffer),
     CASE(snapshot_can_grow))
