/* Whose memory it is, and a limit for each connection. */
#include "check.h"
#include "pages.h"
#include <stdatomic.h>
#include <sys/wait.h>

enum { MOST = 64 };
static sqalloc_owner owners[MOST];

/* Lists the owners, and checks that they are in order and add up. No other thread is running. */
static int list_owners(void) {
  int count = (int)sqalloc_get_owners(owners, MOST, sizeof *owners);
  uint64_t in_use = 0, page_bytes = 0;
  CHECK(count > 0 && count <= MOST);
  for (int i = 0; i < count; i++) {
    CHECK(i == 0 || owners[i].in_use <= owners[i - 1].in_use);
    CHECK(owners[i].page_bytes <= owners[i].in_use && owners[i].in_use <= owners[i].peak);
    in_use += owners[i].in_use, page_bytes += owners[i].page_bytes;
  }
  CHECK_THAT(in_use, ==, snapshot().in_use);
  CHECK_THAT(page_bytes, ==, snapshot().page_bytes);
  return count;
}

static sqalloc_owner named(const char *end) {
  for (int i = 0, count = list_owners(); i < count; i++) {
    const char *name = owners[i].name;
    if (strlen(name) >= strlen(end) && strcmp(name + strlen(name) - strlen(end), end) == 0) return owners[i];
  }
  fprintf(stderr, "no owner %s\n", end);
  _exit(1);
}

static sqalloc_refusal last_refusal(void) {
  sqalloc_refusal last;
  CHECK(sqalloc_last_refusal(&last, sizeof last));
  return last;
}

static void *scan(void *db) {
  OK(try_sql(db, "PRAGMA cache_size=-100000; SELECT sum(id) FROM t"));
  return NULL;
}

static void *close_it(void *db) {
  OK(sqlite3_close(db));
  return NULL;
}

static void on_another_thread(void *(*work)(void *), void *argument) {
  pthread_t thread;
  OK(pthread_create(&thread, NULL, work, argument) || pthread_join(thread, NULL));
}

static void each_connection_has_its_own_figures(void) {
  sqalloc_connection_limit(0);
  make_file("a.db", 4096, 4096);
  make_file("b.db", 4096, 1024);
  sqlite3 *a = open_database("a.db"), *b = open_database("b.db"), *memory = open_database(":memory:");
  void *nobodys = must_allocate(300000);
  on_another_thread(scan, a);
  scan(b);
  OK(try_sql(memory, "CREATE TABLE t(x);" SERIES(2000) "INSERT INTO t SELECT zeroblob(1000) FROM n"));
  CHECK(named("/a.db").in_use / MIB == 4 && named("/b.db").in_use / MIB == 1 && named(":memory:").in_use / MIB == 2);
  CHECK(named("(nobody)").in_use / 100000 == 3 && owners[0].kind == SQALLOC_OWNER_KIND_CONNECTION);

  OK(try_sql(b, "ATTACH 'a.db' AS other; PRAGMA other.cache_size=-100000; SELECT sum(id) FROM other.t"));
  CHECK_THAT(named("/b.db").in_use / MIB, ==, 5);
  OK(try_sql(b, "SELECT length(randomblob(9000000))"));
  CHECK(named("/b.db").peak / MIB >= 13 && named("/b.db").in_use / MIB == 5);
  if (snapshot().page_bytes > 0) {
    sqalloc_release_pages(UINT64_MAX);
    CHECK(named("/a.db").page_bytes == 0 && named("/b.db").in_use < 400 * KIB);
  }
  on_another_thread(close_it, a);
  OK(sqlite3_close(b) || sqlite3_close(memory));
  sqlite3_free(nobodys);
  CHECK(list_owners() == 1 && owners[0].in_use < 100);
}

/* The stats file lists the owners in the middle of the close, when the pages have left their owner but not the total. */
static void memory_that_is_being_freed_is_no_peak_of_nobodys(void) {
  sqalloc_connection_limit(0);
  make_file("a.db", 4096, 8192);
  sqlite3 *db = open_and_scan("a.db");
  CHECK_THAT(named("/a.db").in_use, >, 8 * MIB);
  OK(sqlite3_close(db));
  CHECK_THAT(named("(nobody)").peak, <, 100 * KIB);
}

static void a_backup_and_a_shared_cache(void) {
  sqalloc_connection_limit(0);
  make_file("a.db", 4096, 1024);
  sqlite3 *source = open_database("a.db"), *copy = open_database("copy.db"), *first, *second;
  sqlite3_backup *backup = sqlite3_backup_init(copy, "main", source, "main");
  CHECK(sqlite3_backup_step(backup, -1) == SQLITE_DONE && sqlite3_backup_finish(backup) == SQLITE_OK);
  CHECK(named("/a.db").in_use / MIB == 1 && named("/copy.db").in_use / MIB == 1);
  OK(sqlite3_close(source) || sqlite3_close(copy));

  OK(sqlite3_open_v2("a.db", &first, SQLITE_OPEN_READONLY | SQLITE_OPEN_SHAREDCACHE, NULL));
  OK(sqlite3_open_v2("a.db", &second, SQLITE_OPEN_READONLY | SQLITE_OPEN_SHAREDCACHE, NULL));
  scan(first);
  OK(sqlite3_close(first));
  CHECK(named("/a.db").in_use > MIB && !named("/a.db").is_open);
  expect_rows(second, 4096);
  OK(sqlite3_close(second));
  CHECK_THAT(list_owners(), ==, 1);
}

static void a_program_may_use_mutexes_and_extensions_of_its_own(void) {
  sqalloc_connection_limit(MIB);
  OK(sqlite3_initialize());
  CHECK_THAT(used(), ==, 0);
  sqlite3_mutex *own = sqlite3_mutex_alloc(SQLITE_MUTEX_RECURSIVE);
  for (int round = 0; round < 2; round++) {
    sqlite3_mutex_enter(own);
    sqlite3_free(must_allocate(2 * MIB));
    sqlite3_mutex_leave(own);
  }
  sqlite3_mutex_free(own);
  sqlite3_reset_auto_extension();
  sqlite3 *a = open_database("a.db"), *b = open_database("b.db");
  /* Left in the order in which they were taken. */
  sqlite3_mutex_enter(sqlite3_db_mutex(a));
  OK(sqlite3_mutex_try(sqlite3_db_mutex(b)));
  sqlite3_mutex_leave(sqlite3_db_mutex(a));
  void *block = must_allocate(500 * KIB);
  sqlite3_mutex_leave(sqlite3_db_mutex(b));
  CHECK(named("/b.db").in_use > 500 * KIB && named("/a.db").in_use < 200 * KIB);
  CHECK((block = sqlite3_realloc(block, 3 * MIB)) && named("/b.db").in_use < 200 * KIB);
  sqlite3_free(block);
  OK(sqlite3_close(a) || sqlite3_close(b));
  CHECK_THAT(used(), ==, 0);
}

static const char *const runaways[] = {
    "PRAGMA temp_store=MEMORY;" SERIES(9000000) "SELECT i FROM n ORDER BY randomblob(100)",
    "PRAGMA temp_store=MEMORY; CREATE TEMP TABLE big AS " SERIES(9000000) "SELECT zeroblob(900) FROM n",
    SERIES(100000) "SELECT length(group_concat(hex(zeroblob(100)))) FROM n",
};

static atomic_int stop, failures;

static void *serve(void *unused) {
  sqlite3 *db = open_database("a.db");
  while (!stop) failures += try_sql(db, "SELECT length(group_concat(hex(body))) FROM t WHERE id%8=3") != SQLITE_OK;
  OK(sqlite3_close(db));
  return unused;
}

/* The variables set the limits. */
static void runaways_beside_good_clients(void) {
  make_file("a.db", 4096, 1024);
  Threads good = start_threads(4, serve);
  for (int i = 0; i < COUNT(runaways); i++) {
    sqlite3 *db = open_database("runaway.db");
    CHECK_THAT(try_sql(db, runaways[i]), ==, SQLITE_NOMEM);
    OK(sqlite3_close(db));
  }
  stop = 1;
  join_threads(good);
  CHECK_THAT(failures, ==, 0);
}

static void a_greedy_connection_fails_alone(void) {
  make_file("a.db", 4096, 1024);
  CHECK_THAT(sqalloc_connection_limit(-1), ==, 4 * MIB);
  sqlite3 *innocent = open_database("a.db"), *greedy = open_database(":memory:");
  sqlite3_stmt *large;
  OK(try_sql(greedy, "CREATE TABLE t(x)") || sqlite3_prepare_v2(greedy, "SELECT randomblob(900000)", -1, &large, NULL));
  while (try_sql(greedy, "INSERT INTO t VALUES (zeroblob(3000))") == SQLITE_OK) continue;
  CHECK_THAT(sqlite3_step(large), ==, SQLITE_NOMEM);
  sqlite3_finalize(large);
  sqalloc_refusal last = last_refusal();
  CHECK(last.cause == SQALLOC_CAUSE_OWNERS_LIMIT && last.limit == 4 * MIB && last.request == 900000 && last.unix_millis > 1e12);
  CHECK(strcmp(last.owner, ":memory:") == 0);
  CHECK(strcmp(last.sql, getenv("SQALLOC_TRACE_SQL") ? "SELECT randomblob(900000)" : "") == 0);
  CHECK(named(":memory:").peak <= 4 * MIB && named(":memory:").in_use > 3 * MIB && named(":memory:").refusals > 0);
  for (int i = 0; i < 20; i++) OK(try_sql(innocent, "SELECT length(group_concat(hex(body))) FROM t WHERE id%8=3"));
  CHECK_THAT(named("/a.db").refusals, ==, 0);
  CHECK(query_number(greedy, "SELECT count(*) FROM t") > 700);

  int status;
  pid_t child = fork();
  if (child == 0) {
    CHECK(try_sql(greedy, "SELECT randomblob(1000000)") == SQLITE_NOMEM && named(":memory:").in_use > 3 * MIB);
    _exit(sqlite3_close(greedy));
  }
  CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void a_late_limit_holds(void) {
  OK(sqlite3_initialize());
  sqalloc_connection_limit(4 * MIB);
  sqlite3 *db = open_database(":memory:");
  CHECK_THAT(try_sql(db, "SELECT randomblob(5000000)"), ==, SQLITE_NOMEM);
  OK(try_sql(db, "SELECT randomblob(2000000)") || sqlite3_close(db));
}

static void it_reuses_and_spills_before_it_fails(void) {
  make_file("a.db", 4096, 8192);
  sqalloc_connection_limit(3 * MIB);
  sqlite3 *db = open_and_scan("a.db");
  CHECK_THAT(named("/a.db").in_use, >, 2 * MIB);
  OK(try_sql(db, "SELECT length(randomblob(2000000))"));
  OK(try_sql(db, "PRAGMA synchronous=OFF; BEGIN; UPDATE t SET body=zeroblob(239)"));
  CHECK_THAT(db_figure(db, SQLITE_DBSTATUS_CACHE_SPILL), >, 0);
  OK(try_sql(db, "SELECT length(randomblob(700000)); ROLLBACK"));
  expect_rows(db, 32768);
  CHECK(named("/a.db").peak <= 3 * MIB && snapshot().refusals == 0);
}

/* Small blocks that are asked for while a statement runs fill all that they may. */
static void it_can_always_roll_back(void) {
  sqlite3_stmt *running;
  make_file("a.db", 512, 1024);
  sqalloc_connection_limit(MIB);
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, "PRAGMA synchronous=OFF; BEGIN; UPDATE t SET body=NULL"));
  OK(sqlite3_prepare_v2(db, "SELECT 1", -1, &running, NULL));
  sqlite3_mutex_enter(sqlite3_db_mutex(db));
  CHECK_THAT(sqlite3_step(running), ==, SQLITE_ROW);
  while (sqlite3_malloc(16)) continue;
  OK(sqlite3_reset(running));
  sqlite3_mutex_leave(sqlite3_db_mutex(db));
  CHECK(!sqlite3_get_autocommit(db));
  OK(try_sql(db, "ROLLBACK"));
  CHECK_THAT(named("/a.db").peak, <=, MIB);
  OK(sqlite3_finalize(running) || sqlite3_close(db));
  expect_rows(open_database("a.db"), 4096);
}

static int leak_a_statement(sqlite3 *db) {
  sqlite3_stmt *leaked;
  return sqlite3_prepare_v2(db, "SELECT 1", -1, &leaked, NULL);
}

static int leak_a_cursor(sqlite3 *db) {
  sqlite3_stmt *leaked;
  return sqlite3_prepare_v2(db, "SELECT 1 UNION ALL SELECT 2", -1, &leaked, NULL) || sqlite3_step(leaked) != SQLITE_ROW;
}

static int leak_a_savepoint(sqlite3 *db) { return try_sql(db, "SAVEPOINT leaked"); }

/* The program goes on leaking after its first error, with a cursor open. */
static void it_can_roll_back_whatever_it_has_leaked(void) {
  int (*const leaks[])(sqlite3 *) = {leak_a_statement, leak_a_cursor, leak_a_savepoint};
  make_file("a.db", 4096, 64);
  sqalloc_connection_limit(MIB);
  for (int round = 0; round <= COUNT(leaks); round++) {
    sqlite3 *db;
    sqlite3_stmt *statement;
    int has_mutex = round < COUNT(leaks);
    OK(sqlite3_open_v2("a.db", &db, SQLITE_OPEN_READWRITE | (has_mutex ? 0 : SQLITE_OPEN_NOMUTEX), NULL));
    OK(try_sql(db, "PRAGMA synchronous=OFF; BEGIN; UPDATE t SET body=NULL") || leak_a_cursor(db));
    for (int failures = 0; failures < 500 && !sqlite3_get_autocommit(db);) {
      failures += leaks[round % COUNT(leaks)](db) != SQLITE_OK;
    }
    /* A failure may have ended the transaction, but the statement has to compile all the same. */
    OK(sqlite3_prepare_v2(db, "ROLLBACK;", 8, &statement, NULL));
    CHECK(sqlite3_get_autocommit(db) || (sqlite3_step(statement) == SQLITE_DONE && sqlite3_get_autocommit(db)));
    CHECK_THAT(named("/a.db").peak, <=, MIB);
    while ((statement = sqlite3_next_stmt(db, NULL))) sqlite3_finalize(statement);
    expect_rows(db, 256);
    OK(sqlite3_close(db));
  }
}

static sqalloc_owner figures_of(sqalloc_budget *budget) {
  sqalloc_owner owner;
  sqalloc_budget_figures(budget, &owner, sizeof owner);
  return owner;
}

static sqalloc_budget *shared_budget;

static void *work_in_the_budget(void *unused) {
  sqalloc_budget_enter(shared_budget);
  for (int round = 0; round < 5; round++) do_some_sql(NULL);
  must_allocate(1000);
  return unused;
}

static void *free_it(void *block) {
  sqlite3_free(block);
  return NULL;
}

/* Nothing has asked for owners before SQLite starts. */
static void budgets(void) {
  make_file("a.db", 4096, 4096);
  sqlite3 *db = open_database("a.db");
  CHECK_THAT(sqalloc_get_owners(owners, MOST, sizeof *owners), ==, 0);
  sqalloc_budget *tenant = sqalloc_budget_new("tenant", 2 * MIB), *inner = sqalloc_budget_new("inner", 0);
  CHECK(!sqalloc_budget_enter(tenant));
  scan(db);
  CHECK(figures_of(tenant).page_bytes > MIB && named("tenant").peak <= 2 * MIB);
  CHECK_THAT(try_sql(db, "SELECT randomblob(3000000)"), ==, SQLITE_NOMEM);
  CHECK(last_refusal().owner_kind == SQALLOC_OWNER_KIND_BUDGET && figures_of(tenant).refusals == 1);
  CHECK_THAT(snapshot().largest_request, ==, 3000000);
  OK(try_sql(db, "SELECT randomblob(1500000)"));
  CHECK(sqalloc_budget_enter(inner) == tenant);
  void *large = must_allocate(5 * MIB), *small = must_allocate(100);
  CHECK_THAT(figures_of(inner).in_use, ==, sqlite3_msize(large) + sqlite3_msize(small));
  CHECK(sqalloc_budget_enter(NULL) == inner);
  on_another_thread(free_it, large);
  sqalloc_budget_free(inner);
  CHECK(named("inner").in_use == sqlite3_msize(small) && !named("inner").is_open);
  sqlite3_free(small);
  OK(sqlite3_close(db));
  CHECK_THAT(figures_of(tenant).in_use, ==, 0);

  shared_budget = sqalloc_budget_new("shared", 0);
  run_threads(4, work_in_the_budget);
  CHECK_THAT(figures_of(shared_budget).in_use, ==, snapshot().in_use);
  db = open_database("a.db");
  scan(db);
  CHECK_THAT(named("/a.db").in_use, >, 4 * MIB);
}

static void a_budget_may_be_entered_before_sqlite_starts(void) {
  sqalloc_budget *budget = sqalloc_budget_new("early", 0);
  sqalloc_owner figures;
  sqalloc_budget_enter(budget);
  sqlite3 *db = open_database("a.db");
  CHECK(sqalloc_budget_enter(NULL) == budget);
  sqalloc_budget_figures(budget, &figures, sizeof figures);
  CHECK_THAT(figures.in_use, >, 0);
  OK(sqlite3_close(db));
}

/* Its pages lie between another budget's, in a cache that the other used last. */
static void a_budget_drops_its_pages_wherever_they_are(void) {
  make_file("a.db", 512, 4096);
  sqalloc_budget *mine = sqalloc_budget_new("mine", 3 * MIB), *other = sqalloc_budget_new("other", 0);
  sqlite3 *db = open_database("a.db");
  OK(try_sql(db, "PRAGMA cache_size=-100000"));
  for (int part = 0; part < 3; part++) {
    sqalloc_budget_enter(part == 1 ? mine : other);
    run_sql(db, "SELECT sum(length(body)) FROM t WHERE id BETWEEN %d AND %d", part * 5000, part * 5000 + 4999);
  }
  uint64_t others = figures_of(other).page_bytes;
  sqalloc_budget_enter(mine);
  CHECK_THAT(figures_of(mine).page_bytes, >, MIB);
  must_allocate(2300 * KIB);
  CHECK_THAT(figures_of(other).page_bytes, ==, others);
}

static void *work_without_a_mutex(void *name) {
  sqlite3 *db;
  OK(sqlite3_open_v2(name, &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, NULL));
  scan(db);
  CHECK(named(name).kind == SQALLOC_OWNER_KIND_THREAD && named(name).in_use > MIB);
  CHECK_THAT(try_sql(db, "SELECT randomblob(5000000)"), ==, SQLITE_NOMEM);
  OK(try_sql(db, "SELECT randomblob(2000000)") || sqlite3_close(db));
  return NULL;
}

static void connections_with_no_mutex_belong_to_their_thread(void) {
  make_file("a.db", 4096, 8192);
  sqalloc_connection_limit(4 * MIB);
  for (int round = 0; round < 3; round++) on_another_thread(work_without_a_mutex, "a.db");
  CHECK_THAT(list_owners(), ==, 1);
}

static void a_thread_is_named_after_all_its_databases(void) {
  const char *names[] = {":memory:", "a.db", ":memory:", "a.db"};
  sqlite3 *db;
  sqalloc_connection_limit(0);
  for (int i = 0; i < COUNT(names); i++) {
    OK(sqlite3_open_v2(names[i], &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX, NULL));
  }
  char expected[600];
  snprintf(expected, sizeof expected, ":memory:, %s", sqlite3_db_filename(db, "main"));
  CHECK(strcmp(named("/a.db").name, expected) == 0);
}

static void rows_are_reused_and_then_shared(void) {
  static sqalloc_budget *budgets[70000];
  int count = 0;
  sqalloc_connection_limit(0);
  for (int i = 0; i < 2000; i++) OK(sqlite3_close(open_database(":memory:")));
  while (count < COUNT(budgets) && (budgets[count] = sqalloc_budget_new("filler", 0))) count++;
  CHECK(count > 65500 && count < COUNT(budgets));
  sqlite3 *db = open_database(":memory:");
  OK(try_sql(db, "CREATE TABLE t AS SELECT zeroblob(2000000)"));
  CHECK(sqalloc_get_owners(owners, 1, sizeof *owners) > 65500 && owners[0].kind == SQALLOC_OWNER_KIND_OTHERS);
  CHECK_THAT(owners[0].in_use, >, 2000000);
  while (count > 0) sqalloc_budget_free(budgets[--count]);
}

/* The argument is a path. */
static void stays_open(void) {
  OK(try_sql(open_database(arguments[0]), "CREATE TABLE t AS SELECT zeroblob(500000)"));
  sqlite3 *ends = open_database("ends.db");
  CHECK_THAT(try_sql(ends, "SELECT randomblob(1000000); SELECT randomblob(9000000)"), ==, SQLITE_NOMEM);
  OK(sqlite3_close(ends));
}

static void dies_after_a_refusal(void) {
  sqlite3_mutex_enter(sqlite3_db_mutex(open_database("a.db")));
  _exit(sqlite3_malloc(30 * MIB) != NULL);
}

static void a_double_free(void) {
  sqalloc_budget_enter(sqalloc_budget_new("careless", 0));
  void *block = must_allocate(atoi(arguments[0]));
  sqlite3_free(block);
  sqlite3_free(block);
}

/* Prints how many of a database's rows can still be read in the process once it is closed. */
static void rows_left_in_memory(void) {
  char line[300];
  if (arguments[0]) CHECK(sqlite3_close(open_database(":memory:")) == SQLITE_OK && sqalloc_set_wipe(1) == 0);
  for (int is_file = 0; is_file <= 1; is_file++) {
    sqlite3 *db = open_database(is_file ? "a.db" : ":memory:");
    OK(try_sql(db, "PRAGMA synchronous=OFF; CREATE TABLE t(x);" SERIES(8000) "INSERT INTO t SELECT 'hid'||'den-'||i||hex(zeroblob(40)) FROM n"));
    OK(try_sql(db, "SELECT group_concat(x) FROM (SELECT x FROM t ORDER BY x); PRAGMA cache_size=20; DELETE FROM t WHERE rowid%2"));
    OK(sqlite3_close(db));
  }
  long rows = 0;
  FILE *maps = fopen("/proc/self/maps", "r");
  for (unsigned long start, end; fgets(line, sizeof line, maps);) {
    if (sscanf(line, "%lx-%lx", &start, &end) != 2 || !strstr(line, " rw-p ") || strstr(line, "[stack]")) continue;
    for (const char *at = (char *)start; at + 8 < (char *)end; at++) rows += at[0] == 'h' && memcmp(at + 1, "idden-", 6) == 0;
  }
  printf("%ld\n", rows);
}

MAIN(CASE(each_connection_has_its_own_figures), CASE(a_backup_and_a_shared_cache),
     CASE(a_program_may_use_mutexes_and_extensions_of_its_own), CASE(runaways_beside_good_clients),
     CASE(a_greedy_connection_fails_alone), CASE(it_reuses_and_spills_before_it_fails), CASE(it_can_always_roll_back),
     CASE(it_can_roll_back_whatever_it_has_leaked), CASE(a_thread_is_named_after_all_its_databases),
     CASE(budgets), CASE(a_budget_may_be_entered_before_sqlite_starts),
     CASE(a_budget_drops_its_pages_wherever_they_are),
     CASE(connections_with_no_mutex_belong_to_their_thread), CASE(rows_are_reused_and_then_shared),
     CASE(a_late_limit_holds), CASE(stays_open), CASE(dies_after_a_refusal),
     CASE(a_double_free), CASE(rows_left_in_memory), CASE(memory_that_is_being_freed_is_no_peak_of_nobodys))
