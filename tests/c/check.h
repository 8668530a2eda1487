/* What the C test programs share. Each is a list of cases, and runs the one that its argument names. */
#ifndef CHECK_H
#define CHECK_H

#define _GNU_SOURCE
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#ifndef ALONE
#include <sqlite3.h>
#endif
#include <sqalloc.h>

#if defined(PRELOADED) || defined(STOCK)
#pragma weak sqalloc_get_stats
#pragma weak sqalloc_reset_peak
#pragma weak sqalloc_trim
#pragma weak sqalloc_connection_limit
#pragma weak sqalloc_get_owners
#pragma weak sqalloc_get_statements
#pragma weak sqalloc_last_refusal
#pragma weak sqalloc_budget_new
#pragma weak sqalloc_budget_enter
#pragma weak sqalloc_budget_figures
#pragma weak sqalloc_budget_free
#pragma weak sqalloc_set_wipe
#pragma weak sqalloc_cache_size
#pragma weak sqalloc_release_pages
#pragma weak sqalloc_set_page_cache
#pragma weak sqalloc_fail_at
#pragma weak sqalloc_fail_from
#pragma weak sqalloc_faults_fired
#pragma weak sqalloc_set_backend
#pragma weak sqalloc_set_fixed_buffer
#pragma weak sqalloc_hard_limit
#pragma weak sqalloc_soft_limit
#endif

#define KIB 1024LL
#define MIB (1024 * KIB)
#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))

#define CHECK(condition) \
  do { \
    if (!(condition)) { \
      fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition); \
      _exit(1); \
    } \
  } while (0)

/* As CHECK(left op right), showing both numbers. */
#define CHECK_THAT(left, op, right) \
  do { \
    long long left_ = (left), right_ = (right); \
    if (!(left_ op right_)) { \
      fprintf(stderr, "%s:%d: failed: %s (%lld) %s %s (%lld)\n", __FILE__, __LINE__, #left, left_, #op, #right, right_); \
      _exit(1); \
    } \
  } while (0)

#define OK(call) CHECK_THAT(call, ==, SQLITE_OK)

typedef struct {
  const char *name;
  void (*run)(void);
} Case;

#define CASE(function) {#function, function}

/* The words after the case's name. */
static char **arguments __attribute__((unused));

#define MAIN(...) \
  int main(int argc, char **argv) { \
    static const Case cases[] = {__VA_ARGS__}; \
    return run_case(cases, COUNT(cases), argc, argv); \
  }

static inline int run_case(const Case *cases, int count, int argc, char **argv) {
  CHECK(argc > 1);
  arguments = argv + 2;
  alarm(600); /* A deadlock fails the test instead of hanging it. */
#ifdef INSTALLED
  OK(sqalloc_install(SQALLOC_ACCOUNTING_LEDGER));
#endif
  for (int i = 0; i < count; i++) {
    if (strcmp(cases[i].name, argv[1]) == 0) {
      cases[i].run();
      if (getenv("KILLED_AT_END")) abort(); /* As a server ends: with no exit handler. */
      return 0;
    }
  }
  CHECK(!"no such case");
}

static inline sqalloc_stats snapshot(void) {
  sqalloc_stats stats;
  OK(sqalloc_get_stats(&stats, sizeof stats));
  return stats;
}

/* On the portable layer, SQLite's own figures read 0 after the one-call install. */
#ifdef COUNTERS_OUT_OF_REACH
#define SQLITE_COUNTS getenv("SQALLOC_ACCOUNTING")
static inline long long used(void) { return SQLITE_COUNTS ? sqlite3_memory_used() : (long long)snapshot().in_use; }
static inline long long peak(void) { return SQLITE_COUNTS ? sqlite3_memory_highwater(0) : (long long)snapshot().peak; }
#else
static inline long long used(void) { return sqlite3_memory_used(); }
static inline long long peak(void) { return sqlite3_memory_highwater(0); }
#endif

static inline long long status_now(int code) {
  sqlite3_int64 current, highwater;
  OK(sqlite3_status64(code, &current, &highwater, 0));
  return current;
}

static inline long long status_peak(int code, int reset) {
  sqlite3_int64 current, highwater;
  OK(sqlite3_status64(code, &current, &highwater, reset));
  return highwater;
}

static inline uint32_t next_random(uint64_t *state) {
  *state = *state * 6364136223846793005u + 1442695040888963407u;
  return (uint32_t)(*state >> 33);
}

/* Mostly small, as SQLite's requests are, and at most 2^bits. */
static inline int random_size(uint64_t *state, int bits) {
  uint32_t scale = next_random(state) % 4 ? 7 : 7 + next_random(state) % (uint32_t)(bits - 6);
  return 1 + (int)(next_random(state) % (1u << scale));
}

static inline void *must_allocate(long long size) {
  void *block = sqlite3_malloc64((sqlite3_uint64)size);
  CHECK(block);
  return block;
}

static inline int is_filled(const void *block, int byte, long long size) {
  const unsigned char *bytes = block;
  return size == 0 || (bytes[0] == (unsigned char)byte && memcmp(bytes, bytes + 1, (size_t)size - 1) == 0);
}

typedef struct {
  pthread_t ids[128];
  int count;
} Threads;

/* Each thread gets its index as the argument. */
static inline Threads start_threads(int count, void *(*work)(void *)) {
  Threads threads = {.count = count};
  for (intptr_t i = 0; i < count; i++) OK(pthread_create(&threads.ids[i], NULL, work, (void *)i));
  return threads;
}

static inline void join_threads(Threads threads) {
  for (int i = 0; i < threads.count; i++) OK(pthread_join(threads.ids[i], NULL));
}

static inline void run_threads(int count, void *(*work)(void *)) { join_threads(start_threads(count, work)); }

/* A field of /proc/self/status, such as "VmRSS:", in bytes. */
static inline long long process_bytes(const char *field) {
  char line[256];
  long long kib = -1;
  FILE *status = fopen("/proc/self/status", "r");
  CHECK(status);
  while (fgets(line, sizeof line, status)) {
    if (strncmp(line, field, strlen(field)) == 0) kib = atoll(line + strlen(field));
  }
  fclose(status);
  return kib * KIB;
}

#ifndef ALONE
#define SERIES(count) "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<" #count ") "

static inline sqlite3 *open_database(const char *name) {
  sqlite3 *db;
  OK(sqlite3_open(name, &db));
  return db;
}

static inline int try_sql(sqlite3 *db, const char *sql) { return sqlite3_exec(db, sql, NULL, NULL, NULL); }

__attribute__((format(printf, 2, 3))) static inline void run_sql(sqlite3 *db, const char *format, ...) {
  char sql[1000];
  va_list values;
  va_start(values, format);
  vsnprintf(sql, sizeof sql, format, values);
  va_end(values);
  OK(try_sql(db, sql));
}

static inline long long query_number(sqlite3 *db, const char *sql) {
  sqlite3_stmt *statement;
  OK(sqlite3_prepare_v2(db, sql, -1, &statement, NULL));
  CHECK_THAT(sqlite3_step(statement), ==, SQLITE_ROW);
  long long number = sqlite3_column_int64(statement, 0);
  OK(sqlite3_finalize(statement));
  return number;
}

/* A connection's life, with a checked result. It fits run_threads. */
static inline void *do_some_sql(void *unused) {
  sqlite3 *db = open_database(":memory:");
  OK(try_sql(db, "CREATE TABLE t(a, b); CREATE INDEX t_b ON t(b);" SERIES(2000) "INSERT INTO t SELECT i, 'x'||i FROM n"));
  CHECK_THAT(query_number(db, "SELECT length(group_concat(b)) + sum(a) FROM (SELECT * FROM t ORDER BY -a)"), ==, 2011892);
  OK(sqlite3_close(db));
  return unused;
}
#endif

#endif
