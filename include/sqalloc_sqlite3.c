/*
 * SQLite with sqalloc in place of its built-in allocator. MIT OR Apache-2.0.
 *
 * Compile this file instead of sqlite3.c, with the same options and with the
 * unedited amalgamation on the include path, and link libsqalloc:
 *
 *     cc -Ipath/to/amalgamation program.c sqalloc_sqlite3.c -lsqalloc
 */

/* SQLite allows only one choice of allocator, and this one is a few empty functions. */
#undef SQLITE_SYSTEM_MALLOC
#undef SQLITE_ZERO_MALLOC
#undef SQLITE_MEMDEBUG
#undef SQLITE_WIN32_MALLOC
#define SQLITE_ZERO_MALLOC 1

/* SQLite defines this function with (void) and calls it with (), so its calls come to ours. */
static void sqallocSetDefault(void);
#define sqlite3MemSetDefault(nothing) sqallocSetDefault##nothing(nothing)

/*
 * SQLite's own definitions of the functions below, and its calls to them, get
 * other names. A macro with arguments leaves a bare name alone, so the table
 * that extensions call through still points at the public ones.
 */
int sqlite3_release_memory(int);
#define sqlite3_release_memory(...) sqalloc_inner_release_memory(__VA_ARGS__)
#define sqlite3_config(...) sqalloc_inner_config(__VA_ARGS__)

#include "sqlite3.c"

#undef sqlite3_release_memory
#undef sqlite3_config

#include "sqalloc.h"

#define SQALLOC_SYMBOL(name) {#name, (const void *)&name}

static const sqalloc_host *sqallocHost(void) {
  static const sqalloc_host host = {
      sqlite3_libversion,        sqalloc_inner_config,      sqlite3_status64,
      sqlite3_soft_heap_limit64, sqlite3_hard_heap_limit64, sqalloc_inner_release_memory,
  };
  static const sqalloc_host_symbol symbols[] = {
      SQALLOC_SYMBOL(sqlite3Stat),         SQALLOC_SYMBOL(sqlite3_auto_extension), SQALLOC_SYMBOL(sqlite3_db_mutex),
      SQALLOC_SYMBOL(sqlite3_db_filename), SQALLOC_SYMBOL(sqlite3_next_stmt),      SQALLOC_SYMBOL(sqlite3_stmt_busy),
      SQALLOC_SYMBOL(sqlite3_data_count),  SQALLOC_SYMBOL(sqlite3_sql),
#ifndef SQLITE_ENABLE_API_ARMOR /* It would log a misuse when sqalloc asks about a connection that was closed. */
      SQALLOC_SYMBOL(sqlite3_stmt_status), SQALLOC_SYMBOL(sqlite3_db_status),
#endif
  };
#ifdef SQLITE_ENABLE_MEMORY_MANAGEMENT
  const int managesMemory = 1;
#else
  const int managesMemory = 0;
#endif
  sqalloc_host_register(&host, managesMemory, SQLITE_DEFAULT_MEMSTATUS, symbols, sizeof symbols / sizeof *symbols);
  return &host;
}

static void sqallocSetDefault(void) {
  (void)sqallocSetDefaultvoid; /* SQLite's own, which nothing calls now. */
  sqalloc_host_attach(sqallocHost());
}

#ifdef _MSC_VER
static void sqallocStart(void);
#pragma section(".CRT$XCU", read)
__declspec(allocate(".CRT$XCU")) void (*sqalloc_start)(void) = sqallocStart;
#else
__attribute__((constructor(102)))
#endif
static void sqallocStart(void) {
  (void)sqallocHost();
  /* SQLite fills in its mutex methods without a lock, so racing threads could undo sqalloc's change to them. */
#if !defined(SQLITE_MUTEX_OMIT) && !defined(SQLITE_OMIT_WSD)
  (void)sqlite3MutexInit();
#endif
}

/*
 * Passes an option's arguments on with their own types. A number stands for the option that SQLite 3.31
 * lacks. For those that the library follows, `first` gets the first argument, or whether it is a buffer.
 */
static int sqallocConfigure(int option, va_list arguments, int *first) {
  switch (option) {
  case SQLITE_CONFIG_SINGLETHREAD:
  case SQLITE_CONFIG_MULTITHREAD:
  case SQLITE_CONFIG_SERIALIZED:
    return sqalloc_inner_config(option);
  case SQLITE_CONFIG_MEMSTATUS:
  case SQLITE_CONFIG_URI:
  case SQLITE_CONFIG_COVERING_INDEX_SCAN:
  case SQLITE_CONFIG_WIN32_HEAPSIZE:
  case SQLITE_CONFIG_PMASZ:
  case SQLITE_CONFIG_STMTJRNL_SPILL:
  case SQLITE_CONFIG_SMALL_MALLOC:
  case SQLITE_CONFIG_SORTERREF_SIZE:
    *first = va_arg(arguments, int);
    return sqalloc_inner_config(option, *first);
  case SQLITE_CONFIG_LOOKASIDE: {
    int size = va_arg(arguments, int);
    return sqalloc_inner_config(option, size, va_arg(arguments, int));
  }
  case SQLITE_CONFIG_MALLOC:
  case SQLITE_CONFIG_GETMALLOC:
  case SQLITE_CONFIG_MUTEX:
  case SQLITE_CONFIG_GETMUTEX:
  case SQLITE_CONFIG_PCACHE2:
  case SQLITE_CONFIG_GETPCACHE2:
  case SQLITE_CONFIG_PCACHE_HDRSZ:
  case 30: /* SQLITE_CONFIG_ROWID_IN_VIEW */
    return sqalloc_inner_config(option, va_arg(arguments, void *));
  case SQLITE_CONFIG_PAGECACHE:
  case SQLITE_CONFIG_HEAP: {
    void *buffer = va_arg(arguments, void *);
    int size = va_arg(arguments, int);
    *first = buffer != 0;
    return sqalloc_inner_config(option, buffer, size, va_arg(arguments, int));
  }
  case SQLITE_CONFIG_LOG:
  case SQLITE_CONFIG_SQLLOG: {
    typedef void (*Function)(void);
    Function function = va_arg(arguments, Function);
    return sqalloc_inner_config(option, function, va_arg(arguments, void *));
  }
  case SQLITE_CONFIG_MMAP_SIZE: {
    sqlite3_int64 size = va_arg(arguments, sqlite3_int64);
    return sqalloc_inner_config(option, size, va_arg(arguments, sqlite3_int64));
  }
  case SQLITE_CONFIG_MEMDB_MAXSIZE:
    return sqalloc_inner_config(option, va_arg(arguments, sqlite3_int64));
  default: {
    /* An option that is newer than this file. Four words carry any that SQLite has had so far. */
    void *words[4];
    int i;
    for (i = 0; i < 4; i++) words[i] = va_arg(arguments, void *);
    return sqalloc_inner_config(option, words[0], words[1], words[2], words[3]);
  }
  }
}

SQLITE_API int sqlite3_config(int option, ...) {
  int result, first = 0, follows = !sqlite3GlobalConfig.isInit;
  va_list arguments;
  if (follows) sqalloc_host_configuring(sqallocHost());
  va_start(arguments, option);
  result = sqallocConfigure(option, arguments, &first);
  va_end(arguments);
  if (follows) sqalloc_host_configured(sqallocHost(), result == SQLITE_OK ? option : 0, first);
  return result;
}

SQLITE_API int sqlite3_release_memory(int bytes) {
  return sqalloc_host_release_memory(sqallocHost(), bytes) + sqalloc_inner_release_memory(bytes);
}
