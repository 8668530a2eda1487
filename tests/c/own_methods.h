/* A program's own allocator, which notes how it is called. It is not thread-safe. */
#include <sched.h>

static struct {
  int inits, shutdowns, mallocs, frees, reallocs, unrounded;
  int init_error, refuse_rounding;
  int inside, overlaps;
  long long bytes;
} own;

static void own_enter(void) {
  if (__atomic_fetch_add(&own.inside, 1, __ATOMIC_SEQ_CST)) __atomic_fetch_add(&own.overlaps, 1, __ATOMIC_SEQ_CST);
  if (own.mallocs % 64 == 0) sched_yield();
}

static void own_leave(void) { __atomic_fetch_sub(&own.inside, 1, __ATOMIC_SEQ_CST); }

static int own_size(void *block) { return (int)((int64_t *)block)[-1]; }

static int own_round_up(int size) { return own.refuse_rounding ? 0 : (size + 47) / 48 * 48; }

static void *own_resize(void *block, int size) {
  own_enter();
  *(block ? &own.reallocs : &own.mallocs) += 1;
  own.unrounded += size % 48 != 0;
  own.bytes += size - (block ? own_size(block) : 0);
  int64_t *start = realloc(block ? (int64_t *)block - 1 : NULL, (size_t)size + 8);
  CHECK(start);
  *start = size;
  own_leave();
  return start + 1;
}

static void *own_malloc(int size) { return own_resize(NULL, size); }

static void own_free(void *block) {
  own_enter();
  own.frees++;
  own.bytes -= own_size(block);
  free((int64_t *)block - 1);
  own_leave();
}

static int own_init(void *data) {
  CHECK(data == &own);
  if (own.init_error) return own.init_error;
  usleep(2000);
  CHECK_THAT(own.inits++, ==, own.shutdowns);
  return SQLITE_OK;
}

static void own_shutdown(void *data) {
  CHECK(data == &own);
  own.shutdowns++;
}

static const sqlite3_mem_methods own_methods = {
    own_malloc, own_free, own_resize, own_size, own_round_up, own_init, own_shutdown, &own,
};
