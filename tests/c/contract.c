/* SQLite's documented memory interface. Stock SQLite passes every case but those under ALONE. */
#include "check.h"
#include "own_methods.h"
#include <limits.h>

#define LARGEST 2147483391LL

static void sizes(void) {
  CHECK(!sqlite3_malloc(0) && !sqlite3_malloc(-1) && !sqlite3_malloc(INT_MIN) && !sqlite3_malloc64(0));
  CHECK(!sqlite3_malloc(INT_MAX) && !sqlite3_malloc64(LARGEST + 1) && !sqlite3_malloc64(UINT64_MAX));
  CHECK(!sqlite3_malloc64((1ULL << 32) + 16) && !sqlite3_malloc64(UINT64_MAX - 7));
  sqlite3_free(NULL);
  CHECK_THAT(sqlite3_msize(NULL), ==, 0);
  for (long long size = 1; size < 12 * MIB; size += 1 + size / 9) {
    void *one = sqlite3_malloc((int)size), *other = must_allocate(size);
    CHECK(one && (uintptr_t)one % 8 == 0 && (uintptr_t)other % 8 == 0);
    CHECK_THAT(sqlite3_msize(one), >=, size);
    memset(one, 1, sqlite3_msize(one));
    memset(other, 2, sqlite3_msize(other));
    CHECK(is_filled(one, 1, sqlite3_msize(one)));
    sqlite3_free(one);
    sqlite3_free(other);
  }
}

static void largest_request(void) {
  char *block = must_allocate(LARGEST);
  CHECK_THAT(sqlite3_msize(block), >=, LARGEST);
  CHECK_THAT(used(), ==, sqlite3_msize(block));
  block[sqlite3_msize(block) - 1] = 1;
  CHECK((block = sqlite3_realloc64(block, 100)));
  CHECK((block = sqlite3_realloc64(block, LARGEST)));
  sqlite3_free(block);
  CHECK_THAT(used(), ==, 0);
}

static void resizing(void) {
  char *block = sqlite3_realloc(NULL, 1);
  long long size = 1;
  CHECK(block && !sqlite3_realloc(NULL, 0) && !sqlite3_realloc(NULL, -1));
  *block = 7;
  while (size < 12 * MIB) {
    long long larger = size + 1 + size / 2;
    CHECK((block = sqlite3_realloc64(block, larger)) && is_filled(block, 7, size));
    memset(block, 7, size = larger);
  }
  CHECK(!sqlite3_realloc64(block, LARGEST + 1) && !sqlite3_realloc64(block, (1ULL << 32) + 16));
  CHECK(!sqlite3_realloc(block, INT_MAX) && is_filled(block, 7, size));
  while ((size = size * 2 / 3) > 0) {
    CHECK((block = sqlite3_realloc(block, (int)size)) && is_filled(block, 7, size));
    CHECK_THAT(used(), ==, sqlite3_msize(block));
  }
  CHECK(!sqlite3_realloc(block, -5) && !sqlite3_realloc(must_allocate(9), 0) && !sqlite3_realloc64(must_allocate(9), 0));
  CHECK_THAT(used(), ==, 0);
}

static void statistics(void) {
  static void *blocks[400];
  uint64_t seed = 1;
  long long bytes = 0, count = 0, most_bytes = 0, most_count = 0, largest = 0;
  OK(sqlite3_initialize());
  for (int step = 0; step < 60000; step++) {
    if (step % 7001 == 0) {
      if (step > 0) CHECK_THAT(sqlite3_memory_highwater(1), ==, most_bytes);
      sqlite3_memory_highwater(1);
      status_peak(SQLITE_STATUS_MALLOC_COUNT, 1);
      status_peak(SQLITE_STATUS_MALLOC_SIZE, 1);
      most_bytes = bytes, most_count = count, largest = 0;
    }
    void **block = &blocks[next_random(&seed) % COUNT(blocks)];
    long long before = sqlite3_msize(*block), size = next_random(&seed) % 3 ? random_size(&seed, 18) : 0;
    *block = sqlite3_realloc64(*block, size);
    long long after = sqlite3_msize(*block);
    bytes += after - before;
    count += (after > 0) - (before > 0);
    if (bytes > most_bytes) most_bytes = bytes;
    if (count > most_count) most_count = count;
    if (size > largest && after != before) largest = size;
    /* Not at every step, since reading could hide a peak that was missed. */
    if (step % 997 == 0) {
      int current, highwater;
      OK(sqlite3_status(SQLITE_STATUS_MEMORY_USED, &current, &highwater, 0));
      CHECK_THAT(current, ==, bytes);
      CHECK_THAT(highwater, ==, most_bytes);
      CHECK_THAT(used(), ==, bytes);
      CHECK_THAT(status_now(SQLITE_STATUS_MALLOC_COUNT), ==, count);
      CHECK_THAT(status_peak(SQLITE_STATUS_MALLOC_COUNT, 0), ==, most_count);
      CHECK_THAT(status_peak(SQLITE_STATUS_MALLOC_SIZE, 0), ==, largest);
    }
  }
  for (int i = 0; i < COUNT(blocks); i++) sqlite3_free(blocks[i]);
  sqlite3_int64 current, highwater;
  CHECK_THAT(sqlite3_status64(99, &current, &highwater, 0), ==, SQLITE_MISUSE);
  CHECK_THAT(sqlite3_status64(-1, &current, &highwater, 0), ==, SQLITE_MISUSE);
}

static void expect_limits(long long soft, long long hard) {
  CHECK_THAT(sqlite3_soft_heap_limit64(-1), ==, soft);
  CHECK_THAT(sqlite3_hard_heap_limit64(-1), ==, hard);
}

static void limits_clamp_each_other(void) {
  expect_limits(0, 0);
  CHECK_THAT(sqlite3_soft_heap_limit64(5 * MIB), ==, 0);
  CHECK_THAT(sqlite3_hard_heap_limit64(8 * MIB), ==, 0);
  expect_limits(5 * MIB, 8 * MIB);
  CHECK_THAT(sqlite3_hard_heap_limit64(4 * MIB), ==, 8 * MIB);
  expect_limits(4 * MIB, 4 * MIB);
  CHECK_THAT(sqlite3_soft_heap_limit64(MIB), ==, 4 * MIB);
  CHECK_THAT(sqlite3_soft_heap_limit64(9 * MIB), ==, MIB);
  expect_limits(4 * MIB, 4 * MIB);
  sqlite3_soft_heap_limit(2 * MIB);
  CHECK_THAT(sqlite3_soft_heap_limit64(0), ==, 2 * MIB);
  expect_limits(4 * MIB, 4 * MIB);
  CHECK_THAT(sqlite3_hard_heap_limit64(0), ==, 4 * MIB);
  expect_limits(0, 0);
  sqlite3_hard_heap_limit64(MIB);
  OK(sqlite3_shutdown());
  expect_limits(0, 0);
  sqlite3_free(must_allocate(2 * MIB));
}

static void hard_limit(void) {
  char *block = memset(must_allocate(1000), 3, 1000);
  long long size = sqlite3_msize(block);
  /* Reaching the limit is refused too. */
  sqlite3_hard_heap_limit64(2 * size);
  CHECK(!sqlite3_malloc((int)size));
  sqlite3_hard_heap_limit64(2 * size + 1);
  sqlite3_free(must_allocate(size));
  CHECK(!sqlite3_realloc(block, 5000) && is_filled(block, 3, 1000));
  /* Only the growth counts, and shrinking works even over the limit. */
  CHECK((block = sqlite3_realloc(block, 1500)));
  sqlite3_hard_heap_limit64(1);
  CHECK((block = sqlite3_realloc(block, 100)) && is_filled(block, 3, 100));
  CHECK_THAT(peak(), ==, 2 * size);
  sqlite3_free(block);
}

static void use_and_shut_down(void) {
  sqlite3_free(must_allocate(10));
  OK(sqlite3_shutdown());
}

static void configuration(void) {
  sqlite3_mem_methods initial, copy = own_methods;
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &initial));
  CHECK_THAT(sqlite3_config(12345), ==, SQLITE_ERROR);
  sqlite3_free(must_allocate(10));
  CHECK_THAT(sqlite3_config(SQLITE_CONFIG_MALLOC, &copy), ==, SQLITE_MISUSE);
  CHECK_THAT(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0), ==, SQLITE_MISUSE);
  OK(sqlite3_shutdown());
  OK(sqlite3_shutdown());

  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &copy));
  memset(&copy, 0, sizeof copy);
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &copy));
  CHECK(memcmp(&copy, &own_methods, sizeof copy) == 0);
  void *block = must_allocate(10);
  CHECK_THAT(sqlite3_msize(block), ==, 48);
  CHECK(sqlite3_realloc(block, 40) == block && own.reallocs == 0);
  CHECK((block = sqlite3_realloc(block, 100)) && own.reallocs == 1 && own.unrounded == 0);
  CHECK_THAT(used(), ==, 144);
  sqlite3_hard_heap_limit64(1000);
  CHECK(!sqlite3_malloc(900));
  sqlite3_free(block);
  OK(sqlite3_shutdown());
  CHECK(own.inits == 1 && own.shutdowns == 1 && own.mallocs == own.frees);

  int mallocs = own.mallocs;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &initial));
  block = must_allocate(2000);
  CHECK(own.mallocs == mallocs);
  CHECK_THAT(used(), ==, sqlite3_msize(block));
  sqlite3_free(block);
}

static void failed_init_is_tried_again(void) {
  use_and_shut_down();
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
  own.init_error = 13;
  CHECK_THAT(sqlite3_initialize(), ==, 13);
  CHECK(!sqlite3_malloc(10) && own.mallocs == 0);
  own.init_error = 0;
  use_and_shut_down();
  CHECK(own.inits == 1 && own.shutdowns == 1);
}

static void *allocate_many(void *unused) {
  for (int i = 0; i < 2000; i++) sqlite3_free(sqlite3_realloc(must_allocate(20), 200));
  return unused;
}

static void own_methods_are_serialized(void) {
  use_and_shut_down();
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
  for (int round = 1; round <= 3; round++) {
    run_threads(6, allocate_many);
    CHECK(own.inits == round && own.overlaps == 0 && own.mallocs >= round * 12000);
    CHECK_THAT(used(), ==, own.bytes);
    OK(sqlite3_shutdown());
  }
}

static pthread_barrier_t meeting;

static void *meet_in_malloc(int size) {
  if (size == 4800) pthread_barrier_wait(&meeting);
  int64_t *start = malloc((size_t)size + 8);
  *start = size;
  return start + 1;
}

static void plain_free(void *block) { free((int64_t *)block - 1); }

static void *allocate_once(void *unused) {
  sqlite3_free(must_allocate(4800));
  return unused;
}

/* Two threads can only meet inside xMalloc if no lock is held round it. */
static void memstatus_off_calls_directly(void) {
  sqlite3_mem_methods methods = own_methods;
  methods.xMalloc = meet_in_malloc;
  methods.xFree = plain_free;
  use_and_shut_down();
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &methods));
  OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0));
  OK(pthread_barrier_init(&meeting, NULL, 2));
  run_threads(2, allocate_once);
}

static void memstatus_off_counts_nothing(void) {
  OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0));
  sqlite3_hard_heap_limit64(1000);
  void *block = must_allocate(MIB);
  CHECK_THAT(used(), ==, 0);
  expect_limits(1000, 1000);
  sqlite3_free(block);
  OK(sqlite3_shutdown());
  OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 1));
  block = must_allocate(MIB);
  CHECK_THAT(used(), ==, sqlite3_msize(block));
  sqlite3_free(block);
}

/* Stock SQLite crashes on these, or leaves them to the allocator. */
static void bad_methods(void) {
#ifdef ALONE
  sqlite3_mem_methods before, after;
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &before));
  CHECK(sqlite3_config(SQLITE_CONFIG_MALLOC, NULL) != SQLITE_OK);
  CHECK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, NULL) != SQLITE_OK);
  for (int missing = 0; missing < 7; missing++) {
    after = own_methods;
    memset((char *)&after + missing * sizeof(void *), 0, sizeof(void *));
    CHECK(sqlite3_config(SQLITE_CONFIG_MALLOC, &after) != SQLITE_OK);
  }
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &after));
  CHECK(memcmp(&before, &after, sizeof before) == 0);
  for (int memstatus = 0; memstatus <= 1; memstatus++) {
    use_and_shut_down();
    OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &own_methods));
    OK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, memstatus));
    void *block = must_allocate(10);
    own.refuse_rounding = 1;
    CHECK(!sqlite3_malloc(10) && !sqlite3_realloc(block, 500) && own.unrounded == 0 && own.reallocs == 0);
    own.refuse_rounding = 0;
    sqlite3_free(block);
  }
#else
  CHECK(!"only without SQLite");
#endif
}

MAIN(CASE(sizes), CASE(largest_request), CASE(resizing), CASE(statistics), CASE(limits_clamp_each_other),
     CASE(hard_limit), CASE(configuration), CASE(failed_init_is_tried_again), CASE(own_methods_are_serialized),
     CASE(memstatus_off_calls_directly), CASE(memstatus_off_counts_nothing), CASE(bad_methods))
