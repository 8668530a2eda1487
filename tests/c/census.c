/* What each connection's memory is. The cases that stock SQLite can run check that asking disturbs nothing. */
#include "check.h"

#include <limits.h>
#include <semaphore.h>
#include <stddef.h>

static sqlite3_stmt *leaked[20000];
static int leaked_count;

static sqlite3_stmt *prepare(sqlite3 *db, const char *sql) {
  sqlite3_stmt *statement;
  OK(sqlite3_prepare_v2(db, sql, -1, &statement, NULL));
  return statement;
}

static sqlite3 *open_with(const char *name, int flags) {
  sqlite3 *db;
  OK(sqlite3_open_v2(name, &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | flags, NULL));
  OK(try_sql(db, "PRAGMA synchronous = OFF; CREATE TABLE IF NOT EXISTS counters(a, b)"));
  return db;
}

/* The debug backend can name it. */
__attribute__((noinline)) void leak_statements(sqlite3 *db, int count) {
  for (int i = 0; i < count; i++) {
    char sql[100];
    snprintf(sql, sizeof sql, "insert into counters values (%d, 'secret %d')", i % 2 ? i : -i, i);
    leaked[leaked_count++] = prepare(db, sql);
  }
}

static void finalize_down_to(int count) {
  while (leaked_count > count) OK(sqlite3_finalize(leaked[--leaked_count]));
}

static void add_rows(sqlite3 *db) {
  OK(try_sql(db, SERIES(1000) "INSERT INTO counters SELECT i, zeroblob(900) FROM n"));
}

static int logged;

static void count_line(void *unused, int code, const char *line) {
  (void)unused;
  fprintf(stderr, "logged %d: %s\n", code, line);
  logged++;
}

static void closing_in_any_order_logs_nothing(void) {
  OK(sqlite3_config(SQLITE_CONFIG_LOG, count_line, NULL));
  for (int order = 0; order < 8; order++) {
    sqlite3 *db = open_with("a.db", order & 1 ? SQLITE_OPEN_SHAREDCACHE : 0);
    sqlite3 *other = open_with(order & 2 ? "a.db" : ":memory:", order & 1 ? SQLITE_OPEN_SHAREDCACHE : 0);
    for (int i = 0; i < 50; i++) run_sql(db, "CREATE TEMP TABLE t%d(a UNIQUE, b)", i);
    leak_statements(db, 2000);
    if (order & 4) finalize_down_to(0);
    OK(sqlite3_close_v2(db));
    finalize_down_to(0);
    OK(sqlite3_close(other));
  }
  CHECK_THAT(logged, ==, 0);
}

static sem_t is_inside, may_go_on;

static void wait_inside(sqlite3_context *context, int count, sqlite3_value **values) {
  (void)context, (void)count, (void)values;
  sem_post(&is_inside);
  sem_wait(&may_go_on);
}

static void *hold_the_cache(void *unused) {
  sqlite3 *db = open_with("a.db", SQLITE_OPEN_SHAREDCACHE);
  OK(sqlite3_create_function(db, "wait_inside", 0, SQLITE_UTF8, NULL, wait_inside, NULL, NULL));
  OK(try_sql(db, "SELECT wait_inside() FROM sqlite_master"));
  OK(sqlite3_close(db));
  return unused;
}

static void a_call_does_not_wait_for_a_shared_cache(void) {
  static char large[5 * MIB];
  sqlite3 *all[] = {open_with("a.db", SQLITE_OPEN_SHAREDCACHE), open_with("b.db", SQLITE_OPEN_URI)};
  OK(try_sql(all[1], "ATTACH 'file:a.db?cache=shared' AS a"));
  sqlite3_stmt *statements[] = {prepare(all[0], "SELECT ?"), prepare(all[1], "SELECT ?")};
  sem_init(&is_inside, 0, 0), sem_init(&may_go_on, 0, 0);
  alarm(60);
  Threads holder = start_threads(1, hold_the_cache);
  sem_wait(&is_inside);
  for (int i = 0; i < 2; i++) OK(sqlite3_bind_blob(statements[i], 1, large, sizeof large, SQLITE_TRANSIENT));
  sem_post(&may_go_on);
  join_threads(holder);
}

static sqlite3 *with_deep_view;

static void *prepare_many(void *unused) {
  for (int i = 0; i < 500; i++) prepare(with_deep_view, "SELECT 1");
  return unused;
}

static void a_small_stack_need_not_hold_the_schema(void) {
  static char sql[20000] = "CREATE VIEW deep AS SELECT * FROM counters WHERE a = 0";
  pthread_attr_t attributes;
  pthread_t thread;
  for (int i = 0; i < 900; i++) strcat(sql, " OR a = 1");
  OK(try_sql(with_deep_view = open_with("a.db", 0), sql));
  OK(pthread_attr_init(&attributes));
  OK(pthread_attr_setstacksize(&attributes, (size_t)PTHREAD_STACK_MIN + 8 * KIB));
  OK(pthread_create(&thread, &attributes, prepare_many, NULL));
  OK(pthread_join(thread, NULL));
}

static sqlite3_mem_methods wrapped;
static sqlite3_mutex *guard;

static void *try_the_guard(void *unused) {
  CHECK_THAT(sqlite3_mutex_try(guard), ==, SQLITE_BUSY);
  return unused;
}

static int guarded_size(void *block) {
  static int calls;
  sqlite3_mutex_enter(guard);
  if (guard && ++calls % 37 == 0) run_threads(1, try_the_guard);
  int size = wrapped.xSize(block);
  sqlite3_mutex_leave(guard);
  return size;
}

static void a_wrappers_mutex_still_locks(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &wrapped));
  sqlite3_mem_methods methods = wrapped;
  methods.xSize = guarded_size;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &methods));
  sqlite3 *db = open_with("a.db", 0);
  guard = sqlite3_mutex_alloc(SQLITE_MUTEX_STATIC_APP1);
  leak_statements(db, 300);
}

/* These end as a server does, with whatever they hold. The argument is 1 for connections with no mutex. */
static int flags(void) { return atoi(arguments[0]) ? SQLITE_OPEN_NOMUTEX : 0; }

static void *leak_many(void *unused) {
  leak_statements(open_with("a.db", flags()), 20000);
  return unused;
}

static void leaks_statements(void) { run_threads(1, leak_many); }

static void leaks_connections(void) {
  for (int i = 0; i < 100; i++) prepare(open_with("a.db", flags()), "SELECT '\x1b[2J', 1 AS [\x1b[2J\"\\\xff]");
}

/* There are enough requests to use up the file's allowances. The second argument is what the process does last. */
static void serves_and_idles(void) {
  sqlite3 *kept = open_with("kept.db", flags());
  add_rows(kept);
  for (int request = 0; request <= 1500; request++) {
    sqlite3 *db = open_with("kept.db", flags());
    run_sql(db, "SELECT sum(a) FROM (SELECT a FROM counters LIMIT %d)", request < 1500 ? request % 50 : 1000);
    OK(sqlite3_close(db));
  }
  OK(try_sql(kept, arguments[1]));
}

#ifndef STOCK
static sqalloc_owner owners[200];

static sqalloc_owner named(const char *end) {
  for (size_t i = 0, count = sqalloc_get_owners(owners, COUNT(owners), sizeof *owners); i < count; i++) {
    size_t length = strlen(owners[i].name);
    if (length >= strlen(end) && strcmp(owners[i].name + length - strlen(end), end) == 0) return owners[i];
  }
  CHECK(!"no such owner");
}

static long long db_status(sqlite3 *db, int code) {
  int current, highwater;
  OK(sqlite3_db_status(db, code, &current, &highwater, 0));
  return current;
}

/* The figures may be those of a level that was an eighth away, so `found` may be off by that share of `whole`. */
#define CHECK_NEAR(found, right, whole) CHECK_THAT(llabs((long long)(found) - (right)), <=, (long long)(whole) / 7)

static void check_against_sqlite(sqlite3 *db) {
  sqalloc_owner owner = named("/a.db");
  long long unpaged = (long long)(owner.in_use - owner.page_bytes);
  CHECK_THAT(owner.statement_bytes + owner.schema_bytes, <=, unpaged);
  CHECK_NEAR(owner.statement_bytes, db_status(db, SQLITE_DBSTATUS_STMT_USED), unpaged + 300 * KIB);
  CHECK_NEAR(owner.schema_bytes, db_status(db, SQLITE_DBSTATUS_SCHEMA_USED), unpaged);
  CHECK_NEAR(owner.statements, leaked_count, unpaged / KIB + 300);
}

static void statements_and_schema_follow_sqlites_figures(void) {
  sqalloc_connection_limit(0);
  sqlite3 *db = open_with("a.db", 0);
  for (int i = 0; i < 200; i++) run_sql(db, "CREATE TABLE t%d(a UNIQUE, b DEFAULT 5, c CHECK (c > a))", i);
  CHECK(named("/a.db").statements == 0 && named("/a.db").schema_bytes > 100 * KIB);
  check_against_sqlite(db);
  while (leaked_count < 6000) leak_statements(db, 300), check_against_sqlite(db);
  while (leaked_count > 0) finalize_down_to(leaked_count - 300), check_against_sqlite(db);
  CHECK(named("(nobody)").statements == SQALLOC_UNKNOWN);
}

/* Counts are put off after so many, and for how long depends on the machine. */
static void a_count_that_is_put_off_is_not_shown_as_a_small_one(void) {
  sqalloc_statement heaviest;
  sqlite3 *db = open_with("a.db", 0);
  for (int i = 0; i < 10; i++) open_with("b.db", 0);
  prepare(db, "SELECT 1");
  for (int round = 0; round < 6; round++) {
    finalize_down_to(0), leak_statements(db, 10000 - 1000 * round);
    long long statements = named("/a.db").statements;
    CHECK(statements > 4000 || (round > 1 && statements == SQALLOC_UNKNOWN));
    CHECK(sqalloc_get_statements(&heaviest, 1, sizeof heaviest) == 0 || heaviest.copies > 4000);
  }
  finalize_down_to(0);
  CHECK(named("/a.db").statements >= 0 && named("/a.db").statements < 200);
}

static void a_leak_is_seen_while_pages_make_room_for_it(void) {
  sqalloc_connection_limit(2 * MIB);
  sqlite3 *db = open_with("a.db", 0);
  for (int i = 0; i < 3; i++) add_rows(db);
  CHECK_THAT(named("/a.db").page_bytes, >, MIB);
  leak_statements(db, 700);
  check_against_sqlite(db);
}

static void a_leak_is_seen_while_another_owner_pays(void) {
  sqalloc_budget *tenant = sqalloc_budget_new("tenant", 0);
  sqlite3 *db = open_with("a.db", 0), *other = open_with("b.db", 0), *outer = open_with("c.db", 0);
  sqalloc_budget_enter(tenant);
  leak_statements(db, 3000);
  sqalloc_budget_enter(NULL);
  CHECK(named("tenant").in_use > 2 * MIB && named("tenant").statements == SQALLOC_UNKNOWN);
  sqlite3_mutex_enter(sqlite3_db_mutex(outer));
  leak_statements(other, 3000);
  sqlite3_mutex_leave(sqlite3_db_mutex(outer));
  for (int i = 0; i < 2; i++) {
    sqalloc_owner owner = named(i ? "/a.db" : "/b.db");
    CHECK_NEAR(owner.statements, 3000, 3300);
    CHECK_THAT(owner.statement_bytes, >, 2 * MIB);
  }
}

static void what_cannot_be_asked_is_unknown(void) {
  sqlite3 *early = open_with("early.db", 0);
  sqalloc_connection_limit(0);
  leak_statements(early, 1000);
  leak_statements(open_with("shared.db", SQLITE_OPEN_SHAREDCACHE), 1000);
  leak_statements(open_with("bare.db", SQLITE_OPEN_NOMUTEX), 1000);
  CHECK(named("/shared.db").statements > 800 && named("/shared.db").schema_bytes == SQALLOC_UNKNOWN);
  int unknown = 0;
  for (size_t i = 0, count = sqalloc_get_owners(owners, COUNT(owners), sizeof *owners); i < count; i++) {
    if (owners[i].in_use < 500 * KIB || strstr(owners[i].name, "/shared.db")) continue;
    CHECK(owners[i].statements == SQALLOC_UNKNOWN && owners[i].statement_bytes == SQALLOC_UNKNOWN);
    unknown += owners[i].schema_bytes == SQALLOC_UNKNOWN;
  }
  CHECK_THAT(unknown, ==, 2);
}

/* The argument is 1 to have owners tracked. */
static void open_connections_are_counted(void) {
  int is_tracked = atoi(arguments[0]), kinds[] = {0, SQLITE_OPEN_SHAREDCACHE, is_tracked ? SQLITE_OPEN_NOMUTEX : 0};
  sqlite3 *all[90];
  if (is_tracked) sqalloc_connection_limit(0);
  for (int i = 0; i < COUNT(all); i++) {
    CHECK_THAT(snapshot().open_connections, ==, i);
    all[i] = open_with("a.db", kinds[i % 3]);
    OK(try_sql(all[i], "ATTACH '' AS more; CREATE TEMP TABLE t AS SELECT DISTINCT a FROM counters"));
    sqlite3_mutex_free(sqlite3_mutex_alloc(SQLITE_MUTEX_RECURSIVE));
  }
  leak_statements(all[0], 1);
  for (int i = 0; i < COUNT(all); i++) {
    OK(sqlite3_close_v2(all[i]));
    CHECK_THAT(snapshot().open_connections, ==, COUNT(all) - i);
  }
  finalize_down_to(0);
  sqlite3 *failed;
  CHECK_THAT(sqlite3_open("no/such/folder", &failed), ==, SQLITE_CANTOPEN);
  OK(sqlite3_close(failed));
  CHECK_THAT(snapshot().open_connections, ==, 0);
  open_with("a.db", SQLITE_OPEN_NOMUTEX);
  CHECK_THAT(snapshot().open_connections, ==, is_tracked ? 1 : SQALLOC_UNKNOWN);
}

static void pinned_pages_are_those_that_cannot_be_dropped(void) {
  sqalloc_connection_limit(0);
  sqlite3 *memory = open_with(":memory:", 0), *db = open_with("a.db", 0);
  add_rows(memory), add_rows(db);
  CHECK(named(":memory:").pinned_bytes == named(":memory:").page_bytes && named(":memory:").page_bytes > 900 * KIB);
  CHECK(named("/a.db").pinned_bytes == 0 && named("/a.db").page_bytes > 900 * KIB);
  for (int has_cursor = 0; has_cursor < 2; has_cursor++) {
    if (has_cursor) CHECK_THAT(sqlite3_step(prepare(db, "SELECT * FROM counters")), ==, SQLITE_ROW);
    /* The first time, each page is a hit. */
    OK(try_sql(db, "BEGIN; UPDATE counters SET a = -a"));
    long long pinned = (long long)named("/a.db").pinned_bytes;
    sqalloc_release_pages(UINT64_MAX);
    CHECK_NEAR(pinned, (long long)named("/a.db").page_bytes, named("/a.db").page_bytes);
    CHECK_THAT(pinned, >, 800 * KIB);
    OK(try_sql(db, "COMMIT"));
    CHECK_THAT(named("/a.db").pinned_bytes, ==, 0);
  }
  OK(try_sql(db, "BEGIN; UPDATE counters SET a = -a; ROLLBACK"));
  CHECK_THAT(named("/a.db").pinned_bytes, ==, 0);
  OK(sqlite3_close(memory));
  add_rows(open_with("b.db", 0));
  CHECK_THAT(named("/b.db").pinned_bytes, ==, 0);
}

static void the_heaviest_statements_are_grouped_over_all_connections(void) {
  sqlite3 *all[] = {open_with("a.db", 0), open_with("b.db", 0)};
  sqalloc_statement found[8];
  sqlite3_blob *blob;
  char sql[2000] = "SELECT 1 AS ";
  add_rows(all[0]);
  for (int i = 0; i < 200; i++) OK(sqlite3_blob_open(all[0], "main", "counters", "b", 1, 0, &blob));
  while (strlen(sql) < 1000) strcat(sql, "\xc3\xa9");
  for (int i = 0; i < 2000; i++) {
    leak_statements(all[i % 2], 1);
    if (i % 10 == 0) leaked[leaked_count++] = prepare(all[0], sql);
  }
  size_t count = sqalloc_get_statements(found, COUNT(found), sizeof *found);
  if (!getenv("SQALLOC_TRACE_SQL")) {
    CHECK_THAT(count, ==, 0);
    return;
  }
  CHECK(count == 3 && strcmp(found[0].sql, "insert into counters values (?, ?)") == 0);
  CHECK(found[0].copies > 1600 && found[0].copies <= 2000 && found[0].bytes > found[1].bytes);
  CHECK(strncmp(found[1].sql, "SELECT ? AS \xc3\xa9", 14) == 0 && strcmp(found[1].sql + 250, "\xc3\xa9...") == 0);
  CHECK(found[2].copies == 200 && strcmp(found[2].sql, "(an open blob)") == 0);
  CHECK_THAT(found[0].bytes + found[1].bytes + found[2].bytes, ==,
             named("/a.db").statement_bytes + named("/b.db").statement_bytes);
  finalize_down_to(0);
  OK(sqlite3_close(all[1]));
  CHECK(sqalloc_get_statements(found, 1, sizeof *found) == 1 && found[0].copies == 200);
}

static void a_released_programs_struct_is_filled_as_before(void) {
  enum { SIZE = offsetof(sqalloc_owner, pinned_bytes) };
  static union {
    sqalloc_owner aligned;
    char bytes[3 * SIZE];
  } room;
  sqalloc_connection_limit(0);
  add_rows(open_with("a.db", 0)), leak_statements(open_with("b.db", 0), 200);
  memset(&room, 'x', sizeof room);
  CHECK_THAT(sqalloc_get_owners(&room.aligned, 2, SIZE), ==, 3);
  CHECK(strstr(room.bytes, "/a.db") && strstr(room.bytes + SIZE, "/b.db") && is_filled(room.bytes + 2 * SIZE, 'x', SIZE));
}

#define OUR_CASES \
  CASE(statements_and_schema_follow_sqlites_figures), CASE(a_leak_is_seen_while_pages_make_room_for_it), \
      CASE(a_leak_is_seen_while_another_owner_pays), CASE(what_cannot_be_asked_is_unknown), \
      CASE(open_connections_are_counted), CASE(pinned_pages_are_those_that_cannot_be_dropped), \
      CASE(the_heaviest_statements_are_grouped_over_all_connections), \
      CASE(a_released_programs_struct_is_filled_as_before), CASE(a_count_that_is_put_off_is_not_shown_as_a_small_one)
#else
#define OUR_CASES
#endif

MAIN(CASE(closing_in_any_order_logs_nothing), CASE(a_call_does_not_wait_for_a_shared_cache), CASE(leaks_statements),
     CASE(leaks_connections), CASE(serves_and_idles), CASE(a_small_stack_need_not_hold_the_schema),
     CASE(a_wrappers_mutex_still_locks), OUR_CASES)
