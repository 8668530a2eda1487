/*
 * SQLite with sqalloc in place of mem1.c. MIT OR Apache-2.0.
 *
 * Compile this file instead of sqlite3.c, with the same options and with the
 * unedited amalgamation on the include path, and link libsqalloc:
 *
 *     cc -Ipath/to/amalgamation program.c sqalloc_sqlite3.c -lsqalloc
 */

/* Off Windows, this choice of allocator compiles none at all. */
#define SQLITE_WIN32_MALLOC 1

/*
 * SQLite's own definitions of the functions below, and its calls to them, get
 * other names. A macro with arguments leaves a bare name alone, so the table
 * that extensions call through still points at the public ones.
 */
long long sqlite3_memory_used(void);
long long sqlite3_memory_highwater(int);
int sqlite3_status(int, int *, int *, int);
int sqlite3_status64(int, long long *, long long *, int);
#define sqlite3_config(...) sqalloc_inner_config(__VA_ARGS__)
#define sqlite3_memory_used(...) sqalloc_inner_memory_used(__VA_ARGS__)
#define sqlite3_memory_highwater(...) sqalloc_inner_memory_highwater(__VA_ARGS__)
#define sqlite3_status(...) sqalloc_inner_status(__VA_ARGS__)
#define sqlite3_status64(...) sqalloc_inner_status64(__VA_ARGS__)

/* SQALLOC_HARD_LIMIT and SQALLOC_SOFT_LIMIT also cap a program's own allocator. */
#ifndef SQLITE_EXTRA_INIT
#define SQLITE_EXTRA_INIT sqalloc_inner_started
#define SQALLOC_DEFINES_EXTRA_INIT
#endif

#include "sqlite3.c"

#undef sqlite3_config
#undef sqlite3_memory_used
#undef sqlite3_memory_highwater
#undef sqlite3_status
#undef sqlite3_status64

#include "sqalloc.h"

static const sqalloc_host sqallocHost = {
    sqlite3_libversion,        sqalloc_inner_config,      sqalloc_inner_status64,
    sqlite3_soft_heap_limit64, sqlite3_hard_heap_limit64, sqlite3_release_memory,
};

SQLITE_PRIVATE void sqlite3MemSetDefault(void) { sqalloc_host_attach(&sqallocHost); }

/* SQLite fills in its mutex methods without a lock, so racing threads could undo sqalloc's change to them. */
__attribute__((constructor(102))) static void sqallocChooseMutexes(void) { (void)sqlite3MutexInit(); }

#ifdef SQALLOC_DEFINES_EXTRA_INIT
int sqalloc_inner_started(const char *unused) {
  (void)unused;
  sqalloc_host_cap_limits(&sqallocHost);
  return SQLITE_OK;
}
#endif

/* Every option takes at most three integers or pointers, which x86-64 passes alike. */
SQLITE_API int sqlite3_config(int option, ...) {
  intptr_t first, second, third;
  int result;
  va_list arguments;
  va_start(arguments, option);
  first = va_arg(arguments, intptr_t);
  second = va_arg(arguments, intptr_t);
  third = va_arg(arguments, intptr_t);
  va_end(arguments);
  result = sqalloc_inner_config(option, first, second, third);
  if (result == SQLITE_OK) sqalloc_host_configured(&sqallocHost, option, (int)first);
  return result;
}

SQLITE_API int sqlite3_status64(int code, sqlite3_int64 *current, sqlite3_int64 *highwater, int reset) {
  sqlite3_int64 values[2];
  if (!current || !highwater) return SQLITE_MISUSE;
  if (!sqalloc_host_status(&sqallocHost, code, values, reset)) {
    return sqalloc_inner_status64(code, current, highwater, reset);
  }
  *current = values[0];
  *highwater = values[1];
  return SQLITE_OK;
}

SQLITE_API int sqlite3_status(int code, int *current, int *highwater, int reset) {
  sqlite3_int64 now, peak;
  int result = current && highwater ? sqlite3_status64(code, &now, &peak, reset) : SQLITE_MISUSE;
  if (result == SQLITE_OK) {
    *current = (int)now;
    *highwater = (int)peak;
  }
  return result;
}

SQLITE_API sqlite3_int64 sqlite3_memory_used(void) {
  sqlite3_int64 now = 0, peak = 0;
  sqlite3_status64(SQLITE_STATUS_MEMORY_USED, &now, &peak, 0);
  return now;
}

SQLITE_API sqlite3_int64 sqlite3_memory_highwater(int reset) {
  sqlite3_int64 now = 0, peak = 0;
  sqlite3_status64(SQLITE_STATUS_MEMORY_USED, &now, &peak, reset);
  return peak;
}
