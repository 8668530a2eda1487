/* Limits, and the size that all caches share. Cases that say so pass on stock SQLite too. */
#include "check.h"
#include "pages.h"
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>

static atomic_int stop;

static sqlite3 *in_memory(int mib) {
  sqlite3 *db = open_database(":memory:");
  run_sql(db, "CREATE TABLE t(body); WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<%d) "
              "INSERT INTO t SELECT zeroblob(1000) FROM n", mib * 1024);
  return db;
}

static sqlite3 *warm_connection(const char *name, int rows) {
  sqlite3 *db = open_and_scan((void *)name);
  look_up(db, rows, 2 * rows);
  misses_of(db);
  return db;
}

/* Stock passes too. */
static void memory_that_cannot_be_dropped_drains_no_cache(void) {
  make_file("a.db", 4096, 1024);
  sqlite3_soft_heap_limit64(6 * MIB);
  sqlite3 *warm = warm_connection("a.db", 4096);
  in_memory(8);
  sqlite3 *reader = open_database("a.db");
  expect_rows(reader, 4096);
  look_up(warm, 4096, 20000);
  CHECK_THAT(misses_of(warm), ==, 0);
  OK(try_sql(warm, "BEGIN; UPDATE t SET body=zeroblob(239) WHERE id%100=0"));
  expect_rows(reader, 4096);
}

/* Stock passes too. */
static void a_scan_drains_no_cache_that_is_in_use(void) {
  make_file("a.db", 4096, 1024);
  make_file("b.db", 4096, 12288);
  sqlite3_soft_heap_limit64(6 * MIB);
  sqlite3 *warm = warm_connection("a.db", 4096), *scanner = open_and_scan("b.db");
  for (int round = 0; round < 6; round++) {
    OK(try_sql(scanner, "SELECT sum(id) FROM t"));
    look_up(warm, 4096, 2000);
  }
  CHECK_THAT(misses_of(warm), ==, 0);
}

/* Stock passes too. The writer's pages go to another connection, which stock's would not. */
static void a_small_transaction_does_not_spill(void) {
  make_file("a.db", 4096, 1024);
  make_file("b.db", 4096, 8192);
  sqlite3_soft_heap_limit64(4 * MIB);
  sqlite3 *writer = open_and_scan("a.db"), *busy = open_and_scan("b.db");
  look_up(busy, 32768, 30000);
  OK(try_sql(writer, "BEGIN; UPDATE t SET body=zeroblob(239) WHERE id IN (" SERIES(60) "SELECT i*60 FROM n)"));
  CHECK_THAT(db_figure(writer, SQLITE_DBSTATUS_CACHE_SPILL), ==, 0);
  expect_rows(open_database("a.db"), 4096);
}

/* Stock passes too. */
static void a_cache_goes_on_when_a_neighbour_fills_the_hard_limit(void) {
  make_file("a.db", 4096, 1024);
  for (long long limit = 3 * MIB; limit < 6 * MIB; limit += 250 * KIB) {
    sqlite3_stmt *lookup;
    sqlite3 *innocent = open_and_scan("a.db"), *greedy = in_memory(1);
    OK(sqlite3_prepare_v2(innocent, "SELECT id FROM t WHERE id=?", -1, &lookup, NULL));
    sqlite3_hard_heap_limit64(limit);
    while (try_sql(greedy, "INSERT INTO t VALUES (zeroblob(3000))") == SQLITE_OK) continue;
    for (int i = 1; i <= 100; i++) {
      OK(sqlite3_bind_int(lookup, 1, i * 37));
      CHECK_THAT(sqlite3_step(lookup), ==, SQLITE_ROW);
      OK(sqlite3_reset(lookup));
    }
    CHECK_THAT(used(), <, limit);
    sqlite3_hard_heap_limit64(0);
    OK(sqlite3_finalize(lookup) || sqlite3_close(innocent) || sqlite3_close(greedy));
  }
}

static void a_request_that_cannot_fit_costs_no_page(void) {
  make_file("a.db", 4096, 2048);
  sqlite3_hard_heap_limit64(8 * MIB);
  sqlite3 *warm = warm_connection("a.db", 8192);
  must_allocate(4 * MIB);
  CHECK(!sqlite3_malloc(5 * MIB));
  look_up(warm, 8192, 8192);
  CHECK_THAT(misses_of(warm), ==, 0);
}

static void *read_at_random(void *unused) {
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, "PRAGMA cache_size=-1000000"));
  look_up(db, 32768, 60000);
  return unused;
}

static void busy_caches_do_not_fight(void) {
  make_file("a.db", 4096, 8192);
  sqlite3_soft_heap_limit64(4 * MIB);
  sqalloc_stats before = snapshot();
  run_threads(2, read_at_random);
  sqalloc_stats after = snapshot();
  CHECK_THAT(after.pages_taken - before.pages_taken, <, 12000);
  CHECK_THAT(after.peak, <, 4 * MIB + 900 * KIB);
}

static atomic_int is_paused, may_resume;

static void hold_still(int signal) {
  (void)signal;
  for (is_paused = 1; !may_resume;) usleep(200);
  is_paused = 0;
}

static void pause_thread(pthread_t thread) {
  may_resume = 0;
  OK(pthread_kill(thread, SIGUSR1));
  while (!is_paused) usleep(100);
}

static void resume_thread(void) {
  for (may_resume = 1; is_paused;) usleep(100);
}

static atomic_int rows_read;

static void count_row(sqlite3_context *context, int count, sqlite3_value **values) {
  rows_read += count;
  sqlite3_result_int(context, sqlite3_value_int(values[0]));
}

/* One endless statement, which reads every page in each 4096 rows. */
static void *hit_for_ever(void *unused) {
  sqlite3 *db = open_and_scan("a.db");
  OK(sqlite3_create_function(db, "counted", 1, SQLITE_UTF8, NULL, count_row, NULL, NULL));
  OK(try_sql(db, "SELECT count(*) FROM t a CROSS JOIN t b CROSS JOIN t c CROSS JOIN t d "
                 "WHERE d.id=counted(1+(a.id+b.id+c.id*7919)%4096)"));
  return unused;
}

/* Then it allocates nothing. A thread that is stopped inside an allocator's lock stops others, as on stock. */
static void wait_until_the_reader_has_its_pages(void) {
  for (rows_read = 0; rows_read < 3 * 4096;) usleep(200);
}

static long sleeps_so_far(void) {
  struct rusage usage;
  OK(getrusage(RUSAGE_THREAD, &usage));
  return usage.ru_nvcsw;
}

/* The waits are counted, not timed. Waiting the owner out would take thousands. */
static void nobody_waits_for_an_owner_that_is_stopped(void) {
  make_file("a.db", 4096, 1024);
  signal(SIGUSR1, hold_still);
  Threads reader = start_threads(1, hit_for_ever);
  sqlite3 *other = open_database("a.db");
  for (int round = 0; round < 150; round++) {
    wait_until_the_reader_has_its_pages();
    pause_thread(reader.ids[0]);
    long before = sleeps_so_far();
    OK(try_sql(other, "SELECT 1 UNION SELECT 2"));
    sqlite3_soft_heap_limit64(500 * KIB);
    look_up(other, 4096, 300);
    sqlite3_soft_heap_limit64(0);
    CHECK_THAT(sleeps_so_far() - before, <, 40);
    resume_thread();
  }
  /* A busy owner gives its pages up itself. */
  for (int tries = 0; sqalloc_release_pages(MIB) == 0; tries++) CHECK(tries < 1000 && usleep(1000) == 0);
}

static void kept_memory_goes(void) {
  sqlite3_stmt *lookup;
  sqlite3 *db = open_database(arguments[1]);
  OK(try_sql(db, "CREATE TABLE t(x); INSERT INTO t VALUES (1)"));
  OK(sqlite3_prepare_v2(db, "SELECT x FROM t", -1, &lookup, NULL));
  long long before = process_bytes("VmRSS:");
  if (strcmp(arguments[0], "limit") == 0) sqlite3_soft_heap_limit64(4 * MIB);
  for (int round = 0; round < 4; round++) sqlite3_free(memset(must_allocate(30 * MIB), 1, 30 * MIB));
  if (strcmp(arguments[0], "shrink") == 0) OK(try_sql(db, "PRAGMA shrink_memory"));
  for (int i = 0; i < 20 && process_bytes("VmRSS:") > before + 6 * MIB; i++) {
    if (strcmp(arguments[0], "step") == 0) CHECK(sqlite3_step(lookup) == SQLITE_ROW && sqlite3_reset(lookup) == SQLITE_OK);
    else if (strcmp(arguments[0], "malloc") == 0) sqlite3_free(must_allocate(2000));
    else break;
    usleep(250000);
  }
  CHECK_THAT(process_bytes("VmRSS:"), <, before + 6 * MIB);
}

/* What stays lies above what goes. */
static void freed_address_space_is_mallocs_again(void) {
  struct rlimit limit = {(rlim_t)(process_bytes("VmSize:") + 60 * MIB), RLIM_INFINITY};
  OK(setrlimit(RLIMIT_AS, &limit));
  for (int round = 0; round < 2; round++) {
    sqlite3 *goes = in_memory(36);
    in_memory(1);
    OK(sqlite3_close(goes));
    void *volatile block = malloc(40 * MIB);
    CHECK(block);
    free(block);
  }
}

/* Moving it instead would leave a copy behind, and raise the peak. */
static void a_block_grows_into_address_space_that_was_given_back(void) {
  char *block = memset(must_allocate(24 * MIB), 1, 24 * MIB);
  must_allocate(MIB);
  long long mapped = process_bytes("VmSize:");
  CHECK(sqlite3_realloc(block, MIB) == block);
  CHECK_THAT(process_bytes("VmSize:"), <, mapped - 16 * MIB);
  for (int mib = 2; mib <= 24; mib += 11) {
    CHECK(sqlite3_realloc(block, mib * MIB) == block && block[MIB - 1] == 1);
    memset(block, 1, (size_t)(mib * MIB));
  }
}

static int may_lock(size_t bytes) {
  void *room = mmap(NULL, bytes, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  int is_allowed = mlock(room, bytes) == 0;
  OK(munmap(room, bytes));
  return is_allowed;
}

static void freed_memory_is_no_longer_locked(void) {
  /* Without the right to lock this much, what is mapped shows the same. */
  const char *field = may_lock(128 * MIB) && mlockall(MCL_CURRENT | MCL_FUTURE) == 0 ? "VmLck:" : "VmSize:";
  in_memory(1);
  long long before = process_bytes(field);
  OK(sqlite3_close(in_memory(40)));
  CHECK_THAT(process_bytes(field), <, before + 12 * MIB);
}

static void *scan_in_turns(void *unused) {
  sqlite3 *pool[4];
  for (int i = 0; i < COUNT(pool); i++) pool[i] = open_database("a.db");
  for (int i = 0; !stop; i++) expect_rows(pool[i % COUNT(pool)], 4096);
  return unused;
}

/* The readers fill their caches again as fast as those are emptied. */
static void what_cannot_be_had_is_not_tried_for_ever(void) {
  make_file("a.db", 4096, 1024);
  Threads readers = start_threads(4, scan_in_turns);
  usleep(200000);
  struct rlimit limit = {(rlim_t)(process_bytes("VmSize:") + 500 * MIB), RLIM_INFINITY};
  OK(setrlimit(RLIMIT_AS, &limit));
  for (int round = 0; round < 10; round++) {
    long long before = (long long)snapshot().pages_taken;
    CHECK(!sqlite3_malloc(1024 * MIB));
    sqlite3_soft_heap_limit64(1);
    CHECK_THAT(snapshot().pages_taken, <, before + 30000);
    sqlite3_soft_heap_limit64(0);
    usleep(20000);
  }
  stop = 1;
  join_threads(readers);
}

static void fork_and(void (*in_child)(void)) {
  int status;
  pid_t child = fork();
  if (child == 0) alarm(120), in_child(), _exit(0);
  CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void nothing(void) {}

/* Stock passes too. It is run with a malloc whose fork handlers take its lock before ours are taken. */
static void forks_beside_reclaimers(void) {
  make_file("a.db", 4096, 1024);
  sqlite3_soft_heap_limit64(3 * MIB);
  Threads readers = start_threads(2, scan_in_turns);
  for (int i = 0; i < 300; i++) {
    alarm(60);
    sqlite3_soft_heap_limit64((1 + i % 4) * MIB);
    fork_and(nothing);
  }
  stop = 1;
  join_threads(readers);
}

/* ---- One size for all caches ---- */

static void a_cache_grows_to_the_shared_size_and_no_further(void) {
  make_file("a.db", 4096, 8192);
  CHECK(sqalloc_cache_size(12 * MIB) == 0 && sqalloc_cache_size(-1) == 12 * MIB && snapshot().cache_size == 12 * MIB);
  sqlite3 *first = open_database("a.db"), *second = open_database("a.db");
  look_up(first, 1, 1);
  CHECK_THAT(snapshot().page_bytes, <, 64 * KIB);
  /* Two scans are no evidence, and the third is. */
  for (int scan = 0; scan < 2; scan++) expect_rows(first, 32768);
  CHECK_THAT(snapshot().page_bytes, <, 2300 * KIB);
  for (int scan = 0; scan < 2; scan++) expect_rows(first, 32768);
  misses_of(first);
  expect_rows(first, 32768);
  CHECK_THAT(misses_of(first), ==, 0);

  /* It flows to the one that gains from it. */
  OK(try_sql(second, "PRAGMA cache_size=-1000000"));
  for (int round = 0; round < 12; round++) {
    misses_of(second);
    look_up(second, 20000, 10000);
    CHECK_THAT(snapshot().page_bytes, <=, 12 * MIB);
  }
  CHECK_THAT(misses_of(second), <, 100);

  CHECK_THAT(sqalloc_cache_size(3 * MIB), ==, 12 * MIB);
  CHECK(snapshot().page_bytes <= 3 * MIB && snapshot().page_bytes > 2 * MIB);
  sqalloc_cache_size(64 * MIB);
  sqlite3_soft_heap_limit64(6 * MIB);
  expect_rows(first, 32768);
  CHECK_THAT(used(), <, 6 * MIB + 256 * KIB);
  sqlite3_soft_heap_limit64(0);
  expect_rows(first, 32768);
  sqalloc_cache_size(0);
  CHECK_THAT(db_figure(first, SQLITE_DBSTATUS_CACHE_USED), <, 2300 * KIB);
}

static void only_a_transaction_larger_than_its_share_spills(void) {
  make_file("a.db", 4096, 8192);
  sqalloc_cache_size(6 * MIB);
  sqlite3 *idle = open_and_scan("a.db"), *db = open_database("a.db");
  OK(try_sql(db, "PRAGMA cache_size=-1000000; PRAGMA synchronous=OFF; BEGIN; UPDATE t SET body=zeroblob(239) WHERE id<=10000"));
  CHECK_THAT(db_figure(db, SQLITE_DBSTATUS_CACHE_SPILL), ==, 0);
  OK(try_sql(db, "UPDATE t SET body=zeroblob(238)"));
  CHECK(db_figure(db, SQLITE_DBSTATUS_CACHE_SPILL) > 0 && snapshot().page_bytes <= 6 * MIB);
  OK(try_sql(db, "ROLLBACK"));
  expect_rows(idle, 32768);
}

static void many_connections_keep_to_the_size(void) {
  static sqlite3 *pool[600];
  make_file("a.db", 4096, 4096);
  sqalloc_cache_size(2 * MIB);
  for (int i = 0; i < COUNT(pool); i++) pool[i] = open_database("a.db");
  for (int i = 0; i < 3 * COUNT(pool); i++) {
    look_up(pool[i * 7 % COUNT(pool)], 16384, 1 + i % 40);
    CHECK_THAT(snapshot().page_bytes, <=, 2 * MIB);
  }
  for (int i = 0; i < COUNT(pool); i++) OK(sqlite3_close(pool[i]));
  sqlite3 *last = open_and_scan("a.db");
  CHECK_THAT(db_figure(last, SQLITE_DBSTATUS_CACHE_USED), >, 1800 * KIB);
}

static void the_figures_say_whether_more_memory_would_help(void) {
  make_file("a.db", 4096, 4096);
  for (int has_room = 0; has_room <= 1; has_room++) {
    sqalloc_cache_size(has_room ? 8 * MIB : MIB);
    sqlite3 *db = open_database("a.db");
    look_up(db, 1, 1);
    misses_of(db), db_figure(db, SQLITE_DBSTATUS_CACHE_HIT);
    sqalloc_stats before = snapshot();
    look_up(db, 16384, 20000);
    sqalloc_stats after = snapshot();
    long long misses = (long long)(after.page_misses - before.page_misses), rereads = (long long)(after.page_rereads - before.page_rereads);
    CHECK_THAT(llabs((long long)(after.page_hits - before.page_hits) - db_figure(db, SQLITE_DBSTATUS_CACHE_HIT)), <, 3);
    CHECK_THAT(llabs(misses - misses_of(db)), <, 3);
    CHECK(has_room ? rereads == 0 : rereads > misses * 3 / 4);
    OK(sqlite3_close(db));
  }
}

/* After a scan, or after another connection's commit, a cache waits for a page's third miss with any size. */
static void misses_that_no_size_would_save_are_no_rereads(void) {
  int has_commits = strcmp(arguments[0], "commits") == 0;
  make_file("a.db", 4096, 6144);
  for (int has_room = 0; has_room <= 1; has_room++) {
    sqalloc_cache_size(has_room ? 16 * MIB : 3 * MIB);
    sqlite3 *db = open_database("a.db"), *writer = open_database("a.db");
    sqalloc_stats before = snapshot();
    for (int round = 0; round < 5; round++) {
      if (has_commits) {
        run_sql(writer, "PRAGMA user_version=%d", 10 * has_room + round + 1);
        look_up(db, 24576, 20000);
      } else {
        expect_rows(db, 24576);
      }
    }
    sqalloc_stats after = snapshot();
    uint64_t misses = after.page_misses - before.page_misses, rereads = after.page_rereads - before.page_rereads;
    if (has_room) CHECK_THAT(rereads, ==, 0);
    else CHECK_THAT(rereads, >, misses / 2);
    OK(sqlite3_close(db) || sqlite3_close(writer));
  }
}

/* ---- Everything at once ---- */

enum { WORKERS = 4, FILES_EACH = 5, ROWS = 2000 };

/* Each file's rows all have the same version, which only its worker changes. */
static void check_file(sqlite3 *db, long long version) {
  sqlite3_stmt *query;
  if (sqlite3_prepare_v2(db, "SELECT sum(version), count(DISTINCT id || body) FROM t", -1, &query, NULL) == SQLITE_NOMEM) return;
  int result = sqlite3_step(query);
  CHECK(result == SQLITE_ROW || result == SQLITE_NOMEM);
  CHECK(result != SQLITE_ROW || (sqlite3_column_int64(query, 0) == version * ROWS && sqlite3_column_int(query, 1) == ROWS));
  sqlite3_finalize(query);
}

static sqlite3 *open_file(int index) {
  char name[32];
  sqlite3 *db;
  snprintf(name, sizeof name, "%d.db", index);
  while (sqlite3_open(name, &db) || try_sql(db, "PRAGMA synchronous=OFF; PRAGMA cache_size=-100000")) OK(sqlite3_close(db));
  return db;
}

static long long versions[WORKERS * FILES_EACH];
static atomic_int working = WORKERS;

static void *work_at_random(void *index) {
  uint64_t seed = (uint64_t)atoi(arguments[0]) * 100 + (uintptr_t)index;
  sqlite3 *dbs[FILES_EACH];
  int first = (int)(intptr_t)index * FILES_EACH;
  for (int i = 0; i < FILES_EACH; i++) dbs[i] = open_file(first + i);
  for (int step = atoi(arguments[1]); step > 0; step--) {
    int which = (int)(next_random(&seed) % FILES_EACH), action = (int)(next_random(&seed) % 10);
    if (action == 0) {
      OK(sqlite3_close(dbs[which]));
      dbs[which] = open_file(first + which);
    } else if (action == 1) {
      OK(sqlite3_db_release_memory(dbs[which]));
    } else if (action < 4) {
      int result = try_sql(dbs[which], "UPDATE t SET version=version+1, body=zeroblob(100+(version+id)%3*150)");
      CHECK(result == SQLITE_OK || result == SQLITE_NOMEM);
      versions[first + which] += result == SQLITE_OK;
    } else {
      check_file(dbs[which], versions[first + which]);
    }
  }
  for (int i = 0; i < FILES_EACH; i++) OK(sqlite3_close(dbs[i]));
  for (working--; !stop;) usleep(1000);
  return NULL;
}

static sqlite3 *forkers_connection;

/* With SQLite's cache it would only print a warning. */
static void set_cache_size(long long bytes) {
  if (snapshot().page_caches > 0) sqalloc_cache_size(bytes);
}

/* SQLite's own mutexes may be held by threads that stayed behind, so only what takes none is called. */
static void read_in_the_child(void) {
  const char *cache = getenv("SQALLOC_PAGE_CACHE");
  CHECK_THAT(snapshot().in_use, >, 0);
  /* SQLite's own cache takes one to free a page. */
  if (cache && strcmp(cache, "sqlite") == 0) return;
  sqalloc_release_pages(UINT64_MAX);
  set_cache_size(MIB);
  CHECK_THAT(db_figure(forkers_connection, SQLITE_DBSTATUS_CACHE_USED), <, 64 * KIB);
}

/* Arguments: a seed, and each worker's steps. */
static void stress(void) {
  uint64_t seed = (uint64_t)atoi(arguments[0]);
  for (int i = 0; i < COUNT(versions); i++) {
    sqlite3 *db = open_file(i);
    run_sql(db, "PRAGMA page_size=%d; PRAGMA journal_mode=%s; CREATE TABLE t(id INTEGER PRIMARY KEY, version, body);"
                SERIES(2000) "INSERT INTO t SELECT i, 0, zeroblob(200) FROM n", 512 << i % 6, i % 2 ? "WAL" : "DELETE");
    OK(sqlite3_close(db));
  }
  make_file("a.db", 4096, 1024);
  forkers_connection = open_and_scan("a.db");
  signal(SIGUSR1, hold_still);
  Threads workers = start_threads(WORKERS, work_at_random);
  while (working > 0) {
    long long size = (1 + next_random(&seed) % 12) * 700 * KIB;
    switch (next_random(&seed) % 9) {
    case 0: sqlite3_hard_heap_limit64(0); break;
    case 1: sqlite3_hard_heap_limit64(size + 5 * MIB); break;
    case 2: sqlite3_soft_heap_limit64(size); break;
    case 3: set_cache_size(next_random(&seed) % 3 ? size : 0); break;
    case 4: CHECK_THAT(sqalloc_release_pages((uint64_t)size), <=, size); break;
    case 5: fork_and(read_in_the_child); break;
    case 6: pause_thread(workers.ids[next_random(&seed) % WORKERS]), usleep(3000), resume_thread(); break;
    default: try_sql(forkers_connection, "SELECT sum(id) FROM t");
    }
    usleep(2000);
  }
  stop = 1;
  join_threads(workers);
  sqlite3_hard_heap_limit64(0);
  for (int i = 0; i < COUNT(versions); i++) {
    sqlite3 *db = open_file(i);
    CHECK_THAT(query_number(db, "SELECT sum(version) FROM t"), ==, versions[i] * ROWS);
    CHECK(query_number(db, "SELECT integrity_check = 'ok' FROM pragma_integrity_check"));
    OK(sqlite3_close(db));
  }
  OK(sqlite3_close(forkers_connection));
  CHECK(used() == 0 && snapshot().page_bytes == 0 && snapshot().pages_taken > 0);
}

MAIN(CASE(memory_that_cannot_be_dropped_drains_no_cache), CASE(a_scan_drains_no_cache_that_is_in_use),
     CASE(a_small_transaction_does_not_spill), CASE(a_cache_goes_on_when_a_neighbour_fills_the_hard_limit),
     CASE(a_request_that_cannot_fit_costs_no_page), CASE(busy_caches_do_not_fight),
     CASE(nobody_waits_for_an_owner_that_is_stopped), CASE(kept_memory_goes), CASE(freed_address_space_is_mallocs_again),
     CASE(freed_memory_is_no_longer_locked), CASE(forks_beside_reclaimers), CASE(what_cannot_be_had_is_not_tried_for_ever),
     CASE(a_cache_grows_to_the_shared_size_and_no_further), CASE(a_block_grows_into_address_space_that_was_given_back),
     CASE(only_a_transaction_larger_than_its_share_spills), CASE(many_connections_keep_to_the_size),
     CASE(the_figures_say_whether_more_memory_would_help), CASE(misses_that_no_size_would_save_are_no_rereads),
     CASE(stress))
