/* Seeded sequences of configuring, wrapping, unwrapping, initializing, using and shutting down. Each prints one line,
** which must be the same as on stock SQLite. */
#include "check.h"
#include "own_methods.h"
#include "own_mutexes.h"
#include <sys/wait.h>

static uint64_t seed;
static int may_set_memstatus;

static int pick(int count) { return (int)(next_random(&seed) % (uint32_t)count); }

/* ---- The allocator ---- */

static sqlite3_mem_methods usual_allocator, chosen_allocator;
static int mallocs, inits, shutdowns;

static void *counting_malloc(int size) { return mallocs++, usual_allocator.xMalloc(size); }
static int passing_init(void *data) { return inits++, usual_allocator.xInit(data); }
static int ignoring_init(void *data) { return (void)data, inits++, SQLITE_OK; }
static void passing_shutdown(void *data) { shutdowns++, usual_allocator.xShutdown(data); }
static void ignoring_shutdown(void *data) { (void)data, shutdowns++; }

static int choose_allocator(void) {
  sqlite3_mem_methods found;
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &found));
  if (!usual_allocator.xMalloc) usual_allocator = chosen_allocator = found;
  CHECK(memcmp(&found, &chosen_allocator, sizeof found) == 0);
  int kind = pick(6);
  chosen_allocator = kind == 0 ? own_methods : usual_allocator;
  if (kind >= 3) {
    int (*const init[])(void *) = {usual_allocator.xInit, passing_init, ignoring_init};
    void (*const shutdown[])(void *) = {usual_allocator.xShutdown, passing_shutdown, ignoring_shutdown};
    if (pick(3)) chosen_allocator.xMalloc = counting_malloc;
    chosen_allocator.xInit = init[pick(3)];
    chosen_allocator.xShutdown = shutdown[pick(3)];
  }
  return sqlite3_config(SQLITE_CONFIG_MALLOC, &chosen_allocator);
}

/* ---- The page cache ---- */

static sqlite3_pcache_methods2 usual_cache, chosen_cache;
static int fetches, cache_inits, cache_shutdowns, cache_failures;

static sqlite3_pcache_page *counting_fetch(sqlite3_pcache *cache, unsigned key, int create) {
  return fetches++, usual_cache.xFetch(cache, key, create);
}

static int starting_cache(void *data) {
  cache_inits++;
  return cache_failures > 0 ? (cache_failures--, SQLITE_NOMEM) : usual_cache.xInit(data);
}

static void reading_shutdown(void *data) {
  cache_shutdowns++;
  CHECK_THAT(sqlite3_memory_used(), ==, 0);
  usual_cache.xShutdown(data);
}

static int choose_cache(void) {
  sqlite3_pcache_methods2 found;
  OK(sqlite3_config(SQLITE_CONFIG_GETPCACHE2, &found));
  if (!usual_cache.xCreate) usual_cache = chosen_cache = found;
  CHECK(found.xFetch == chosen_cache.xFetch && found.xCreate == chosen_cache.xCreate);
  CHECK(found.xInit == chosen_cache.xInit && found.xShutdown == chosen_cache.xShutdown);
  chosen_cache = usual_cache;
  if (pick(3) == 0) chosen_cache.xFetch = counting_fetch;
  if (pick(2) == 0) chosen_cache.xShutdown = reading_shutdown;
  if (pick(2) == 0) chosen_cache.xInit = starting_cache;
  cache_failures = pick(2);
  return sqlite3_config(SQLITE_CONFIG_PCACHE2, &chosen_cache);
}

/* ---- The mutexes, and the other options ---- */

static int choose_mutexes(void) {
  static int are_own;
  const sqlite3_mutex_methods none = {0};
  sqlite3_mutex_methods found;
  OK(sqlite3_config(SQLITE_CONFIG_GETMUTEX, &found));
  CHECK(!are_own || memcmp(&found, &own_mutexes, sizeof found) == 0);
  return (are_own = pick(2)) ? use_own_mutexes() : sqlite3_config(SQLITE_CONFIG_MUTEX, &none);
}

static int choose_option(void) {
  switch (pick(6)) {
  case 0: return sqlite3_config(SQLITE_CONFIG_SINGLETHREAD);
  case 1: return sqlite3_config(SQLITE_CONFIG_MULTITHREAD);
  case 2: return sqlite3_config(SQLITE_CONFIG_SERIALIZED);
  case 3: return sqlite3_config(SQLITE_CONFIG_SMALL_MALLOC, pick(3) == 0);
  default: return sqlite3_config(SQLITE_CONFIG_MEMSTATUS, pick(2) || !may_set_memstatus);
  }
}

/* ---- Using it ---- */

static void use(void) {
  sqlite3 *db;
  int result = sqlite3_open(":memory:", &db);
  if (result == SQLITE_OK) result = try_sql(db, "CREATE TABLE t AS SELECT zeroblob(100000)");
  printf(" %d counted=%d", result, sqlite3_memory_used() > 100000);
  if (result == SQLITE_OK) printf(" large=%d", try_sql(db, "SELECT length(zeroblob(700000) || 'x')"));
  OK(sqlite3_close(db));
  /* Where SQLite counts, this setting adds an entry to its list of extensions. */
  CHECK_THAT(sqlite3_memory_used(), <=, getenv("SQALLOC_CONNECTION_LIMIT") ? 8 : 0);
}

static void run_sequence(void) {
  enum { SHUT_DOWN, STALLED, RUNNING } state = SHUT_DOWN;
  for (int step = 0; step < 40; step++) {
    int action = pick(state == SHUT_DOWN ? 12 : 6);
    printf(" [%d]", action);
    if (action < 4) {
      if (action == 0) printf(" %d", sqlite3_hard_heap_limit64(pick(2) * 600 * KIB) >= 0);
      if (action >= 2) use();
      int result = sqlite3_initialize();
      printf(" %d", result);
      state = result == SQLITE_OK ? RUNNING : STALLED;
      if (state == RUNNING) CHECK_THAT(sqlite3_config(SQLITE_CONFIG_SERIALIZED), ==, SQLITE_MISUSE);
      if (state == STALLED && pick(2)) OK(choose_cache());
    } else if (action < 6) {
      OK(sqlite3_shutdown());
      state = SHUT_DOWN;
      printf(" %d/%d %d/%d %d/%d", inits, shutdowns, own.inits, own.shutdowns, cache_inits, cache_shutdowns);
      printf(" %d %d %d", mutex_ends, mallocs > 0, fetches > 0);
      mallocs = fetches = 0;
    } else {
      int (*const choose[])(void) = {choose_allocator, choose_allocator, choose_cache,
                                     choose_mutexes,   choose_option,    choose_option};
      OK(choose[action - 6]());
    }
  }
}

/* Arguments: how many sequences, and whether they may turn MEMSTATUS off. */
static void sequences(void) {
  may_set_memstatus = atoi(arguments[1]);
  for (int number = 1; number <= atoi(arguments[0]); number++) {
    int status;
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
      alarm(20);
      printf("seed %d:", number);
      seed = (uint64_t)number;
      run_sequence();
      _exit(fflush(stdout));
    }
    CHECK(waitpid(child, &status, 0) == child);
    printf(" status %d\n", status);
  }
  do_some_sql(NULL);
}

MAIN(CASE(sequences))
