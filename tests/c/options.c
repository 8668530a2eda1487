/*
 * Prints what a program sees of SQLite's memory under one set of compile-time options and one choice
 * of sqlite3_config, which the argument names. Each route must print what stock prints.
 */
#include "check.h"
#include "own_methods.h"

#define SHOW(value) printf("%s: %lld\n", #value, (long long)(value))

static long long heap[4 * MIB], pages[100 * 600];
static sqlite3_mutex_methods inner_mutexes;
static int mutexes_left;

#ifdef SQLITE_EXTRA_INIT
int SQLITE_EXTRA_INIT(const char *unused) { return unused != NULL; }
#endif

#ifdef SQLITE_OMIT_WSD
/* SQLite's variables are constants, and the program keeps a copy of each. */
int sqlite3_wsd_init(int size, int count) { return size < count; }

void *sqlite3_wsd_find(void *variable, int size) {
  static void *originals[64], *copies[64];
  int at = 0;
  while (originals[at] && originals[at] != variable) at++;
  if (!originals[at]) copies[at] = memcpy(malloc((size_t)size), variable, (size_t)size), originals[at] = variable;
  return copies[at];
}
#endif

static void counting_leave(sqlite3_mutex *mutex) {
  mutexes_left++;
  inner_mutexes.xMutexLeave(mutex);
}

static int own_mutexes(void) {
  int result = sqlite3_initialize() || sqlite3_shutdown() || sqlite3_config(SQLITE_CONFIG_GETMUTEX, &inner_mutexes);
  sqlite3_mutex_methods methods = inner_mutexes;
  methods.xMutexLeave = counting_leave;
  return result ? result : sqlite3_config(SQLITE_CONFIG_MUTEX, &methods);
}

static int configure(const char *name) {
#define CHOICE(choice, call) if (strcmp(name, choice) == 0) return call
  CHOICE("singlethread", sqlite3_config(SQLITE_CONFIG_SINGLETHREAD));
  CHOICE("multithread", sqlite3_config(SQLITE_CONFIG_MULTITHREAD));
  CHOICE("serialized", sqlite3_config(SQLITE_CONFIG_SERIALIZED));
  CHOICE("malloc", sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
  CHOICE("heap", sqlite3_config(SQLITE_CONFIG_HEAP, heap, (int)sizeof heap, 32));
  CHOICE("pagecache", sqlite3_config(SQLITE_CONFIG_PAGECACHE, pages, 4800, 100));
  CHOICE("bulk", sqlite3_config(SQLITE_CONFIG_PAGECACHE, NULL, 0, 200));
  CHOICE("mutex", own_mutexes());
  CHOICE("memstatus_on", sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 1));
  CHOICE("memstatus_off", sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0));
  CHOICE("small_malloc", sqlite3_config(SQLITE_CONFIG_SMALL_MALLOC, 1));
  CHOICE("lookaside", sqlite3_config(SQLITE_CONFIG_LOOKASIDE, 512, 300));
  CHOICE("mmap", sqlite3_config(SQLITE_CONFIG_MMAP_SIZE, (sqlite3_int64)MIB, (sqlite3_int64)MIB));
  CHOICE("sorter", sqlite3_config(SQLITE_CONFIG_PMASZ, 10) || sqlite3_config(SQLITE_CONFIG_STMTJRNL_SPILL, 1024));
  CHOICE("memdb", sqlite3_config(SQLITE_CONFIG_MEMDB_MAXSIZE, (sqlite3_int64)MIB));
  CHECK(strcmp(name, "none") == 0);
  return SQLITE_OK;
}

static int fits(long long bytes) {
  void *block = sqlite3_malloc64((sqlite3_uint64)bytes);
  sqlite3_free(block);
  return block != NULL;
}

static int fill(sqlite3 *db) { return try_sql(db, "DROP TABLE IF EXISTS t; CREATE TABLE t(x);" SERIES(2500) "INSERT INTO t SELECT zeroblob(4000) FROM n"); }

/* Lines that start with "counted" depend on someone keeping statistics. */
#define SHOW_COUNTED(value) (printf("counted "), SHOW(value))

static void one_life(void) {
  sqlite3 *db;
  int result = sqlite3_initialize();
  SHOW(result);
  if (result != SQLITE_OK) return;
  SHOW(sqlite3_hard_heap_limit64(-1));
  SHOW(sqlite3_soft_heap_limit64(-1));
  SHOW(fits(2 * MIB));
  SHOW(fits(5 * MIB));
  OK(sqlite3_open(":memory:", &db));
  SHOW(fill(db));
  SHOW(query_number(db, SERIES(3000) "SELECT sum(i) FROM (SELECT i FROM n ORDER BY -i)"));
  SHOW(status_peak(SQLITE_STATUS_PAGECACHE_OVERFLOW, 0) > 3 * MIB);
  SHOW(status_peak(SQLITE_STATUS_PAGECACHE_USED, 0));
  SHOW_COUNTED(used() > 0 || sqlite3_memory_used() > 0);
  OK(sqlite3_close(db));
  OK(sqlite3_open(":memory:", &db));
  OK(try_sql(db, "PRAGMA hard_heap_limit=2000000"));
  SHOW_COUNTED(fill(db));
  OK(sqlite3_close(db));
  SHOW(sqlite3_memory_used());
  OK(sqlite3_shutdown());
}

static void transcript(void) {
  SHOW(configure(arguments[0]));
  one_life();
  one_life();
  SHOW(mutexes_left > 0);
  /* Whatever we changed must be undone for the next allocator. */
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
  OK(sqlite3_initialize());
  void *block = must_allocate(10);
  SHOW(sqlite3_memory_used());
  sqlite3_free(block);
}

MAIN(CASE(transcript))
