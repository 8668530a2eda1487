/* What real processes do to an allocator. */
#include "check.h"
#include <sys/resource.h>
#include <sys/wait.h>

static int stop;

static void churn(uint64_t seed, int steps, int bits) {
  void *blocks[64] = {0};
  for (int step = 0; step < steps; step++) {
    int slot = (int)(next_random(&seed) % COUNT(blocks)), size = random_size(&seed, bits);
    if (blocks[slot]) CHECK_THAT(*(char *)blocks[slot], ==, slot);
    if (step % 2) sqlite3_free(blocks[slot]), blocks[slot] = NULL;
    CHECK((blocks[slot] = sqlite3_realloc(blocks[slot], size)));
    *(char *)blocks[slot] = (char)slot;
  }
  for (int slot = 0; slot < COUNT(blocks); slot++) sqlite3_free(blocks[slot]);
}

static void *churn_briefly(void *seed) {
  churn((uintptr_t)seed, 300, 18);
  return NULL;
}

/* Also takes the locks that allocating alone does not. */
static void *churn_until_stopped(void *seed) {
  for (uint64_t round = (uintptr_t)seed; !__atomic_load_n(&stop, __ATOMIC_RELAXED); round++) {
    churn(round, 300, 18);
    sqlite3_initialize();
    sqlite3_memory_highwater(round % 2);
    if (round % 16 == 0) sqalloc_trim();
  }
  return NULL;
}

static void forks(void) {
  OK(sqlite3_initialize());
  Threads busy = start_threads(3, churn_until_stopped);
  for (int round = 0; round < 300; round++) {
    void *inherited = must_allocate(100);
    pid_t child = fork();
    if (child == 0) {
      alarm(60);
      sqlite3_free(inherited);
      long long before = used();
      run_threads(4, churn_briefly);
      sqalloc_trim();
      CHECK_THAT(used(), ==, before);
      _exit(0);
    }
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    CHECK_THAT(status, ==, 0);
    sqlite3_free(inherited);
  }
  __atomic_store_n(&stop, 1, __ATOMIC_RELAXED);
  join_threads(busy);
  CHECK_THAT(used(), ==, 0);
}

static pthread_key_t late_key;

/* Sets itself again, so that it also runs after every other destructor. */
static void free_late(void *block) {
  int rounds_left = *(int *)block;
  sqlite3_free(block);
  if (rounds_left == 0) return;
  *(int *)(block = must_allocate(3000)) = rounds_left - 1;
  pthread_setspecific(late_key, block);
}

static void *leave_a_block_to_a_destructor(void *seed) {
  int *block = must_allocate(100);
  *block = 3;
  pthread_setspecific(late_key, block);
  return churn_briefly(seed);
}

static void short_lived_threads(void) {
  sqlite3_free(must_allocate(1));
  OK(pthread_key_create(&late_key, free_late));
  long long resident = 0;
  for (int round = 0; round < 1000; round++) {
    run_threads(4, leave_a_block_to_a_destructor);
    if (round == 50) sqalloc_trim(), resident = process_bytes("VmRSS:");
  }
  CHECK_THAT(used(), ==, 0);
  CHECK_THAT(snapshot().held, <, 11 * MIB);
  sqalloc_trim();
  CHECK_THAT(snapshot().held, <, 64 * KIB);
  CHECK_THAT(process_bytes("VmRSS:"), <, resident + MIB);
}

static void *trim_with_a_cancel_pending(void *unused) {
  OK(pthread_cancel(pthread_self()));
  for (int i = 0; i < 300; i++) sqalloc_trim();
  return unused;
}

/* A trim waits for busy threads, and must not be cancelled while it holds the ledger. */
static void cancellation(void) {
  void *result;
  Threads busy = start_threads(16, churn_until_stopped);
  OK(pthread_join(start_threads(1, trim_with_a_cancel_pending).ids[0], &result));
  CHECK(result != PTHREAD_CANCELED);
  __atomic_store_n(&stop, 1, __ATOMIC_RELAXED);
  join_threads(busy);
}

static int channel[2];

static void *produce_or_consume(void *role) {
  uint64_t seed = (uintptr_t)role;
  void *batch[256];
  for (int round = 0; round < 2000; round++) {
    if ((uintptr_t)role % 2) {
      CHECK(read(channel[0], batch, sizeof batch) == sizeof batch);
      for (int i = 0; i < COUNT(batch); i++) sqlite3_free(batch[i]);
    } else {
      for (int i = 0; i < COUNT(batch); i++) batch[i] = must_allocate(random_size(&seed, 12));
      CHECK(write(channel[1], batch, sizeof batch) == sizeof batch);
      CHECK_THAT(snapshot().held, <, 16 * MIB);
    }
  }
  return NULL;
}

static void producers_and_consumers(void) {
  OK(pipe(channel));
  run_threads(4, produce_or_consume);
  CHECK_THAT(used(), ==, 0);
}

static void *last_block;

static void free_at_exit(void) {
  sqlite3_free(last_block);
  churn_briefly(NULL);
}

static void exit_while_threads_run(void) {
  atexit(free_at_exit);
  last_block = must_allocate(100);
  start_threads(4, churn_until_stopped);
  usleep(20000);
}

static void limit_address_space(rlim_t bytes) {
  struct rlimit limit;
  OK(getrlimit(RLIMIT_AS, &limit));
  limit.rlim_cur = bytes;
  OK(setrlimit(RLIMIT_AS, &limit));
}

/* Returns a chain of as many blocks as can be had. */
static void **exhaust(int size) {
  void **chain = NULL;
  for (void **block; (block = sqlite3_malloc(size)); chain = block) *block = chain;
  return chain;
}

static void free_chain(void **chain) {
  for (void **next; chain; chain = next) next = *chain, sqlite3_free(chain);
}

static void the_os_says_no(void) {
  static const int sizes[] = {100, 4368, 100000, 3 * MIB, 20 * MIB};
  char *small = memset(must_allocate(50), 5, 50), *mapped = memset(must_allocate(9 * MIB), 6, 9 * MIB);
  long long before = used();
  limit_address_space(300 * MIB);
  /* Each size can only succeed with the memory that the one before it left cached. */
  for (int i = 0; i < COUNT(sizes); i++) {
    void **chain = exhaust(sizes[i]);
    long long full = used(), highwater = peak();
    CHECK_THAT(full, >, 170 * MIB);
    CHECK(!sqlite3_realloc(mapped, 200 * MIB) && is_filled(mapped, 6, 9 * MIB));
    CHECK(!sqlite3_realloc(small, 200 * MIB) && is_filled(small, 5, 50));
    CHECK(used() == full && peak() == highwater);
    free_chain(chain);
    CHECK_THAT(used(), ==, before);
  }
  CHECK_THAT(snapshot().refusals, ==, 3 * COUNT(sizes));
  limit_address_space(RLIM_INFINITY);
  CHECK((mapped = sqlite3_realloc(mapped, 400 * MIB)) && is_filled(mapped, 6, 9 * MIB));
  sqlite3_free(mapped);
  sqlite3_free(small);
}

static int mappings(void) {
  int lines = 0;
  FILE *maps = fopen("/proc/self/maps", "r");
  for (int c; (c = getc(maps)) != EOF;) lines += c == '\n';
  fclose(maps);
  return lines;
}

/* With a mapping each, freeing every other one would leave more than Linux allows by default. */
static void many_large_blocks(void) {
  static void *blocks[140000];
  for (int i = 0; i < COUNT(blocks); i++) blocks[i] = must_allocate(140 * KIB);
  for (int i = 0; i < COUNT(blocks); i += 2) sqlite3_free(blocks[i]);
  CHECK_THAT(mappings(), <, 3000);
  for (int i = 1; i < COUNT(blocks); i += 2) sqlite3_free(blocks[i]);
  CHECK_THAT(mappings(), <, 200);
}

static void *shared_blocks[512];

/* Blocks change hands through shared_blocks, while limits, trims and resets come and go. */
static void *stress_thread(void *argument) {
  uint64_t seed = strtoull(arguments[0], NULL, 10) * 1000 + (uintptr_t)argument;
  for (long step = atol(arguments[1]); step > 0; step--) {
    void **slot = &shared_blocks[next_random(&seed) % COUNT(shared_blocks)];
    unsigned char *block = __atomic_exchange_n(slot, NULL, __ATOMIC_ACQ_REL);
    long long old = sqlite3_msize(block), size = random_size(&seed, step % 500 ? 14 : 21);
    int byte = block ? *block : 0;
    if (block) CHECK(is_filled(block, byte, old));
    if (step % 2) sqlite3_free(block), block = NULL, old = 0;
    unsigned char *resized = sqlite3_realloc64(block, size);
    if (resized) {
      CHECK(is_filled(resized, byte, old < size ? old : size));
      block = memset(resized, (int)step, sqlite3_msize(resized));
    }
    sqlite3_free(__atomic_exchange_n(slot, block, __ATOMIC_ACQ_REL));
    switch (next_random(&seed) % 2000) {
      case 0: sqalloc_trim(); break;
      case 1: sqlite3_hard_heap_limit64(next_random(&seed) % MIB); break;
      case 2: sqlite3_hard_heap_limit64(0); break;
      case 3: sqlite3_memory_highwater(1); break;
      case 4: sqalloc_fail_at(next_random(&seed) % 2 * 20); break;
    }
  }
  return NULL;
}

static void stress(void) {
  run_threads(6, stress_thread);
  for (int i = 0; i < COUNT(shared_blocks); i++) sqlite3_free(shared_blocks[i]);
  CHECK(used() == 0 && status_now(SQLITE_STATUS_MALLOC_COUNT) == 0);
}

MAIN(CASE(forks), CASE(short_lived_threads), CASE(producers_and_consumers), CASE(exit_while_threads_run),
     CASE(the_os_says_no), CASE(many_large_blocks), CASE(cancellation), CASE(stress))
