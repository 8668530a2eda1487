/* The page cache under real queries. Cases that say so pass on stock SQLite too. */
#include "check.h"
#include "pages.h"
#include <fcntl.h>

/* A connection whose cache another thread filled. */
static sqlite3 *idle_connection(const char *name) {
  pthread_t thread;
  void *db;
  OK(pthread_create(&thread, NULL, open_and_scan, (void *)name));
  OK(pthread_join(thread, &db));
  return db;
}

/* Pages age by the clock, so the misses on the way to enough room depend on the machine's load. Later ones don't. */
static void expect_room_for_rows(sqlite3 *db, int rows) {
  look_up(db, rows, 20000);
  misses_of(db);
  look_up(db, rows, rows);
  CHECK_THAT(misses_of(db), ==, 0);
}

static void a_busy_cache_takes_from_an_idle_one(void) {
  make_file("a.db", 4096, 8192);
  sqlite3_soft_heap_limit64(4 * MIB);
  sqlite3 *idle = idle_connection("a.db"), *busy = open_database("a.db");
  OK(try_sql(busy, "PRAGMA cache_size=-1000000"));
  expect_room_for_rows(busy, 8000);
  CHECK_THAT(used(), <, 4 * MIB + 256 * KIB);
  CHECK_THAT(snapshot().pages_taken, >, 400);
  expect_rows(idle, 32768);
}

/* The first cache is in constant use, but only for one row. */
static void the_coldest_pages_go_first(void) {
  make_file("a.db", 4096, 8192);
  sqlite3_soft_heap_limit64(4 * MIB);
  sqlite3 *stale = idle_connection("a.db"), *needy = open_database("a.db");
  OK(try_sql(needy, "PRAGMA cache_size=-1000000"));
  for (int round = 0; round < 10; round++) {
    look_up(stale, 1, 1);
    misses_of(needy);
    look_up(needy, 12000, 3000);
  }
  CHECK_THAT(misses_of(needy), <, 50);
}

static void idle_pages_go_before_a_refusal(void) {
  make_file("a.db", 4096, 8192);
  sqlite3_hard_heap_limit64(4 * MIB);
  sqlite3 *busy = open_database(":memory:"), *idle = idle_connection("a.db");
  CHECK_THAT(used(), >, 3 * MIB);
  CHECK_THAT(try_sql(busy, "SELECT randomblob(5000000)"), ==, SQLITE_NOMEM);
  CHECK_THAT(used(), >, 3 * MIB);
  OK(try_sql(busy, "SELECT randomblob(2000000)"));
  expect_rows(idle, 32768);
  OK(try_sql(busy, "CREATE TABLE t(x);" SERIES(3000) "INSERT INTO t SELECT zeroblob(1000) FROM n"));
  CHECK_THAT(snapshot().refusals, ==, 1);
  CHECK_THAT(snapshot().peak, <, 4 * MIB);
}

static void a_lower_limit_takes_effect_at_once(void) {
  make_file("a.db", 4096, 8192);
  sqlite3 *idle = idle_connection("a.db"), *other = open_database(":memory:");
  CHECK_THAT(used(), >, 8 * MIB);
  sqlite3_soft_heap_limit64(6 * MIB);
  CHECK(used() < 6 * MIB && used() > 5 * MIB);
  OK(try_sql(other, "PRAGMA soft_heap_limit=4194304"));
  CHECK(used() < 4 * MIB && used() > 3 * MIB);
  OK(try_sql(other, "PRAGMA hard_heap_limit=2097152"));
  CHECK(used() < 2 * MIB && used() > MIB);
  expect_rows(idle, 32768);
}

static void pages_are_dropped_on_request(void) {
  make_file("a.db", 4096, 4096);
  sqlite3 *idle = idle_connection("a.db"), *memory = open_database(":memory:");
  OK(try_sql(memory, "CREATE TABLE t(id, body);" SERIES(4000) "INSERT INTO t SELECT i, zeroblob(240) FROM n"));
  long long before = used(), dropped = (long long)sqalloc_release_pages(MIB);
  CHECK(sqalloc_release_pages(0) == 0 && dropped <= MIB && dropped > 900 * KIB);
  CHECK_THAT(llabs(before - used() - dropped), <, 100 * KIB);
  CHECK_THAT(sqalloc_release_pages(UINT64_MAX), >, 3 * MIB);
  CHECK_THAT(db_figure(idle, SQLITE_DBSTATUS_CACHE_USED), <, 10 * KIB);
  expect_rows(idle, 16384);
  expect_rows(memory, 4000);
}

static void the_snapshot_counts_pages(void) {
  make_file("a.db", 4096, 4096);
  CHECK(snapshot().page_bytes == 0 && snapshot().page_caches == 0);
  sqlite3 *db = open_database("a.db");
  look_up(db, 1, 1);
  CHECK(snapshot().page_caches == 1 && snapshot().page_bytes < 5 * 4500 && used() < 150 * KIB);
  OK(try_sql(db, "PRAGMA cache_size=-1000000; SELECT sum(id) FROM t"));
  CHECK(snapshot().page_bytes > 4 * MIB && snapshot().page_bytes < snapshot().in_use);
  OK(sqlite3_close(db));
  CHECK(snapshot().page_bytes == 0 && snapshot().page_caches == 0 && snapshot().in_use == 0);
}

static void chosen_by_call(void) {
  CHECK_THAT(sqalloc_set_page_cache(0), ==, SQLITE_MISUSE);
  for (int ours = 0; ours <= 1; ours++) {
    OK(sqlite3_shutdown());
    OK(sqalloc_set_page_cache(ours ? SQALLOC_PAGE_CACHE_SQALLOC : SQALLOC_PAGE_CACHE_SQLITE));
    sqlite3 *db = open_database(":memory:");
    OK(try_sql(db, "CREATE TABLE t(x)"));
    CHECK_THAT(snapshot().page_caches, ==, ours);
    CHECK_THAT(sqalloc_set_page_cache(SQALLOC_PAGE_CACHE_SQLITE), ==, SQLITE_MISUSE);
    OK(sqlite3_close(db));
  }
}

/* Prints figures for comparing with stock's: first those that must be equal, then those in bytes. */
static void figures(void) {
  int exact[8], at = 0;
  make_file("a.db", 4096, 4096);
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, "PRAGMA cache_size=500; SELECT sum(id) FROM t"));
  exact[at++] = db_figure(db, SQLITE_DBSTATUS_CACHE_USED) / 4096;
  long long in_use = used(), overflow = status_now(SQLITE_STATUS_PAGECACHE_OVERFLOW);
  long long released = sqlite3_release_memory(400000), largest = status_peak(SQLITE_STATUS_PAGECACHE_SIZE, 0);
  OK(try_sql(db, "PRAGMA cache_size=100"));
  exact[at++] = db_figure(db, SQLITE_DBSTATUS_CACHE_USED) / 4096;
  OK(try_sql(db, "PRAGMA synchronous=OFF; BEGIN; UPDATE t SET body=zeroblob(239) WHERE id<8000"));
  exact[at++] = db_figure(db, SQLITE_DBSTATUS_CACHE_SPILL);
  OK(try_sql(db, "PRAGMA cache_spill=OFF; COMMIT; PRAGMA cache_spill=OFF; BEGIN; UPDATE t SET body=zeroblob(238) WHERE id<8000"));
  exact[at++] = db_figure(db, SQLITE_DBSTATUS_CACHE_SPILL);
  OK(try_sql(db, "COMMIT; PRAGMA shrink_memory"));
  exact[at++] = db_figure(db, SQLITE_DBSTATUS_CACHE_USED) / 4096;
  OK(try_sql(db, "SELECT sum(id) FROM t"));
  OK(sqlite3_db_release_memory(db));
  exact[at++] = db_figure(db, SQLITE_DBSTATUS_CACHE_USED) / 4096;
  OK(sqlite3_close(db));
  exact[at++] = (int)(status_now(SQLITE_STATUS_PAGECACHE_OVERFLOW) + status_peak(SQLITE_STATUS_PAGECACHE_USED, 0));
  printf("[[");
  for (int i = 0; i < at; i++) printf("%d,", exact[i]);
  printf("0],[%lld,%lld,%lld,%lld,%lld]]\n", in_use, overflow, released, largest, status_peak(SQLITE_STATUS_PAGECACHE_OVERFLOW, 0));
}

/* Stock passes too. */
static void the_programs_buffer_is_left_alone(void) {
  enum { SLOTS = 1500, SLOT = 4096 + 512 };
  static long long buffer[SLOTS * SLOT / 8];
  OK(sqlite3_config(SQLITE_CONFIG_PAGECACHE, buffer, SLOT, SLOTS));
  sqlite3_soft_heap_limit64(1000);
  make_file("a.db", 4096, 4096);
  sqlite3 *db = open_and_scan("a.db");
  misses_of(db);
  expect_rows(db, 16384);
  CHECK_THAT(misses_of(db), ==, 0);
  CHECK_THAT(status_now(SQLITE_STATUS_PAGECACHE_USED), >, 1000);
}

/* Stock passes too. */
static void damaged_files(void) {
  static unsigned char sound[64 * KIB], damaged[sizeof sound];
  uint64_t seed = 1, results = 0;
  int corrupt = 0;
  make_file("a.db", 512, 40);
  FILE *file = fopen("a.db", "rb");
  size_t size = fread(sound, 1, sizeof sound, file);
  fclose(file);
  for (int round = atoi(arguments[0]); round > 0; round--) {
    memcpy(damaged, sound, size);
    for (int i = 0; i < 3; i++) {
      /* A page's header and cell pointers, often so that a cell starts in its last bytes. */
      size_t at = (1 + next_random(&seed) % (size / 512 - 1)) * 512 + next_random(&seed) % 8 * 2;
      unsigned value = next_random(&seed) % 2 ? 504 + next_random(&seed) % 8 : next_random(&seed);
      damaged[at] = (unsigned char)(value >> 8), damaged[at + 1] = (unsigned char)value;
    }
    CHECK((file = fopen("b.db", "wb")) && fwrite(damaged, 1, size, file) == size && fclose(file) == 0);
    sqlite3 *db = open_database("b.db");
    OK(try_sql(db, "PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; PRAGMA cache_size=30"));
    const char *queries[] = {"SELECT id, hex(body) FROM t", "PRAGMA integrity_check", "DELETE FROM t WHERE id%3=0"};
    for (int i = 0; i < COUNT(queries); i++) {
      int result = try_sql(db, queries[i]);
      CHECK(result == SQLITE_OK || result == SQLITE_CORRUPT);
      corrupt += result == SQLITE_CORRUPT;
      results++;
    }
    OK(sqlite3_close(db));
  }
  CHECK(corrupt > 0 && (uint64_t)corrupt < results);
  CHECK_THAT(used(), ==, 0);
}

/* Stock passes too. A file of a terabyte, in which only the first and the last few pages exist. */
static void a_sparse_terabyte(void) {
  const uint32_t pages = 1u << 28;
  unsigned char count[4] = {pages >> 24, 0, 0, 0};
  make_file("a.db", 4096, 64);
  int file = open("a.db", O_WRONLY);
  CHECK(file >= 0 && ftruncate(file, (off_t)pages * 4096) == 0 && pwrite(file, count, 4, 28) == 4 && close(file) == 0);
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, "PRAGMA synchronous=OFF;" SERIES(1000) "INSERT INTO t SELECT 256 + i, zeroblob(240) FROM n"));
  OK(try_sql(db, "BEGIN; INSERT INTO t SELECT id + 5000, body FROM t; ROLLBACK"));
  CHECK_THAT(query_number(db, "PRAGMA page_count"), >, pages);
  expect_rows(db, 1256);
  CHECK_THAT(peak(), <, 2 * MIB);
}

static int stop;

static void *scan_until_stopped(void *db) {
  while (!__atomic_load_n(&stop, __ATOMIC_SEQ_CST)) {
    int result = try_sql(db, "SELECT sum(length(body || 'x')) FROM t");
    CHECK(result == SQLITE_OK || result == SQLITE_NOMEM);
  }
  return NULL;
}

/* A writer takes pages from a reader on another thread, and the other way round. Argument: "at" or "from". */
static void each_allocation_fails_under_a_bound(void) {
  pthread_t thread;
  make_file("a.db", 1024, 300);
  sqlite3 *reader = open_and_scan("a.db"), *writer = open_database("b.db");
  OK(try_sql(writer, "PRAGMA page_size=1024; PRAGMA auto_vacuum=FULL; PRAGMA synchronous=OFF; CREATE TABLE t(version, body);"
                     SERIES(40) "INSERT INTO t SELECT 0, zeroblob(900) FROM n"));
  sqlite3_soft_heap_limit64(used() - 100 * KIB);
  OK(pthread_create(&thread, NULL, scan_until_stopped, reader));
  long long version = 0, failures = 0;
  /* The reader may catch the faults, so the sweep starts over until the writer has had some. */
  for (uint64_t n = 0; n < 400 || (failures <= 3 && n < 20 * 400); n++) {
    OK(sqlite3_db_release_memory(writer));
    (strcmp(arguments[0], "at") == 0 ? sqalloc_fail_at : sqalloc_fail_from)(1 + n % 400);
    int result = try_sql(writer, "UPDATE t SET version=version+1, body=zeroblob(300+version%2*1500)");
    sqalloc_fail_at(0);
    CHECK(result == SQLITE_OK || result == SQLITE_NOMEM || result == SQLITE_IOERR);
    long long found = query_number(writer, "SELECT sum(version) FROM t");
    CHECK(found == 40 * (version + 1) || (found == 40 * version && result != SQLITE_OK));
    CHECK(query_number(writer, "SELECT integrity_check = 'ok' FROM pragma_integrity_check"));
    version = found / 40, failures += result != SQLITE_OK;
  }
  __atomic_store_n(&stop, 1, __ATOMIC_SEQ_CST);
  OK(pthread_join(thread, NULL));
  expect_rows(reader, 1200);
  CHECK_THAT(failures, >, 3);
  CHECK(version > 0 && snapshot().pages_taken > 0);
  OK(sqlite3_close(reader) || sqlite3_close(writer));
  CHECK_THAT(used(), ==, 0);
}

static pthread_barrier_t cache_is_full;

static void *fill_and_empty(void *unused) {
  for (int round = 0; round < 20; round++) {
    sqlite3 *db = open_and_scan("a.db");
    pthread_barrier_wait(&cache_is_full);
    if (round % 2) OK(sqlite3_db_release_memory(db));
    OK(sqlite3_close(db));
    pthread_barrier_wait(&cache_is_full);
  }
  return unused;
}

static void pages_that_are_being_freed_cause_no_refusal(void) {
  make_file("a.db", 4096, 12288);
  sqlite3_hard_heap_limit64(16 * MIB);
  OK(pthread_barrier_init(&cache_is_full, NULL, 2));
  Threads other = start_threads(1, fill_and_empty);
  for (int round = 0; round < 20; round++) {
    pthread_barrier_wait(&cache_is_full);
    usleep(20 * (unsigned)round);
    sqlite3_free(must_allocate(12 * MIB));
    pthread_barrier_wait(&cache_is_full);
  }
  join_threads(other);
}

static void a_closed_database_leaves(void) {
  sqlite3 *dbs[12];
  for (int i = 0; i < COUNT(dbs); i++) run_sql(dbs[i] = open_database(":memory:"), "PRAGMA page_size=%s; CREATE TABLE t(x)", arguments[0]);
  for (int round = 0; round < 300; round++) {
    for (int i = 0; i < COUNT(dbs); i++) OK(try_sql(dbs[i], "INSERT INTO t VALUES (zeroblob(12000))"));
  }
  CHECK_THAT(process_bytes("VmRSS:"), >, 40 * MIB);
  for (int i = 1; i < COUNT(dbs); i++) OK(sqlite3_close(dbs[i]));
  CHECK_THAT(process_bytes("VmRSS:"), <, used() + 9 * MIB);
}

/* The pages that stay are spread over all of the cache's memory. */
static void a_cache_that_shrinks_leaves(void) {
  make_file("a.db", 4096, 32768);
  sqlite3 *db = open_and_scan("a.db");
  for (int round = 0; round < 2; round++) look_up(db, 131072, 400);
  CHECK_THAT(process_bytes("VmRSS:"), >, 32 * MIB);
  OK(try_sql(db, "PRAGMA cache_size=450"));
  CHECK_THAT(process_bytes("VmRSS:"), <, 13 * MIB);
  misses_of(db);
  look_up(db, 131072, 400);
  CHECK_THAT(misses_of(db), <, 50);
  expect_rows(db, 131072);
}

static void many_connections_share_one_limit(void) {
  int count = atoi(arguments[0]);
  sqlite3 **dbs = calloc((size_t)count, sizeof *dbs);
  make_file("a.db", 4096, 4096);
  for (int i = 0; i < count; i++) run_sql(dbs[i] = open_database("a.db"), "SELECT body FROM t WHERE id=%d", 1 + i % 16000);
  CHECK_THAT(snapshot().page_bytes, <, count * 4 * 4500LL);
  long long limit = used();
  sqlite3_hard_heap_limit64(limit);
  OK(try_sql(dbs[0], "PRAGMA cache_size=-1000000"));
  expect_room_for_rows(dbs[0], 8000);
  for (int i = 0; i < count; i++) run_sql(dbs[i], "SELECT body FROM t WHERE id=%d", 16000 - i % 16000);
  CHECK(snapshot().refusals == 0 && used() < limit);
  for (int i = 0; i < count; i++) OK(sqlite3_close(dbs[i]));
  free(dbs);
}

MAIN(CASE(a_busy_cache_takes_from_an_idle_one), CASE(the_coldest_pages_go_first), CASE(idle_pages_go_before_a_refusal),
     CASE(a_lower_limit_takes_effect_at_once), CASE(pages_are_dropped_on_request), CASE(the_snapshot_counts_pages),
     CASE(chosen_by_call), CASE(figures), CASE(the_programs_buffer_is_left_alone), CASE(damaged_files),
     CASE(a_sparse_terabyte), CASE(a_closed_database_leaves), CASE(a_cache_that_shrinks_leaves),
     CASE(many_connections_share_one_limit), CASE(each_allocation_fails_under_a_bound),
     CASE(pages_that_are_being_freed_cause_no_refusal))
