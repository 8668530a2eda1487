/* Seeded random SQL. Each case prints a hash of every row and of the files' bytes, which must be stock's. */
#include "check.h"
#include <sys/wait.h>

typedef struct {
  uint64_t seed, hash;
  sqlite3 *dbs[2];
  char file[32];
  int has_file, savepoints;
} Session;

static void mix(Session *session, const void *bytes, size_t size) {
  for (size_t i = 0; i < size; i++) session->hash = (session->hash ^ ((const unsigned char *)bytes)[i]) * 0x100000001b3u;
}

static int mix_row(void *session, int columns, char **values, char **names) {
  (void)names;
  for (int i = 0; i < columns; i++) mix(session, values[i] ? values[i] : "", values[i] ? strlen(values[i]) + 1 : 1);
  return 0;
}

static void mix_file(Session *session, const char *name) {
  char bytes[4096];
  FILE *file = fopen(name, "rb");
  CHECK(file);
  for (size_t size, at = 0; (size = fread(bytes, 1, sizeof bytes, file)); at += size) {
    /* In WAL mode the change counter and its copy count the writes of page 1, which depend on when the cache spills. */
    if (at == 0 && bytes[18] == 2) memset(bytes + 24, 0, 4), memset(bytes + 92, 0, 4);
    mix(session, bytes, size);
  }
  fclose(file);
}

static int pick(Session *session, int choices) { return (int)(next_random(&session->seed) % (uint32_t)choices); }

__attribute__((format(printf, 3, 4))) static void ask(Session *session, sqlite3 *db, const char *format, ...) {
  char sql[600];
  va_list values;
  va_start(values, format);
  vsnprintf(sql, sizeof sql, format, values);
  va_end(values);
  if (sqlite3_exec(db, sql, mix_row, session, NULL) == SQLITE_OK) return;
  fprintf(stderr, "%s\n%s\n", sql, sqlite3_errmsg(db));
  _exit(1);
}

static void expect_sound(sqlite3 *db) {
  CHECK(query_number(db, "SELECT integrity_check = 'ok' FROM pragma_integrity_check"));
}

/* The seed picks the page size, the kind of database, its journal, and the rest. */
static void begin(Session *session, int seed, int may_share) {
  static const char *const journals[] = {"DELETE", "WAL", "TRUNCATE", "MEMORY", "WAL"};
  static const int cache_sizes[] = {0, 1, 5, 12, 40, 150, 2000};
  *session = (Session){.seed = (uint64_t)seed, .has_file = seed % 7 < 5};
  snprintf(session->file, sizeof session->file, "%d.db", seed);
  const char *name = session->has_file ? session->file : seed % 7 == 5 ? "" : ":memory:";
  int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | (pick(session, 3) == 0 && may_share ? SQLITE_OPEN_SHAREDCACHE : 0);
  for (int i = 0; i < 2; i++) {
    sqlite3 **db = &session->dbs[i];
    if (i > 0 && !session->has_file) {
      *db = session->dbs[0];
      break;
    }
    OK(sqlite3_open_v2(name, db, flags, NULL));
    if (i == 0) ask(session, *db, "PRAGMA page_size=%d; PRAGMA auto_vacuum=%d", 512 << seed % 8, seed % 3);
    ask(session, *db, "PRAGMA synchronous=OFF; PRAGMA journal_mode=%s", journals[seed % 5]);
    ask(session, *db, "PRAGMA cache_size=%d", cache_sizes[pick(session, COUNT(cache_sizes))]);
    ask(session, *db, "PRAGMA mmap_size=%d", pick(session, 3) ? 0 : 300000);
    ask(session, *db, "PRAGMA temp_store=%d; PRAGMA temp.cache_size=3; CREATE TEMP TABLE IF NOT EXISTS scratch(k, body)", pick(session, 3));
    ask(session, *db, "CREATE TABLE IF NOT EXISTS t(id INTEGER PRIMARY KEY, k, body); CREATE INDEX IF NOT EXISTS t_k ON t(k)");
  }
}

static void back_up(Session *session, sqlite3 *from) {
  sqlite3 *to = open_database("");
  OK(try_sql(to, "PRAGMA cache_size=7"));
  sqlite3_backup *backup = sqlite3_backup_init(to, "main", from, "main");
  CHECK(backup);
  while (sqlite3_backup_step(backup, 9) == SQLITE_OK) continue;
  OK(sqlite3_backup_finish(backup));
  ask(session, to, "SELECT count(*), sum(k), sum(length(body)) FROM t");
  OK(sqlite3_close(to));
}

static void step(Session *session) {
  sqlite3 *db = session->dbs[session->savepoints ? 0 : pick(session, 2)];
  int a = pick(session, 3000), b = 1 + pick(session, 120), size = pick(session, 9) ? pick(session, 300) : pick(session, 9000);
  switch (pick(session, 20)) {
    case 0: case 1: case 2: case 3: case 4:
      ask(session, db, "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<%d) "
                       "REPLACE INTO t SELECT (%d+i*%d)%%3000, i*%d%%1009, printf('%%.*c%%d', %d, char(97+i%%26), i) FROM n", b, a, 1 + a % 7, a, size);
      break;
    case 5: ask(session, db, "UPDATE t SET body=substr(body||k||body, 1, %d), k=k+1 WHERE id BETWEEN %d AND %d", size, a, a + b); break;
    case 6: ask(session, db, "DELETE FROM t WHERE id BETWEEN %d AND %d", a, a + 4 * b); break;
    case 7: ask(session, db, "DELETE FROM t WHERE k%%%d=0", 3 + b); break;
    case 8: ask(session, db, "SELECT id, k, body FROM t WHERE k BETWEEN %d AND %d ORDER BY k, id", a / 3, a / 3 + b); break;
    case 9: ask(session, db, "SELECT count(DISTINCT body), sum(length(body)) FROM t"); break;
    case 10: ask(session, db, "INSERT INTO scratch SELECT k, body FROM t WHERE id%%%d=1; DELETE FROM scratch WHERE k%%2=%d; SELECT sum(k), max(body) FROM scratch", 5 + b, a % 2); break;
    case 11: case 12: ask(session, session->dbs[0], "SAVEPOINT s%d", session->savepoints++); break;
    case 13: if (session->savepoints) ask(session, db, "ROLLBACK TO s%d", (session->savepoints = 1 + a % session->savepoints) - 1); break;
    case 14: case 15: if (session->savepoints) ask(session, db, "RELEASE s%d", session->savepoints = a % session->savepoints); break;
    case 16: ask(session, db, "PRAGMA incremental_vacuum(%d)", b); break;
    case 17: ask(session, db, a % 2 ? "PRAGMA shrink_memory" : "PRAGMA cache_size=%d", b); break;
    case 18: if (!session->savepoints) back_up(session, db); break;
    default: ask(session, db, session->savepoints ? "ROLLBACK" : "VACUUM"), session->savepoints = 0;
  }
}

static uint64_t finish(Session *session) {
  if (session->savepoints) ask(session, session->dbs[0], "COMMIT");
  ask(session, session->dbs[1], "SELECT * FROM t");
  expect_sound(session->dbs[0]);
  if (session->has_file) OK(sqlite3_close(session->dbs[1]));
  OK(sqlite3_close(session->dbs[0]));
  if (session->has_file && sqlite3_soft_heap_limit64(-1) == 0) mix_file(session, session->file);
  CHECK(!session->has_file || remove(session->file) == 0);
  return session->hash;
}

static uint64_t run_session(int seed, int may_share) {
  Session session;
  begin(&session, seed, may_share);
  for (int left = atoi(arguments[2]); left > 0; left--) step(&session);
  return finish(&session);
}

/* All take the first seed, how many seeds, and the steps for each. */
static void in_turn(void) {
  for (int i = 0; i < atoi(arguments[1]); i++) printf("%llx\n", (unsigned long long)run_session(atoi(arguments[0]) + i, 1));
  CHECK_THAT(used(), ==, 0);
}

static uint64_t hashes[128];
static int running;

static void *run_own_session(void *index) {
  hashes[(intptr_t)index] = run_session(atoi(arguments[0]) + (int)(intptr_t)index, 1);
  __atomic_fetch_sub(&running, 1, __ATOMIC_SEQ_CST);
  return NULL;
}

static void drop_some_pages(uint64_t *seed) {
#ifndef STOCK
  sqalloc_release_pages(next_random(seed) % (300 * KIB));
#endif
  sqlite3_soft_heap_limit64(1 + next_random(seed) % (2 * MIB));
}

/* The child has copies of the other threads' caches, some of them in the middle of a call. */
static void use_a_child(uint64_t *unused) {
  int status;
  (void)unused;
  pid_t child = fork();
  if (child == 0) {
    alarm(60);
#ifndef STOCK
    sqalloc_release_pages(UINT64_MAX);
#endif
    _exit(0);
  }
  CHECK(waitpid(child, &status, 0) == child && status == 0);
}

/* A spill that a limit forces writes pages which would otherwise be dropped unwritten, so only rows are compared. */
static void in_threads(void (*meddle)(uint64_t *)) {
  uint64_t seed = 1;
  running = atoi(arguments[1]);
  sqlite3_soft_heap_limit64(MIB);
  Threads threads = start_threads(running, run_own_session);
  while (__atomic_load_n(&running, __ATOMIC_SEQ_CST)) meddle(&seed), usleep(300);
  join_threads(threads);
  for (int i = 0; i < threads.count; i++) printf("%llx\n", (unsigned long long)hashes[i]);
  CHECK_THAT(used(), ==, 0);
}

static void taking_each_others_pages(void) { in_threads(drop_some_pages); }

static void beside_forks(void) { in_threads(use_a_child); }

/* Each session begins in one process, and goes on in its child. */
static void across_a_fork(void) {
  for (int i = 0, status; i < atoi(arguments[1]); i++) {
    Session session;
    /* Only a database without a file may be carried across. */
    begin(&session, (atoi(arguments[0]) + i) * 7 + 5 + i % 2, 0);
    for (int left = atoi(arguments[2]); left > 0; left--) step(&session);
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
      sqlite3_soft_heap_limit64(200 * KIB);
      for (int left = atoi(arguments[2]); left > 0; left--) step(&session);
      printf("%llx\n", (unsigned long long)finish(&session));
      _exit(fflush(stdout));
    }
    CHECK(waitpid(child, &status, 0) == child && status == 0);
  }
}

MAIN(CASE(in_turn), CASE(taking_each_others_pages), CASE(beside_forks), CASE(across_a_fork))
