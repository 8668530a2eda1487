/* A library that stands in front of one SQLite function, as a profiler does, and adds one of its own. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>

int sqlite3_newer(void) { return 1; }

#ifdef COUNTS_CALLS
long long sqlite3_memory_used(void) {
  puts("stood in");
  return ((long long (*)(void))dlsym(RTLD_NEXT, "sqlite3_memory_used"))();
}
#endif
