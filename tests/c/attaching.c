/* Programs that use SQLite in the less usual ways that its header allows. */
#include "check.h"
#include "own_mutexes.h"
#include <stdatomic.h>
#include <sys/wait.h>
#include <ucontext.h>

/* Stock has no such limit, and so refuses nothing. */
#ifdef STOCK
#define REFUSED SQLITE_OK
static void limit_connections(long long bytes) { (void)bytes; }
#else
#define REFUSED SQLITE_NOMEM
static void limit_connections(long long bytes) { sqalloc_connection_limit(bytes); }
#endif

static sqlite3 *open_with(const char *name, int flags) {
  sqlite3 *db;
  OK(sqlite3_open_v2(name, &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | flags, NULL));
  return db;
}

static int store(sqlite3 *db, int megabytes) {
  char sql[300];
  snprintf(sql, sizeof sql, "CREATE TABLE IF NOT EXISTS t(x); WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n "
           "WHERE i<%d) INSERT INTO t SELECT zeroblob(1000) FROM n", megabytes * 1000);
  return try_sql(db, sql);
}

/* ---- The program's code, and its mutexes ---- */

static void log_message(void *unused, int code, const char *message) {
  (void)unused, (void)code, (void)message;
  calls_from_an_allocation += is_allocating;
}

static void allocate_until_refused(sqlite3_context *context, int count, sqlite3_value **values) {
  (void)context, (void)count, (void)values;
  is_allocating = 1;
  while (sqlite3_malloc(2000)) continue;
  is_allocating = 0;
}

static void none_of_its_code_runs_in_an_allocation(void) {
  OK(sqlite3_config(SQLITE_CONFIG_LOG, log_message, NULL) || use_own_mutexes());
  limit_connections(MIB);
  sqlite3_hard_heap_limit64(4 * MIB);
  sqlite3 *db = open_database(":memory:");
  OK(sqlite3_create_function(db, "fill", 0, SQLITE_UTF8, NULL, allocate_until_refused, NULL, NULL));
  try_sql(db, "SELECT fill()");
  CHECK_THAT(used(), >, MIB / 2);
  /* Stock's own sqlite3_release_memory takes others in some builds. */
  if (!sqlite3_compileoption_used("ENABLE_MEMORY_MANAGEMENT")) CHECK_THAT(calls_from_an_allocation, ==, 0);
}

/* Argument: the kind of handle. Enough are open to make any table of them grow, and some are closed in between. */
static void its_own_mutexes_keep_connections_apart(void) {
  static sqlite3 *pool[300];
  handle_kind = atoi(arguments[0]);
  OK(use_own_mutexes());
  limit_connections(3 * MIB);
  for (int i = 0; i < COUNT(pool); i++) {
    pool[i] = open_database(":memory:");
    if (i % 3 == 2) OK(sqlite3_close(pool[i - 1]));
  }
  for (int i = 0; i < COUNT(pool); i += 30) OK(store(pool[i], 2));
  for (int i = 0; i < COUNT(pool); i += 3) CHECK_THAT(try_sql(pool[i], "SELECT randomblob(3200000)"), ==, REFUSED);
  if (handle_kind != ALL_ONE) CHECK_THAT(store(pool[0], 2), ==, REFUSED);
}

/* Argument: whether the connection is opened before the lock is first taken. */
static void its_own_lock_shelters_no_connection(void) {
  limit_connections(3 * MIB);
  sqlite3 *db = atoi(arguments[0]) ? open_with(":memory:", SQLITE_OPEN_NOMUTEX) : NULL;
  sqlite3_mutex *lock = sqlite3_mutex_alloc(SQLITE_MUTEX_RECURSIVE);
  sqlite3_mutex_enter(lock);
  if (!db) db = open_with(":memory:", SQLITE_OPEN_NOMUTEX);
  CHECK_THAT(try_sql(db, "SELECT randomblob(4000000)"), ==, REFUSED);
  OK(store(db, 2));
  CHECK_THAT(store(db, 2), ==, REFUSED);
  sqlite3 *other = open_database(":memory:");
  OK(store(other, 2));
  CHECK_THAT(store(other, 2), ==, REFUSED);
  sqlite3_mutex_leave(lock);
  sqlite3_mutex_free(lock);
  OK(sqlite3_close(db) || sqlite3_close(other));
}

static int large_extension(sqlite3 *db, char **error, const void *api) {
  (void)error, (void)api;
  sqlite3_free(must_allocate(MIB));
  return try_sql(db, "SELECT 1 UNION SELECT 2");
}

static void its_extension_may_take_much_while_a_connection_opens(void) {
  limit_connections(3 * MIB);
  OK(sqlite3_auto_extension((void (*)(void))large_extension));
  sqlite3 *a = open_database(":memory:"), *b = open_database(":memory:");
  OK(store(a, 2) || store(b, 2));
  CHECK_THAT(store(a, 2), ==, REFUSED);
  OK(sqlite3_close(a) || sqlite3_close(b));
}

/* ---- Coroutines ---- */

enum { TASKS = 4 };
static struct {
  ucontext_t context;
  const char *sql;
  int result, is_done;
} tasks[TASKS];
static ucontext_t scheduler;
static int running;

static int yield(void *unused) {
  swapcontext(&tasks[running].context, &scheduler);
  return unused != NULL;
}

static void run_task(void) {
  sqlite3 *db = open_database(":memory:");
  OK(try_sql(db, "PRAGMA temp_store=MEMORY"));
  sqlite3_progress_handler(db, 500, yield, NULL);
  int result = try_sql(db, tasks[running].sql);
  OK(sqlite3_close(db));
  tasks[running].result = result, tasks[running].is_done = 1;
}

static void run_tasks(const char *first, const char *others) {
  static char stacks[TASKS][256 * KIB];
  for (running = 0; running < TASKS; running++) {
    tasks[running].sql = running ? others : first, tasks[running].is_done = 0;
    getcontext(&tasks[running].context);
    tasks[running].context.uc_stack = (stack_t){.ss_sp = stacks[running], .ss_size = sizeof *stacks};
    tasks[running].context.uc_link = &scheduler;
    makecontext(&tasks[running].context, run_task, 0);
  }
  for (volatile int left = TASKS; left > 0;) {
    for (running = left = 0; running < TASKS; running++) {
      if (!tasks[running].is_done) left++, swapcontext(&scheduler, &tasks[running].context);
    }
  }
}

#define HUNGRY(rows) { \
    SERIES(rows) "SELECT length(group_concat(hex(zeroblob(500)))) FROM n", \
    SERIES(rows) "SELECT i, hex(zeroblob(480)) FROM n ORDER BY -i", \
    SERIES(rows) "SELECT count(DISTINCT i || hex(zeroblob(400))) FROM n", \
    "CREATE TABLE t AS " SERIES(rows) "SELECT zeroblob(1000) FROM n", \
  }

static void coroutines_each_have_their_limit(void) {
  const char *modest[] = HUNGRY(1400), *runaway[] = HUNGRY(25000), *too_much[] = HUNGRY(5500);
  limit_connections(4 * MIB);
  for (int kind = 0; kind < COUNT(modest); kind++) {
    run_tasks(modest[kind], modest[kind]);
    for (int i = 0; i < TASKS; i++) OK(tasks[i].result);
    run_tasks(runaway[kind], modest[kind]);
    for (int i = 0; i < TASKS; i++) CHECK_THAT(tasks[i].result, ==, i ? SQLITE_OK : REFUSED);
    run_tasks(too_much[kind], modest[kind]);
    for (int i = 0; i < TASKS; i++) CHECK_THAT(tasks[i].result, ==, i ? SQLITE_OK : REFUSED);
    run_tasks(runaway[kind], runaway[kind]);
    for (int i = 0; i < TASKS; i++) CHECK_THAT(tasks[i].result, ==, REFUSED);
  }
#ifndef STOCK
  CHECK_THAT(peak(), <=, TASKS * 4 * MIB + MIB);
#endif
}

/* ---- One connection inside another ---- */

static sqlite3 *inners[20];

/* Leaves statements with a bound MiB each in a connection, and returns how many it could. */
static void keep_in(sqlite3_context *context, int count, sqlite3_value **values) {
  static char blob[MIB];
  sqlite3 *db = inners[sqlite3_value_int(values[0])];
  sqlite3_stmt *statement;
  int kept = 0;
  OK(try_sql(db, "SELECT 1") || count != 2);
  while (kept < sqlite3_value_int(values[1]) && sqlite3_prepare_v2(db, "SELECT ?", -1, &statement, NULL) == SQLITE_OK &&
         sqlite3_bind_blob(statement, 1, blob, MIB, SQLITE_TRANSIENT) == SQLITE_OK)
    kept++;
  sqlite3_result_int(context, kept);
}

static sqlite3 *open_outer(void) {
  sqlite3 *db = open_database(":memory:");
  OK(sqlite3_create_function(db, "keep_in", 2, SQLITE_UTF8, NULL, keep_in, NULL, NULL));
  return db;
}

static int keep_through(sqlite3 *outer, int inner, int megabytes) {
  char sql[99];
  snprintf(sql, sizeof sql, "SELECT keep_in(%d, %d)", inner, megabytes);
  return (int)query_number(outer, sql);
}

static sqlite3 *start_nesting(void) {
  limit_connections(4 * MIB);
  for (int i = 0; i < COUNT(inners); i++) inners[i] = open_database(":memory:");
  return open_outer();
}

/* Argument: how many MiB the runaway takes in each call. */
static void idle_partners_shelter_no_runaway(void) {
  sqlite3 *outer = start_nesting();
  int kept = 0, step = atoi(arguments[0]);
  for (int i = 0; i < COUNT(inners); i++) keep_through(outer, i, 0);
  for (int asked = 0; asked < 30; asked += step) kept += keep_through(outer, 0, step);
  CHECK(REFUSED ? kept >= 3 && kept <= 8 : kept == 30);
  OK(store(outer, 2));
}

static void *use_each_inner(void *unused) {
  sqlite3 *outer = open_outer();
  for (int i = 0; i < COUNT(inners); i++) keep_through(outer, i, 0);
  OK(sqlite3_close(outer));
  return unused;
}

static void nobody_pays_for_partners_that_moved(void) {
  sqlite3 *outer = start_nesting();
  for (int i = 0; i < COUNT(inners); i++) CHECK_THAT(keep_through(outer, i, 1), ==, 1);
  run_threads(1, use_each_inner);
  OK(store(outer, 2));
  CHECK_THAT(keep_through(outer, 0, 1), ==, 1);
}

static void *use_first_inner(void *unused) {
  keep_through(inners[1], 0, 0);
  return unused;
}

static void moving_between_threads_shelters_no_runaway(void) {
  sqlite3 *outer = start_nesting();
  int kept = 0;
  inners[1] = open_outer();
  for (int round = 0; round < 40; round++) {
    kept += keep_through(outer, 0, 1);
    run_threads(1, use_first_inner);
  }
  CHECK(REFUSED ? kept >= 3 && kept <= 20 : kept == 40);
}

/* ---- A limit that comes late ---- */

/* Argument: whether a connection with no mutex is opened before the limit is set, after that, or not at all. */
static void a_late_limit_holds_for_each_older_connection(void) {
  sqlite3 *pool[6], *bare = NULL;
  if (strcmp(arguments[0], "before") == 0) bare = open_with(":memory:", SQLITE_OPEN_NOMUTEX);
  for (int i = 0; i < COUNT(pool); i++) pool[i] = open_database(":memory:");
  if (strcmp(arguments[0], "between") == 0) bare = open_with(":memory:", SQLITE_OPEN_NOMUTEX);
  limit_connections(3 * MIB);
  if (strcmp(arguments[0], "after") == 0) bare = open_with(":memory:", SQLITE_OPEN_NOMUTEX);
  OK(try_sql(pool[0], "SELECT 1 UNION SELECT 2"));
  if (bare) OK(store(bare, 2));
  for (int i = 0; i < COUNT(pool); i++) OK(store(pool[i], 2));
  for (int i = 0; i < COUNT(pool); i++) CHECK_THAT(store(pool[i], 2), ==, REFUSED);
  if (bare) CHECK_THAT(store(bare, 2), ==, REFUSED);
}

static void set_the_limit(sqlite3_context *context, int count, sqlite3_value **values) {
  (void)context, (void)count, (void)values;
  limit_connections(3 * MIB);
}

static void a_limit_may_come_in_the_middle_of_a_call(void) {
  sqlite3 *db = open_database(":memory:");
  OK(sqlite3_create_function(db, "set_limit", 0, SQLITE_UTF8, NULL, set_the_limit, NULL, NULL));
  CHECK_THAT(try_sql(db, "CREATE TABLE t AS " SERIES(9000) "SELECT set_limit(), zeroblob(1000) FROM n"), ==, REFUSED);
  /* What the program allocates for itself is no connection's. */
  sqlite3_free(must_allocate(8 * MIB));
  OK(sqlite3_close(db));
}

/* ---- The malloc mutex ---- */

static atomic_int stop;

static void *allocate_and_read(void *index) {
  for (uint64_t seed = (uintptr_t)index; !stop;) {
    sqlite3_free(must_allocate(random_size(&seed, 20)));
    if (index) sqlite3_memory_highwater(next_random(&seed) % 16 == 0);
  }
  return NULL;
}

static void hold(void) { sqlite3_mutex_enter(sqlite3_mutex_alloc(SQLITE_MUTEX_STATIC_MEM)); }
static void release(void) { sqlite3_mutex_leave(sqlite3_mutex_alloc(SQLITE_MUTEX_STATIC_MEM)); }

static void fork_and_allocate(int holds) {
  int status;
  if (holds) hold();
  pid_t child = fork();
  if (holds) release();
  if (child == 0) {
    alarm(10);
    for (int bits = 4; bits < 22; bits++) sqlite3_free(must_allocate(1 << bits));
    _exit(peak() < MIB);
  }
  CHECK(waitpid(child, &status, 0) == child);
  CHECK_THAT(status, ==, 0);
}

static void it_may_hold_the_malloc_mutex_across_fork(void) {
  OK(sqlite3_initialize());
  Threads busy = start_threads(3, allocate_and_read);
  for (int round = 0; round < 80; round++) {
    if (round == 40) OK(pthread_atfork(hold, release, release));
    fork_and_allocate(round < 40);
  }
  stop = 1;
  join_threads(busy);
}

static void *fork_once(void *unused) {
  pid_t child = fork();
  if (child == 0) _exit(0);
  CHECK(waitpid(child, NULL, 0) == child);
  return unused;
}

static void a_fork_does_not_wait_for_the_malloc_mutex(void) {
  alarm(20);
  sqlite3_free(must_allocate(100));
  hold();
  run_threads(1, fork_once);
  release();
}

static pthread_barrier_t barrier;

static void *allocate_between_readings(void *unused) {
  for (int round = 0; round < 2; round++) {
    for (int i = 0; i < 300; i++) sqlite3_free(must_allocate(100));
    must_allocate(1024);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
  }
  return unused;
}

/* So many readings stop looking at the idle threads. */
static void figures_stay_exact_beside_idle_threads(void) {
  long long size = (long long)sqlite3_msize(must_allocate(1024));
  OK(pthread_barrier_init(&barrier, NULL, 41));
  Threads idle = start_threads(40, allocate_between_readings);
  for (int round = 1; round <= 2; round++) {
    pthread_barrier_wait(&barrier);
    for (int i = 0; i < 5000; i++) CHECK_THAT(used(), ==, (1 + 40 * round) * size);
    pthread_barrier_wait(&barrier);
  }
  join_threads(idle);
}

MAIN(CASE(none_of_its_code_runs_in_an_allocation), CASE(its_own_mutexes_keep_connections_apart),
     CASE(its_own_lock_shelters_no_connection), CASE(its_extension_may_take_much_while_a_connection_opens),
     CASE(coroutines_each_have_their_limit), CASE(a_late_limit_holds_for_each_older_connection),
     CASE(a_limit_may_come_in_the_middle_of_a_call), CASE(it_may_hold_the_malloc_mutex_across_fork),
     CASE(a_fork_does_not_wait_for_the_malloc_mutex), CASE(figures_stay_exact_beside_idle_threads),
     CASE(idle_partners_shelter_no_runaway), CASE(nobody_pays_for_partners_that_moved),
     CASE(moving_between_threads_shelters_no_runaway))
