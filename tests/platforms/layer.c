/* What each platform layer has to get right by itself. */
#include "check.h"
#include <errno.h>

#ifdef _WIN32
#include <windows.h>
#include <psapi.h>

static long long resident(void) {
  PROCESS_MEMORY_COUNTERS counters;
  CHECK(GetProcessMemoryInfo(GetCurrentProcess(), &counters, sizeof counters));
  return (long long)counters.WorkingSetSize;
}
#define set_error(code) SetLastError(code)
#define last_error() GetLastError()
#else
#define resident() process_bytes("VmRSS:")
#define set_error(code) (errno = (code))
#define last_error() errno
#endif

/* Shows that the emulator did as it was told. */
static void pages_have_this_size(void) {
#ifdef _WIN32
  SYSTEM_INFO system;
  GetSystemInfo(&system);
  CHECK_THAT(system.dwPageSize, ==, atoi(arguments[0]));
#else
  CHECK_THAT(sysconf(_SC_PAGESIZE), ==, atoi(arguments[0]));
#endif
  sqlite3_free(must_allocate(1));
}

static void *blocks[3000];

/* Whatever the size of a page, giving one block's memory back must spare its neighbours. */
static void neighbours_survive_a_trim(void) {
  uint64_t seed = 1;
  for (int round = 0; round < 6; round++) {
    for (int i = 0; i < COUNT(blocks); i++) {
      if (!blocks[i]) blocks[i] = must_allocate(random_size(&seed, i % 500 ? 18 : 26));
      CHECK((uintptr_t)blocks[i] % 8 == 0);
      memset(blocks[i], 1 + i % 255, sqlite3_msize(blocks[i]));
    }
    for (int i = 0; i < COUNT(blocks); i++) {
      if (next_random(&seed) % 4) sqlite3_free(blocks[i]), blocks[i] = NULL;
    }
    sqalloc_trim();
    for (int i = 0; i < COUNT(blocks); i++) CHECK(is_filled(blocks[i], 1 + i % 255, sqlite3_msize(blocks[i])));
  }
}

/* The first block keeps its region in use, so that the rest has to go back page by page. It goes in
   rounds, so that with large pages most are shared with blocks that went back earlier. */
static void memory_goes_back(void) {
  void *first = must_allocate(100);
  long long before = resident();
  for (int i = 0; i < COUNT(blocks); i++) blocks[i] = memset(must_allocate(16 * KIB), 1, 16 * KIB);
  CHECK_THAT(resident() - before, >, 40 * MIB);
  for (int round = 0; round < 3; round++) {
    for (int i = 0; i < COUNT(blocks); i++) {
      if (i / 7 % 3 == round) sqlite3_free(blocks[i]);
    }
    sqalloc_trim();
  }
  CHECK_THAT(resident() - before, <, 4 * MIB);
  sqlite3_free(first);
}

static void *open_an_account(void *unused) {
  for (int i = 0; i < 500; i++) sqlite3_free(must_allocate(100));
  return unused;
}

/* An account takes at least 4 KiB, which no trim gives back while its thread is thought to live. */
static void exiting_threads_leave_nothing(void) {
  run_threads(1, open_an_account);
  sqalloc_trim();
  long long before = (long long)snapshot().held;
  for (int i = 0; i < 200; i++) run_threads(1, open_an_account);
  sqalloc_trim();
  CHECK_THAT(snapshot().held, <, before + 100 * KIB);
}

static void freeing_keeps_the_last_error(void) {
  for (long long size = 8; size <= 64 * MIB; size *= 2) {
    void *block = must_allocate(size);
    set_error(77);
    sqlite3_free(block);
    sqalloc_trim();
    CHECK_THAT(last_error(), ==, 77);
  }
}

/* The runner looks for the message. */
static void double_free(void) {
  void *block = must_allocate(100);
  sqlite3_free(block);
  sqlite3_free(block);
}

/* Each shape of arguments that tests/c/sql.c does not pass. */
static void options_keep_their_types(void) {
  sqlite3_int64 limit = -1;
  int used_slots, most_slots;
  OK(sqlite3_config(SQLITE_CONFIG_MULTITHREAD));
  OK(sqlite3_config(SQLITE_CONFIG_LOOKASIDE, 128, 7));
  OK(sqlite3_config(SQLITE_CONFIG_MEMDB_MAXSIZE, ((sqlite3_int64)5 << 32) + 3));
  sqlite3 *db = open_database(":memory:");
  CHECK(!sqlite3_db_mutex(db));
  OK(sqlite3_deserialize(db, "main", NULL, 0, 0, SQLITE_DESERIALIZE_RESIZEABLE | SQLITE_DESERIALIZE_FREEONCLOSE));
  OK(sqlite3_file_control(db, "main", SQLITE_FCNTL_SIZE_LIMIT, &limit));
  CHECK_THAT(limit, ==, ((sqlite3_int64)5 << 32) + 3);
  OK(try_sql(db, SERIES(10) "SELECT i, i + 1, i + 2 FROM n"));
  OK(sqlite3_db_status(db, SQLITE_DBSTATUS_LOOKASIDE_USED, &used_slots, &most_slots, 0));
  CHECK_THAT(most_slots, ==, 7);
  OK(sqlite3_close(db));
}

MAIN(CASE(pages_have_this_size), CASE(neighbours_survive_a_trim), CASE(memory_goes_back),
     CASE(exiting_threads_leave_nothing), CASE(freeing_keeps_the_last_error), CASE(double_free),
     CASE(options_keep_their_types))
