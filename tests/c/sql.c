/* Heap limits and a program's own choices, under real queries. Stock SQLite passes too. */
#include "check.h"
#include "own_methods.h"
#ifdef __linux__
#include <sys/mman.h>
#endif
#include <sys/wait.h>

static void threaded(void) {
  run_threads(4, do_some_sql);
  CHECK_THAT(used(), ==, 0);
  CHECK_THAT(peak(), >, 50 * KIB);
}

static void expect_hard_limit_of_4_mib(sqlite3 *db) {
  CHECK_THAT(query_number(db, "PRAGMA hard_heap_limit"), ==, 4 * MIB);
  CHECK_THAT(try_sql(db, SERIES(100000) "SELECT length(group_concat(zeroblob(50) || hex(randomblob(50)))) FROM n"), ==, SQLITE_NOMEM);
  CHECK_THAT(try_sql(db, "CREATE TABLE t(x);" SERIES(100000) "INSERT INTO t SELECT zeroblob(100) FROM n"), ==, SQLITE_NOMEM);
  CHECK_THAT(query_number(db, "SELECT count(*) + 42 FROM t"), ==, 42);
  CHECK_THAT(peak(), <, 4 * MIB);
  CHECK_THAT(peak(), >, 3 * MIB);
  OK(sqlite3_close(db));
}

static void hard_limit_by_pragma(void) {
  sqlite3 *db = open_database(":memory:");
  OK(try_sql(db, "PRAGMA hard_heap_limit=4194304; PRAGMA hard_heap_limit=99999999"));
  expect_hard_limit_of_4_mib(db);
}

static void hard_limit_by_function(void) {
  sqlite3_hard_heap_limit64(4 * MIB);
  expect_hard_limit_of_4_mib(open_database(":memory:"));
}

static void hard_limit_from_outside(void) { expect_hard_limit_of_4_mib(open_database(":memory:")); }

static void cap_cannot_be_lifted(void) {
  sqlite3_hard_heap_limit64(0);
  sqlite3_hard_heap_limit64(100 * MIB);
  hard_limit_from_outside();
}

static void cap_holds_over_own_allocator(void) {
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
  hard_limit_from_outside();
}

static void cap_holds_without_memstatus(void) {
  OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0));
  CHECK(!sqlite3_malloc(5 * MIB));
  CHECK_THAT(sqlite3_hard_heap_limit64(-1), ==, 4 * MIB);
}

static void *fail_or_succeed(void *unused) {
  sqlite3 *db;
  for (int round = 0; round < 5; round++) {
    int result = sqlite3_open(":memory:", &db);
    if (result == SQLITE_OK) result = try_sql(db, "CREATE TABLE t(x);" SERIES(9000) "INSERT INTO t SELECT zeroblob(500) FROM n");
    CHECK_THAT(result, ==, SQLITE_NOMEM);
    OK(sqlite3_close(db));
  }
  return unused;
}

static void hard_limit_under_threads(void) {
  sqlite3_hard_heap_limit64(4 * MIB);
  run_threads(8, fail_or_succeed);
  CHECK_THAT(peak(), <, 4 * MIB);
  CHECK_THAT(used(), ==, 0);
}

/* Writes and scans 45 MB with a cache that could hold it all. */
static sqlite3 *write_and_scan(const char *set_up) {
  sqlite3 *db = open_database("big.db");
  OK(try_sql(db, "PRAGMA cache_size=-200000; PRAGMA synchronous=OFF"));
  OK(try_sql(db, set_up));
  OK(try_sql(db, "CREATE TABLE t(k, body);" SERIES(45000) "INSERT INTO t SELECT i*7919%45007, zeroblob(990) FROM n"));
  CHECK_THAT(query_number(db, "SELECT sum(length(body || 'x') >= 0) FROM t"), ==, 45000);
  return db;
}

static void expect_soft_limit_of_4_mb(sqlite3 *db) {
  CHECK_THAT(query_number(db, "PRAGMA soft_heap_limit"), ==, 4000000);
  CHECK_THAT(peak(), <, 5000000);
  CHECK_THAT(peak(), >, 3000000);
  OK(sqlite3_close(db));
}

static void soft_limit_by_pragma(void) { expect_soft_limit_of_4_mb(write_and_scan("PRAGMA soft_heap_limit=4000000")); }

static void soft_limit_by_function(void) {
  sqlite3_soft_heap_limit64(4000000);
  expect_soft_limit_of_4_mb(write_and_scan("PRAGMA journal_mode=WAL"));
}

static void soft_limit_from_outside(void) { expect_soft_limit_of_4_mb(write_and_scan("")); }

static void cache_grows_again_without_a_limit(void) {
  sqlite3 *db = write_and_scan("PRAGMA soft_heap_limit=4000000");
  OK(try_sql(db, "PRAGMA soft_heap_limit=0; SELECT sum(length(body || 'x')) FROM t"));
  CHECK_THAT(used(), >, 40000000);
  OK(sqlite3_close(db));
}

/* Prints the peak, for comparing with stock's. */
static void large_sort(void) {
  sqlite3 *db = write_and_scan("PRAGMA soft_heap_limit=4000000");
  OK(try_sql(db, arguments[0]));
  OK(try_sql(db, "SELECT k, body FROM t ORDER BY k"));
  printf("%lld\n", peak());
  OK(sqlite3_close(db));
}

static void large_sort_in_small_blocks(void) {
  OK(sqlite3_config(SQLITE_CONFIG_SMALL_MALLOC, 1));
  large_sort();
}

static void other_status_codes(void) {
  sqlite3 *db = open_database(":memory:");
  OK(try_sql(db, "CREATE TABLE t(x);" SERIES(1000) "INSERT INTO t SELECT zeroblob(1000) FROM n"));
  CHECK_THAT(status_now(SQLITE_STATUS_PAGECACHE_OVERFLOW), >, 1000000);
  CHECK_THAT(status_peak(SQLITE_STATUS_PAGECACHE_SIZE, 0), >, 4096);
  OK(sqlite3_close(db));
}

static void figures_follow_resets(void) {
  const int codes[] = {SQLITE_STATUS_MEMORY_USED, SQLITE_STATUS_MALLOC_COUNT, SQLITE_STATUS_PAGECACHE_OVERFLOW};
  OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 1));
  OK(sqlite3_initialize());
  CHECK_THAT(sqlite3_memory_highwater(0), <, KIB);
  void *kept = must_allocate(1000);
  for (int round = 0; round < 2; round++) {
    other_status_codes();
    CHECK_THAT(sqlite3_memory_used(), ==, sqlite3_msize(kept));
    for (int i = 0; i < COUNT(codes); i++) {
      CHECK_THAT(status_peak(codes[i], 1), >, status_now(codes[i]) + (i == 1 ? 20 : 1000000));
      CHECK_THAT(status_peak(codes[i], 0), ==, status_now(codes[i]));
    }
    CHECK(status_peak(SQLITE_STATUS_MALLOC_SIZE, 1) > 1000 && status_peak(SQLITE_STATUS_MALLOC_SIZE, 0) == 0);
    CHECK(status_peak(SQLITE_STATUS_PAGECACHE_SIZE, 1) > 4096 && status_peak(SQLITE_STATUS_PAGECACHE_SIZE, 0) == 0);
  }
  sqlite3_free(must_allocate(MIB));
  sqlite3_free(kept);
  OK(sqlite3_shutdown());
  CHECK(sqlite3_memory_used() == 0 && sqlite3_memory_highwater(1) > MIB);
  OK(sqlite3_initialize());
  CHECK_THAT(sqlite3_memory_highwater(0), <, KIB);
}

static sqlite3 *open_with_4_mb_cached(void) {
  sqlite3 *db = open_database("file.db");
  OK(try_sql(db, "PRAGMA cache_size=-8000; PRAGMA synchronous=OFF; CREATE TABLE t(x);"
                 SERIES(4000) "INSERT INTO t SELECT zeroblob(990) FROM n"));
  return db;
}

static void release_memory_drops_idle_pages(void) {
  sqlite3 *db = open_with_4_mb_cached();
  CHECK_THAT(used(), >, 4000000);
  sqlite3_release_memory(100 * MIB);
  CHECK_THAT(used() < 1000000, ==, sqlite3_compileoption_used("ENABLE_MEMORY_MANAGEMENT"));
  OK(sqlite3_close(db));
}

/* The limit is set while more is in use. */
static void cache_grows_again_under_the_limit(void) {
  void *block = must_allocate(20 * MIB);
  sqlite3_soft_heap_limit64(10 * MIB);
  sqlite3_free(block);
  sqlite3 *db = open_with_4_mb_cached();
  OK(try_sql(db, "PRAGMA shrink_memory; SELECT sum(length(x || 'x')) FROM t"));
  CHECK_THAT(used(), >, 4000000);
  OK(sqlite3_close(db));
}

/* A program may keep a stack among its variables, with a page that can't be read. */
static void beside_a_guard_page(void) {
#ifdef __linux__
  static char stack[128 * KIB] = {1};
  OK(mprotect((void *)(((uintptr_t)stack + 65535) / 65536 * 65536), 4096, PROT_NONE));
#endif
  threaded();
}

/* SQLite resizes through its private function, which passes the allocator only a rounded size. */
static void largest_request_is_not_rounded(void) {
  sqlite3_str *text = sqlite3_str_new(NULL);
  sqlite3_str_appendchar(text, 10, 'x');
  status_peak(SQLITE_STATUS_MALLOC_SIZE, 1);
  sqlite3_str_appendchar(text, 3001, 'x');
  CHECK_THAT(status_peak(SQLITE_STATUS_MALLOC_SIZE, 0), ==, 3022);
  sqlite3_free(sqlite3_str_finish(text));
}

static void own_allocator(void) {
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
  threaded();
  CHECK(own.mallocs > 1000 && own.overlaps == 0 && own.bytes == 0);
}

static sqlite3_mem_methods wrapped;

static void *wrapping_malloc(int size) {
  own_enter();
  own.mallocs++;
  void *block = wrapped.xMalloc(size);
  own_leave();
  return block;
}

static void wrapped_allocator(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &wrapped));
  sqlite3_mem_methods methods = wrapped;
  methods.xMalloc = wrapping_malloc;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &methods));
  run_threads(4, do_some_sql);
  int mallocs = own.mallocs;
  void *block = must_allocate(100);
  CHECK(mallocs > 1000 && own.mallocs == mallocs + 1 && own.overlaps == 0);
  CHECK_THAT(sqlite3_memory_used(), ==, sqlite3_msize(block));
  sqlite3_free(block);
}

static void wrapped_after_shutdown(void) {
  threaded();
  OK(sqlite3_shutdown());
  wrapped_allocator();
}

static int wiped;

static void wiping_free(void *block) {
  own_enter();
  wiped++;
  wrapped.xFree(memset(block, 0, (size_t)wrapped.xSize(block)));
  own_leave();
}

static int init_then_wrap(void *data) {
  sqlite3_mem_methods methods;
  OK(wrapped.xInit(data));
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &methods));
  methods.xMalloc = wrapping_malloc, methods.xFree = wiping_free;
  return sqlite3_config(SQLITE_CONFIG_MALLOC, &methods);
}

/* As SQLCipher does. */
static void wrapped_after_init(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &wrapped));
  sqlite3_mem_methods methods = wrapped;
  methods.xInit = init_then_wrap;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &methods));
  run_threads(4, do_some_sql);
  sqlite3_free(must_allocate(10));
  CHECK(own.mallocs > 1000 && wiped == own.mallocs && own.overlaps == 0 && sqlite3_memory_highwater(0) > 0);
  hard_limit_by_pragma();
  CHECK(sqlite3_memory_used() == 0 && wiped == own.mallocs);
}

static void own_allocator_without_memstatus(void) {
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
  OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0));
  sqlite3_free(must_allocate(5 * MIB));
}

static void own_allocator_beside_an_old_block(void) {
  must_allocate(10);
  OK(sqlite3_shutdown());
  own_allocator_without_memstatus();
}

/* It keeps the default's xInit and xShutdown, and so looks like a wrapper. */
static void own_functions_without_memstatus(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &wrapped));
  sqlite3_mem_methods mixed = own_methods;
  mixed.xInit = wrapped.xInit, mixed.xShutdown = wrapped.xShutdown;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &mixed));
  OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0));
  sqlite3_free(must_allocate(5 * MIB));
}

static void wrapped_and_restored(void) {
  wrapped_allocator();
  OK(sqlite3_shutdown());
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &wrapped));
}

static sqlite3_pcache_methods2 wrapped_cache;
static int fetches;

static sqlite3_pcache_page *counting_fetch(sqlite3_pcache *cache, unsigned key, int create) {
  fetches++;
  return wrapped_cache.xFetch(cache, key, create);
}

static void own_page_cache(void) {
  sqlite3_pcache_methods2 methods;
  OK(sqlite3_config(SQLITE_CONFIG_GETPCACHE2, &wrapped_cache));
  methods = wrapped_cache;
  methods.xFetch = counting_fetch;
  OK(sqlite3_config(SQLITE_CONFIG_PCACHE2, &methods));
  soft_limit_by_pragma();
  CHECK(fetches > 1000);
  OK(sqlite3_shutdown());
  OK(sqlite3_config(SQLITE_CONFIG_GETPCACHE2, &methods));
  CHECK(methods.xFetch == counting_fetch && methods.xCreate == wrapped_cache.xCreate);
}

static void own_heap(void) {
  static long long buffer[MIB];
  do_some_sql(NULL);
  OK(sqlite3_shutdown());
  if (!sqlite3_compileoption_used("ENABLE_MEMSYS5")) {
    CHECK_THAT(sqlite3_config(SQLITE_CONFIG_HEAP, buffer, (int)sizeof buffer, 32), ==, SQLITE_ERROR);
    return;
  }
  OK(sqlite3_config(SQLITE_CONFIG_HEAP, buffer, (int)sizeof buffer, 32));
  run_threads(4, do_some_sql);
  long long *block = must_allocate(100);
  CHECK(block >= buffer && block < buffer + COUNT(buffer));
  CHECK_THAT(sqlite3_memory_used(), ==, 128);
  sqlite3_free(block);
  OK(sqlite3_shutdown());
  OK(sqlite3_config(SQLITE_CONFIG_HEAP, NULL, 0, 0));
  do_some_sql(NULL);
}

static void single_threaded(void) {
  OK(sqlite3_config(SQLITE_CONFIG_SINGLETHREAD));
  hard_limit_by_pragma();
}

static void restarts(void) {
  for (int round = 0; round < 3; round++) {
    hard_limit_by_pragma();
    OK(sqlite3_shutdown());
    CHECK_THAT(used(), ==, 0);
    OK(sqlite3_initialize());
    CHECK_THAT(sqlite3_hard_heap_limit64(-1), ==, 0);
  }
}

static void forks_once(void) {
  int status;
  pid_t child = fork();
  if (child == 0) alarm(60);
  do_some_sql(NULL);
  if (child == 0) _exit(0);
  CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void ignore_shutdown(void *unused) { (void)unused; }

static void own_allocator_after_a_changed_table(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &wrapped));
  wrapped.xShutdown = ignore_shutdown;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &wrapped));
  threaded();
  OK(sqlite3_shutdown());
  own_allocator();
}

static void outlives_a_shutdown(void) {
  sqlite3 *first = open_database("a.db"), *second = open_database("a.db");
  OK(try_sql(first, "CREATE TABLE t(x);" SERIES(500) "INSERT INTO t SELECT zeroblob(1000) FROM n"));
  CHECK_THAT(query_number(second, "SELECT count(*) FROM t"), ==, 500);
  OK(sqlite3_shutdown());
  OK(sqlite3_config(SQLITE_CONFIG_SERIALIZED));
  OK(sqlite3_initialize());
  OK(try_sql(first, "INSERT INTO t SELECT x FROM t"));
  CHECK_THAT(query_number(second, "SELECT count(*) FROM t"), ==, 1000);
  OK(sqlite3_close(first));
  OK(sqlite3_shutdown());
  OK(sqlite3_close(second));
  hard_limit_by_function();
}

static int fail_to_start(void *unused) { return (void)unused, SQLITE_NOMEM; }

static void starts_with_another_page_cache(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETPCACHE2, &wrapped_cache));
  sqlite3_pcache_methods2 failing = wrapped_cache;
  failing.xInit = fail_to_start;
  OK(sqlite3_config(SQLITE_CONFIG_PCACHE2, &failing));
  CHECK_THAT(sqlite3_initialize(), ==, SQLITE_NOMEM);
  OK(sqlite3_config(SQLITE_CONFIG_PCACHE2, &wrapped_cache));
  hard_limit_by_function();
}

static int start_nothing(void *unused) { return (void)unused, SQLITE_OK; }

static void wrapped_without_init(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &wrapped));
  sqlite3_mem_methods outer = wrapped;
  outer.xMalloc = wrapping_malloc, outer.xInit = start_nothing, outer.xShutdown = ignore_shutdown;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &outer));
  hard_limit_by_function();
}

static void log_into(void *codes, int code, const char *message) {
  *(int *)codes = strcmp(message, "hello") == 0 ? code : -1;
}

static void other_options_keep_their_arguments(void) {
  static long long pages[10 * 600];
  int code = 0, header = 0;
  OK(sqlite3_config(SQLITE_CONFIG_LOG, log_into, &code));
  OK(sqlite3_config(SQLITE_CONFIG_PAGECACHE, pages, 4800, 10));
  OK(sqlite3_config(SQLITE_CONFIG_MMAP_SIZE, (sqlite3_int64)12288, (sqlite3_int64)1 << 40));
  OK(sqlite3_config(SQLITE_CONFIG_PCACHE_HDRSZ, &header));
  sqlite3 *db = open_database("file.db");
  OK(try_sql(db, "CREATE TABLE t(x);" SERIES(1000) "INSERT INTO t SELECT zeroblob(1000) FROM n"));
  sqlite3_log(77, "hello");
  CHECK(code == 77 && header > 0);
  CHECK_THAT(status_peak(SQLITE_STATUS_PAGECACHE_USED, 0), >, 5);
  CHECK_THAT(query_number(db, "PRAGMA mmap_size"), ==, 12288);
  OK(sqlite3_close(db));
}

MAIN(CASE(threaded), CASE(hard_limit_by_pragma), CASE(hard_limit_by_function), CASE(hard_limit_from_outside),
     CASE(cap_cannot_be_lifted), CASE(cap_holds_over_own_allocator), CASE(cap_holds_without_memstatus),
     CASE(hard_limit_under_threads), CASE(soft_limit_by_pragma), CASE(soft_limit_by_function),
     CASE(soft_limit_from_outside), CASE(cache_grows_again_without_a_limit), CASE(large_sort),
     CASE(large_sort_in_small_blocks), CASE(other_status_codes), CASE(largest_request_is_not_rounded),
     CASE(own_allocator), CASE(wrapped_allocator), CASE(wrapped_after_shutdown), CASE(own_page_cache), CASE(own_heap),
     CASE(single_threaded), CASE(restarts), CASE(forks_once), CASE(own_allocator_after_a_changed_table),
     CASE(other_options_keep_their_arguments), CASE(wrapped_after_init), CASE(own_allocator_without_memstatus),
     CASE(own_functions_without_memstatus), CASE(wrapped_and_restored), CASE(outlives_a_shutdown),
     CASE(starts_with_another_page_cache), CASE(wrapped_without_init), CASE(figures_follow_resets),
     CASE(release_memory_drops_idle_pages), CASE(cache_grows_again_under_the_limit), CASE(beside_a_guard_page),
     CASE(own_allocator_beside_an_old_block))
