/*
 * SQLite with sqalloc in place of mem1.c. MIT OR Apache-2.0.
 *
 * Compile this file instead of sqlite3.c, with the same options and with the
 * unedited amalgamation on the include path, and link libsqalloc:
 *
 *     cc -Ipath/to/amalgamation program.c sqalloc_sqlite3.c -lsqalloc
 */

/* Off Windows, this choice of allocator compiles none at all. SQLite allows only one choice. */
#undef SQLITE_SYSTEM_MALLOC
#undef SQLITE_ZERO_MALLOC
#undef SQLITE_MEMDEBUG
#undef SQLITE_WIN32_MALLOC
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
int sqlite3_release_memory(int);
#define sqlite3_release_memory(...) sqalloc_inner_release_memory(__VA_ARGS__)
#define sqlite3_config(...) sqalloc_inner_config(__VA_ARGS__)
#define sqlite3_memory_used(...) sqalloc_inner_memory_used(__VA_ARGS__)
#define sqlite3_memory_highwater(...) sqalloc_inner_memory_highwater(__VA_ARGS__)
#define sqlite3_status(...) sqalloc_inner_status(__VA_ARGS__)
#define sqlite3_status64(...) sqalloc_inner_status64(__VA_ARGS__)

#include "sqlite3.c"

#undef sqlite3_release_memory
#undef sqlite3_config
#undef sqlite3_memory_used
#undef sqlite3_memory_highwater
#undef sqlite3_status
#undef sqlite3_status64

#include "sqalloc.h"

static const sqalloc_host *sqallocHost(void) {
  static const sqalloc_host host = {
      sqlite3_libversion,        sqalloc_inner_config,      sqalloc_inner_status64,
      sqlite3_soft_heap_limit64, sqlite3_hard_heap_limit64, sqalloc_inner_release_memory,
  };
#ifdef SQLITE_ENABLE_MEMORY_MANAGEMENT
  sqalloc_host_describe(&host, 1, SQLITE_DEFAULT_MEMSTATUS);
#else
  sqalloc_host_describe(&host, 0, SQLITE_DEFAULT_MEMSTATUS);
#endif
  return &host;
}

SQLITE_PRIVATE void sqlite3MemSetDefault(void) { sqalloc_host_attach(sqallocHost()); }

__attribute__((constructor(102))) static void sqallocStart(void) {
  (void)sqallocHost();
  /* SQLite fills in its mutex methods without a lock, so racing threads could undo sqalloc's change to them. */
#if !defined(SQLITE_MUTEX_OMIT) && !defined(SQLITE_OMIT_WSD)
  (void)sqlite3MutexInit();
#endif
}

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
  if (sqlite3GlobalConfig.isInit) return sqalloc_inner_config(option, first, second, third);
  sqalloc_host_configuring(sqallocHost());
  result = sqalloc_inner_config(option, first, second, third);
  sqalloc_host_configured(sqallocHost(), result == SQLITE_OK ? option : 0, (int)first);
  return result;
}

SQLITE_API int sqlite3_release_memory(int bytes) {
  return sqalloc_host_release_memory(sqallocHost(), bytes) + sqalloc_inner_release_memory(bytes);
}

SQLITE_API int sqlite3_status64(int code, sqlite3_int64 *current, sqlite3_int64 *highwater, int reset) {
  sqlite3_int64 values[2];
  if (!current || !highwater) return SQLITE_MISUSE;
  if (!sqalloc_host_status(sqallocHost(), code, values, reset)) {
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
