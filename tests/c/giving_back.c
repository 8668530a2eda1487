/* Free memory goes back to the OS, but not so eagerly that a steady loop pays for it. */
#include "check.h"
#include "no_system_calls.h"
#include "pages.h"

enum { WORKERS = 8 };
static pthread_barrier_t step;

/* A heavy job on a scratch connection, between the small allocations of one that stays open. */
static void *work_then_idle(void *unused) {
  sqlite3 *lasting = open_database(":memory:"), *scratch = open_database(":memory:");
  sqlite3_stmt *cached[10];
  char *set_up = sqlite3_mprintf("PRAGMA page_size=%s; CREATE TABLE job(body)", arguments[0]);
  OK(try_sql(scratch, set_up));
  sqlite3_free(set_up);
  for (int i = 0; i < COUNT(cached); i++) {
    OK(try_sql(scratch, SERIES(100) "INSERT INTO job SELECT zeroblob(12000) FROM n"));
    OK(sqlite3_prepare_v2(lasting, "SELECT name FROM sqlite_master ORDER BY 1", -1, &cached[i], NULL));
  }
  pthread_barrier_wait(&step);
  OK(sqlite3_close(scratch));
  pthread_barrier_wait(&step), pthread_barrier_wait(&step);
  for (int i = 0; i < COUNT(cached); i++) OK(sqlite3_finalize(cached[i]));
  OK(sqlite3_close(lasting));
  return unused;
}

static void after_a_burst(void) {
  OK(pthread_barrier_init(&step, NULL, WORKERS + 1));
  Threads workers = start_threads(WORKERS, work_then_idle);
  pthread_barrier_wait(&step), pthread_barrier_wait(&step);
  CHECK_THAT(process_bytes("VmHWM:"), >, 90 * MIB);
  CHECK_THAT(process_bytes("VmRSS:"), <, 16 * MIB);
  long long held = (long long)snapshot().held, given = (long long)sqalloc_trim();
  CHECK(given > 0 && (long long)snapshot().held == held - given);
  CHECK_THAT(snapshot().held, <, used() + 3 * MIB);
  pthread_barrier_wait(&step);
  join_threads(workers);
  OK(sqlite3_shutdown());
  CHECK_THAT(snapshot().held, <, 64 * KIB);
}

static void *fill_the_cache_then_idle(void *unused) {
  for (int round = 0; round < 3; round++) {
    for (int size = 16; size < 100000; size += size / 8) {
      void *blocks[4];
      for (int i = 0; i < COUNT(blocks); i++) blocks[i] = memset(must_allocate(size), 1, size);
      for (int i = 0; i < COUNT(blocks); i++) sqlite3_free(blocks[i]);
    }
  }
  pthread_barrier_wait(&step), pthread_barrier_wait(&step);
  return unused;
}

static void idle_threads_hold_little(void) {
  enum { IDLERS = 64 };
  OK(pthread_barrier_init(&step, NULL, IDLERS + 1));
  Threads idlers = start_threads(IDLERS, fill_the_cache_then_idle);
  pthread_barrier_wait(&step);
  CHECK_THAT(snapshot().held, <, 28 * MIB);
  sqalloc_trim();
  CHECK_THAT(snapshot().held, <, IDLERS * 4 * KIB + 64 * KIB);
  pthread_barrier_wait(&step);
  join_threads(idlers);
}

/* Cached blocks that are each the last of their span would keep all those spans. */
static void after_frees_in_random_order(void) {
  static void *blocks[400000];
  uint64_t seed = 1;
  for (int i = 0; i < COUNT(blocks); i++) blocks[i] = must_allocate(1 + next_random(&seed) % 500);
  for (int left = COUNT(blocks); left > 0; left--) {
    void **chosen = &blocks[next_random(&seed) % (uint32_t)left], *busy[64];
    sqlite3_free(*chosen);
    *chosen = blocks[left - 1];
    if (left % 100) continue;
    for (int i = 0; i < COUNT(busy); i++) busy[i] = must_allocate(1 + next_random(&seed) % 500);
    for (int i = 0; i < COUNT(busy); i++) sqlite3_free(busy[i]);
  }
  CHECK_THAT(snapshot().held, <, 10 * MIB);
}

static void grow_and_drop(void) {
  sqlite3 *db = open_database(":memory:");
  OK(try_sql(db, "CREATE TABLE t(x);" SERIES(3000) "INSERT INTO t SELECT zeroblob(1000) FROM n"));
  CHECK_THAT(query_number(db, "SELECT length(group_concat(hex(x))) FROM t WHERE rowid <= 1000"), ==, 2000999);
  OK(sqlite3_close(db));
  sqlite3_free(memset(must_allocate(4 * MIB), 1, 4 * MIB));
}

static void a_few_rounds(void) {
  for (int round = 0; round < 3; round++) grow_and_drop();
}

static void many_rounds(void) {
  for (int round = 0; round < 10; round++) a_few_rounds();
}

static void a_warm_loop_makes_no_system_calls(void) {
  /* A big drop first, which leaves the heap at its most eager to give back. */
  OK(try_sql(open_database(":memory:"), "SELECT length(randomblob(8000000)), length(randomblob(8000000))"));
  without_system_calls(a_few_rounds, many_rounds);
}

/* Returns whether the connection's cache grew beyond SQLite's default. */
static int serve_a_request(const char *pragmas, int lookups) {
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, pragmas));
  look_up(db, 12 * 4096, lookups);
  int has_grown = db_figure(db, SQLITE_DBSTATUS_CACHE_USED) > 4 * MIB;
  OK(sqlite3_close(db));
  return has_grown;
}

static void *serve_long_requests(void *unused) {
  for (int request = 0; request < 4; request++) CHECK(serve_a_request(arguments[1], 30000));
  return unused;
}

/* It looks like a loop, but no later call may come to show that the loop has ended. */
static void pages_go_with_the_last_connection(void) {
  make_file("a.db", 4096, 12 * KIB);
  if (!*arguments[1]) sqalloc_cache_size(128 * MIB);
  run_threads(atoi(arguments[0]), serve_long_requests);
  CHECK_THAT(snapshot().held, <, used() + 4 * MIB);
}

/* Each would pay for page faults, and be closed before it had used the pages. The argument is SQL that each runs first. */
static void short_connections_stop_borrowing(void) {
  make_file("a.db", 4096, 12 * KIB);
  sqalloc_cache_size(128 * MIB);
  int borrowers = 0;
  for (int request = 0; request < 10; request++) borrowers += serve_a_request(arguments[0], 6000);
  CHECK_THAT(borrowers, ==, 1);
  CHECK(serve_a_request("", 60000));
}

static sqlite3 *lasting;

static void fill_two_temporary_tables(void) {
  for (int round = 0; round < 4; round++) {
    OK(try_sql(lasting, SERIES(3500) "SELECT count(DISTINCT printf('%400d', i)), count(DISTINCT printf('%401d', i)) FROM n"));
  }
}

/* Their caches are the only ones of files, and close with each statement. */
static void temporary_tables_are_no_last_connection(void) {
  lasting = open_database(":memory:");
  without_system_calls(fill_two_temporary_tables, fill_two_temporary_tables);
}

/* A loop's large blocks are faulted in ahead, which must not make resident what the program never touches. */
static void untouched_blocks_stay_out_of_memory(void) {
  long long before = process_bytes("VmRSS:");
  for (int round = 0; round < 5; round++) sqlite3_free(memset(must_allocate(24 * MIB), 1, MIB));
  CHECK_THAT(process_bytes("VmHWM:"), <, before + 4 * MIB);
  OK(try_sql(open_database(":memory:"), "PRAGMA shrink_memory"));
  sqalloc_trim();
  sqlite3_free(memset(must_allocate(8 * MIB), 1, 8 * MIB));
  for (int block = 0; block < 20; block++) must_allocate(8 * MIB);
  CHECK_THAT(process_bytes("VmHWM:"), <, before + 12 * MIB);
}

MAIN(CASE(pages_go_with_the_last_connection), CASE(short_connections_stop_borrowing), CASE(untouched_blocks_stay_out_of_memory),
     CASE(temporary_tables_are_no_last_connection), CASE(after_a_burst), CASE(idle_threads_hold_little), CASE(after_frees_in_random_order),
     CASE(a_warm_loop_makes_no_system_calls))
