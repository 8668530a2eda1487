/* One heap mistake a case, on a block of the size given. */
#include "check.h"

/* Not static, so that reports can name it. */
__attribute__((noinline)) char *make_the_block(void) {
  char *volatile block = must_allocate(atoll(arguments[0]));
  return block;
}

static void double_free(void) {
  char *block = make_the_block(), *other = make_the_block();
  sqlite3_free(block);
  sqlite3_free(other);
  sqlite3_free(block);
}

static void *free_it(void *block) {
  sqlite3_free(block);
  return NULL;
}

static void double_free_across_threads(void) {
  pthread_t other;
  char *block = make_the_block();
  OK(pthread_create(&other, NULL, free_it, block));
  OK(pthread_join(other, NULL));
  sqlite3_free(block);
}

static void resize_after_free(void) {
  char *block = make_the_block();
  sqlite3_free(block);
  CHECK(sqlite3_realloc64(block, 2 * atoll(arguments[0]) + 100));
}

static void overwritten_prefix(void) {
  char *block = make_the_block();
  block[-atoi(arguments[1])] ^= 0x10;
  sqlite3_free(block);
}

static void overwritten_prefix_of_a_free_block(void) {
  char *blocks[8];
  for (int i = 0; i < COUNT(blocks); i++) blocks[i] = make_the_block();
  sqlite3_free(blocks[7]);
  blocks[7][-8] = 0;
  for (int i = 0; i < 100; i++) make_the_block();
}

static void foreign_free(void) {
  char *block = make_the_block();
  sqlite3_free((char *)memset(block, 'x', 48) + 32);
}

static void overrun(void) {
  char *block = make_the_block();
  block[atoll(arguments[0])] = 0;
  sqlite3_free(block);
}

static void underrun(void) {
  char *block = make_the_block();
  block[-20] = 0;
  sqlite3_free(block);
}

static void write_after_free(void) {
  char *block = make_the_block();
  sqlite3_free(block);
  block[3] = 0;
}

static void write_after_free_then_reuse(void) {
  write_after_free();
  for (int i = 0; i < 40; i++) sqlite3_free(must_allocate(MIB));
  _exit(0);
}

static void leak(void) { make_the_block(); }

static void junk(void) {
  char *block = make_the_block();
  CHECK(is_filled(block, 0xCD, atoll(arguments[0])));
  sqlite3_free(block);
  CHECK(is_filled(block, 0xDD, atoll(arguments[0])));
}

MAIN(CASE(double_free), CASE(double_free_across_threads), CASE(resize_after_free), CASE(overwritten_prefix),
     CASE(foreign_free), CASE(overrun), CASE(underrun), CASE(write_after_free), CASE(write_after_free_then_reuse),
     CASE(overwritten_prefix_of_a_free_block), CASE(leak), CASE(junk))
