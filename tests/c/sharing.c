/* How caches share room: each gets its share, and what is lent does no harm. Cases that say so pass on stock too. */
#include "check.h"
#include "pages.h"
#include <signal.h>
#include <stdatomic.h>
#include <sys/wait.h>

enum { ROWS_A_MIB = 4096 };

#ifdef STOCK
enum { IS_STOCK = 1 };
#else
enum { IS_STOCK = 0 };
#endif

static void set_cache_size(long long bytes) {
  if (!IS_STOCK) sqalloc_cache_size(bytes);
}

static void set_connection_limit(long long bytes) {
  if (!IS_STOCK) sqalloc_connection_limit(bytes);
}

static long long cached_by(sqlite3 *db) { return db_figure(db, SQLITE_DBSTATUS_CACHE_USED); }

static int ask_for_value(sqlite3 *db, long long bytes) {
  char sql[80];
  snprintf(sql, sizeof sql, "SELECT length(randomblob(%lld))", bytes);
  return try_sql(db, sql);
}

static void scan(sqlite3 *db, const char *schema, int times) {
  while (times--) run_sql(db, "SELECT sum(length(body)) FROM %s.t", schema);
}

/* It reads all of a file until it has borrowed what it can. */
static sqlite3 *open_borrower(const char *name) {
  sqlite3 *db = open_database(name);
  OK(try_sql(db, "PRAGMA synchronous=OFF"));
  scan(db, "main", 4);
  return db;
}

static void append(sqlite3 *db, const char *table, int mib) {
  run_sql(db, "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<%d) "
              "INSERT INTO %s SELECT NULL, zeroblob(1000) FROM n", mib * 1024, table);
}

/* A file of 1.5 MiB is read once, and then stays. */
static void expect_share_at_once(sqlite3 *db, const char *schema) {
  scan(db, schema, 1);
  misses_of(db);
  scan(db, schema, 3);
  CHECK_THAT(misses_of(db), ==, 0);
}

/* Stock passes too. */
static void pages_that_are_used_once_borrow_nothing(void) {
  set_cache_size(64 * MIB);
  make_file("a.db", 4096, 12288);
  sqlite3 *db = open_database("a.db"), *copy = open_database("copy.db");
  OK(try_sql(db, "PRAGMA synchronous=OFF; VACUUM INTO 'packed.db'") || try_sql(copy, "PRAGMA synchronous=OFF"));
  sqlite3_backup *backup = sqlite3_backup_init(copy, "main", db, "main");
  CHECK(sqlite3_backup_step(backup, -1) == SQLITE_DONE && sqlite3_backup_finish(backup) == SQLITE_OK);
  append(copy, "t", 8);
  CHECK_THAT(peak(), <, 8 * MIB);
}

/* Stock passes too. This is how migrations change a table. */
static void a_load_in_small_commits_and_a_rebuild_borrow_nothing(void) {
  set_cache_size(64 * MIB);
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, "PRAGMA synchronous=OFF; PRAGMA secure_delete=ON; CREATE TABLE t(id INTEGER PRIMARY KEY, body)"));
  for (int commit = 0; commit < 120; commit++) OK(try_sql(db, SERIES(100) "INSERT INTO t SELECT NULL, zeroblob(1000) FROM n"));
  OK(try_sql(db, "BEGIN; CREATE TABLE new AS SELECT id, body FROM t; DROP TABLE t; COMMIT"));
  CHECK_THAT(peak(), <, 4 * MIB);
}

/* Stock passes too. */
static void a_cycle_that_cannot_fit_borrows_nothing(void) {
  make_file("a.db", 4096, 12288);
  set_cache_size(8 * MIB);
  CHECK_THAT(cached_by(open_borrower("a.db")), <, 2300 * KIB);
}

/* Stock passes too. Argument: the limit that is set. Hits alone change the borrowed pages, with no miss to spill at. */
static void changed_pages_that_were_borrowed_cause_no_refusal(void) {
  make_file("a.db", 4096, 10240);
  set_cache_size(14 * MIB);
  int is_hard = strcmp(arguments[0], "hard") == 0;
  if (is_hard) sqlite3_hard_heap_limit64(16 * MIB);
  else set_connection_limit(16 * MIB);
  sqlite3 *db = open_borrower("a.db");
  CHECK(IS_STOCK || cached_by(db) > 10 * MIB);
  OK(try_sql(db, "BEGIN; UPDATE t SET body=zeroblob(239)"));
  OK(ask_for_value(is_hard ? open_database(":memory:") : db, 9 * MIB));
  append(db, "t", 12);
  OK(ask_for_value(db, 9 * MIB) || try_sql(db, "COMMIT"));
  CHECK_THAT(query_number(db, "SELECT sum(length(body)) FROM t"), ==, 10 * ROWS_A_MIB * 239 + 12 * 1024 * 1000);
}

/* The pages of an index that is filled in random order are worth keeping, though they are changed. */
static void a_transaction_borrows_for_pages_that_it_changes_again(void) {
  long long spills[2];
  for (int has_size = 0; has_size <= 1; has_size++) {
    set_cache_size(has_size * 32 * MIB);
    sqlite3 *db = open_database(has_size ? "a.db" : "b.db");
    OK(try_sql(db, "PRAGMA synchronous=OFF; PRAGMA cache_size=100; CREATE TABLE t(key PRIMARY KEY) WITHOUT ROWID;"
                   SERIES(20000) "INSERT INTO t SELECT printf('%100d', i*2654435761%4294967296) FROM n"));
    spills[has_size] = db_figure(db, SQLITE_DBSTATUS_CACHE_SPILL);
  }
  CHECK_THAT(spills[1], <, spills[0] / 8);
}

/* Stock passes too. Argument: the writer's PRAGMA cache_size. */
static void neighbours_of_an_open_transaction_get_their_shares(void) {
  make_file("a.db", 4096, 10240);
  make_file("small.db", 4096, 1536);
  set_cache_size(12 * MIB);
  sqlite3 *writer = open_borrower("a.db"), *scratch = open_database("");
  run_sql(writer, "PRAGMA cache_size=%s; BEGIN; UPDATE t SET body=zeroblob(239)", arguments[0]);
  append(writer, "t", 6);
  OK(try_sql(scratch, "CREATE TEMP TABLE t(id INTEGER PRIMARY KEY, body)"));
  append(scratch, "t", 14);
  sqlite3 *readers[] = {open_database("small.db"), open_database("small.db")};
  for (int i = 0; i < 2 * COUNT(readers); i++) expect_share_at_once(readers[i % COUNT(readers)], "main");
  OK(try_sql(readers[0], "BEGIN; UPDATE t SET body=zeroblob(239) WHERE id%20=0"));
  expect_rows(readers[1], 6144);
}

/* Stock passes too. */
static void a_connection_at_its_limit_moves_room_between_its_caches(void) {
  make_file("a.db", 4096, 8192);
  make_file("small.db", 4096, 1536);
  set_cache_size(64 * MIB);
  set_connection_limit(8 * MIB);
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, "ATTACH 'small.db' AS small"));
  if (!IS_STOCK) OK(try_sql(db, "PRAGMA cache_size=-1000000"));
  scan(db, "main", 1);
  expect_share_at_once(db, "small");
}

/* Each lookup is a transaction of its own, and has a single miss. Argument: the number of idle connections. */
static void short_transactions_get_an_idle_connections_memory(void) {
  uint64_t seed = 1;
  make_file("a.db", 4096, 7168);
  set_cache_size(8 * MIB);
  for (int i = atoi(arguments[0]); i > 0; i--) open_borrower("a.db");
  sqlite3 *busy = open_database("a.db");
  /* The idle shares go last, once it has missed some thirty times their pages. */
  for (long long misses = 6000, all = 0; misses >= 100; all += misses = misses_of(busy)) {
    CHECK_THAT(all, <, 20000);
    for (int i = 0; i < 6000; i++) run_sql(busy, "SELECT body FROM t WHERE id=%u", next_random(&seed) % (6 * ROWS_A_MIB));
  }
}

/* Stock passes too. The borrower misses a hundred times between two of its lookups. */
static void a_slow_connection_keeps_its_share(void) {
  uint64_t seed = 1;
  make_file("a.db", 4096, 16384);
  set_cache_size(8 * MIB);
  sqlite3 *busy = open_database("a.db"), *slow = open_database("a.db");
  for (int i = 0; i < 900; i++) {
    run_sql(busy, SERIES(200) "SELECT sum(length(body)) FROM n CROSS JOIN t ON id=(%u+i*i*7919)%%65536", next_random(&seed));
    run_sql(slow, "SELECT body FROM t WHERE id=%d", 1 + i * 7 % 300 * 16);
  }
  CHECK_THAT(misses_of(slow), <, 320);
}

/* Other memory leaves less than a page under the limit, which is too little for idle pages to have gone. */
static void a_new_cache_gets_its_share_right_at_the_hard_limit(void) {
  make_file("a.db", 4096, 40960);
  make_file("small.db", 4096, 1536);
  sqlite3_hard_heap_limit64(40 * MIB);
  sqlite3 *db = open_database("small.db");
  sqlite3_stmt *query;
  OK(sqlite3_prepare_v2(db, "SELECT sum(length(body)) FROM t", -1, &query, NULL));
  open_and_scan("a.db");
  while (used() < 40 * MIB - 4 * KIB) must_allocate(1000);
  for (int round = 0; round < 2; round++) {
    misses_of(db);
    CHECK(sqlite3_step(query) == SQLITE_ROW && sqlite3_reset(query) == SQLITE_OK);
  }
  CHECK_THAT(misses_of(db), ==, 0);
}

static void a_soft_limit_holds_when_other_memory_grows(void) {
  sqlite3 *pool[12];
  make_file("a.db", 4096, 4096);
  sqlite3_soft_heap_limit64(24 * MIB);
  for (int i = 0; i < COUNT(pool); i++) scan(pool[i] = open_database("a.db"), "main", 1);
  sqlite3 *memory = open_database(":memory:");
  OK(try_sql(memory, "CREATE TABLE t(id, body)"));
  append(memory, "t", 17);
  for (int i = 0; i < 2 * COUNT(pool); i++) {
    CHECK_THAT(used(), <, 26 * MIB);
    scan(pool[i % COUNT(pool)], "main", 1);
  }
}

static void a_soft_limit_holds_with_many_connections(void) {
  make_file("a.db", 4096, 256);
  OK(sqlite3_shutdown() || sqlite3_config(SQLITE_CONFIG_LOOKASIDE, 0, 0));
  sqlite3_soft_heap_limit64(24 * MIB);
  for (int i = 0; i < 600; i++) scan(open_database("a.db"), "main", 1);
  CHECK_THAT(used(), <, 26 * MIB);
}

/* Each has only idle pages, which lie among the others' in one cache. */
static void connections_that_share_a_cache_find_their_pages(void) {
  sqlite3 *pool[3];
  uint64_t seed = 1;
  make_file("a.db", 4096, 12288);
  set_connection_limit(4 * MIB);
  for (int i = 0; i < COUNT(pool); i++) OK(sqlite3_open_v2("a.db", &pool[i], SQLITE_OPEN_READONLY | SQLITE_OPEN_SHAREDCACHE, NULL));
  OK(try_sql(pool[0], "PRAGMA cache_size=-1000000"));
  for (int step = 0; step < 150; step++) {
    int which = (int)(next_random(&seed) % COUNT(pool)), first = which * 4 * ROWS_A_MIB;
    run_sql(pool[which], "SELECT sum(length(body)) FROM t WHERE id BETWEEN %d AND %d", first, first + 5 * ROWS_A_MIB / 2);
    OK(ask_for_value(pool[next_random(&seed) % COUNT(pool)], 2 * MIB));
  }
}

/* Stock passes too. A temporary cache of one of them is no sign of a connection with no mutex. */
static void a_late_limit_does_not_lump_older_connections_together(void) {
  sqlite3 *pool[6];
  for (int i = 0; i < COUNT(pool); i++) pool[i] = open_database(":memory:");
  set_connection_limit(4 * MIB);
  OK(try_sql(pool[0], "SELECT 1 UNION SELECT 2"));
  for (int i = 0; i < COUNT(pool); i++) OK(try_sql(pool[i], "CREATE TABLE t AS SELECT zeroblob(1000000)"));
}

/* ---- A thread that does not run ---- */

static atomic_int rows_read, is_paused, may_resume;

static void count_row(sqlite3_context *context, int count, sqlite3_value **values) {
  rows_read += count;
  sqlite3_result_int(context, sqlite3_value_int(values[0]));
}

/* One endless statement over 8 MiB. Once it has its pages it allocates nothing, so it holds none of the heap's locks. */
static void *read_for_ever(void *budget) {
  if (budget) sqalloc_budget_enter(budget);
  sqlite3 *db = open_and_scan("a.db");
  OK(sqlite3_create_function(db, "counted", 1, SQLITE_UTF8, NULL, count_row, NULL, NULL));
  OK(try_sql(db, "SELECT count(*) FROM t a CROSS JOIN t b CROSS JOIN t c WHERE c.id=counted(1+(a.id+b.id*7919)%32768)"));
  return NULL;
}

static pthread_t start_reader(void *budget) {
  pthread_t reader;
  make_file("a.db", 4096, 8192);
  OK(pthread_create(&reader, NULL, read_for_ever, budget));
  return reader;
}

static void wait_until_the_reader_has_its_pages(void) {
  for (rows_read = 0; rows_read < 40000;) usleep(500);
}

/* Longer than any other wait before a refusal. */
static void hold_still_for_a_while(int signal) {
  (void)signal;
  is_paused = 1;
  for (int naps = 0; naps < 300 && !may_resume; naps++) usleep(1000);
  is_paused = 0;
}

/* Argument: the limit that is set. */
static void nobody_is_refused_for_a_reader_that_is_held_up(void) {
  sqalloc_budget *budget = strcmp(arguments[0], "budget") == 0 ? sqalloc_budget_new("shared", 12 * MIB) : NULL;
  if (budget) sqalloc_budget_enter(budget);
  else sqlite3_hard_heap_limit64(12 * MIB);
  signal(SIGUSR1, hold_still_for_a_while);
  pthread_t reader = start_reader(budget);
  for (int round = 0; round < 60; round++) {
    wait_until_the_reader_has_its_pages();
    may_resume = 0;
    OK(pthread_kill(reader, SIGUSR1));
    while (!is_paused) usleep(100);
    sqlite3_free(must_allocate(8 * MIB));
    for (may_resume = 1; is_paused;) usleep(100);
  }
}

/* Argument: the limit that is set. Some forks find the reader in the middle of a call. */
static void a_forked_child_has_the_whole_limit(void) {
  make_file("small.db", 4096, 6144);
  sqalloc_budget *budget = strcmp(arguments[0], "budget") == 0 ? sqalloc_budget_new("shared", 12 * MIB) : NULL;
  if (budget) sqalloc_budget_enter(budget);
  else sqlite3_hard_heap_limit64(12 * MIB);
  set_cache_size(10 * MIB);
  start_reader(budget);
  wait_until_the_reader_has_its_pages();
  for (int round = 0; round < 60; round++) {
    int status;
    pid_t child = fork();
    if (child == 0) {
      alarm(120);
      sqlite3_free(must_allocate(10 * MIB));
      sqlite3 *db = open_borrower("small.db");
      misses_of(db);
      scan(db, "main", 1);
      CHECK(misses_of(db) < 50 && snapshot().page_bytes <= 10 * MIB);
      _exit(0);
    }
    CHECK(waitpid(child, &status, 0) == child && status == 0);
  }
}

static long long copied_bytes(void) {
  char line[256];
  long long kib = -1;
  FILE *file = fopen("/proc/self/smaps_rollup", "r");
  CHECK(file);
  while (fgets(line, sizeof line, file)) sscanf(line, "Private_Dirty: %lld", &kib);
  CHECK(fclose(file) == 0 && kib >= 0);
  return kib * KIB;
}

static void a_forked_reader_copies_little_of_a_database_in_memory(void) {
  int status;
  sqlite3 *db = open_database(":memory:");
  OK(try_sql(db, "CREATE TABLE t(id, body)"));
  append(db, "t", 24);
  pid_t child = fork();
  if (child == 0) {
    scan(db, "main", 1);
    CHECK_THAT(copied_bytes(), <, 4 * MIB);
    _exit(0);
  }
  CHECK(waitpid(child, &status, 0) == child && status == 0);
}

MAIN(CASE(pages_that_are_used_once_borrow_nothing), CASE(a_load_in_small_commits_and_a_rebuild_borrow_nothing),
     CASE(a_cycle_that_cannot_fit_borrows_nothing),
     CASE(changed_pages_that_were_borrowed_cause_no_refusal), CASE(a_transaction_borrows_for_pages_that_it_changes_again),
     CASE(neighbours_of_an_open_transaction_get_their_shares), CASE(a_connection_at_its_limit_moves_room_between_its_caches),
     CASE(short_transactions_get_an_idle_connections_memory), CASE(a_soft_limit_holds_when_other_memory_grows),
     CASE(a_soft_limit_holds_with_many_connections), CASE(connections_that_share_a_cache_find_their_pages),
     CASE(a_late_limit_does_not_lump_older_connections_together), CASE(nobody_is_refused_for_a_reader_that_is_held_up),
     CASE(a_slow_connection_keeps_its_share), CASE(a_new_cache_gets_its_share_right_at_the_hard_limit),
     CASE(a_forked_child_has_the_whole_limit), CASE(a_forked_reader_copies_little_of_a_database_in_memory))
