/* Time and memory, and the line of JSON that the benchmarks read. It follows workloads.h. */
#include <time.h>

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static double proc_mib(const char *path, const char *pattern) {
  char line[200];
  long kib = 0;
  FILE *file = fopen(path, "r");
  require(file != NULL, "cannot read /proc");
  while (fgets(line, sizeof line, file) && sscanf(line, pattern, &kib) != 1) continue;
  fclose(file);
  return (double)kib / 1024;
}

/* `elsewhere` is memory of other processes that counts towards the peak. */
static void print_result(double elapsed, double elsewhere, uint64_t hash, int has_peer) {
  printf("{\"seconds\":%.5f,\"peak\":%.2f,\"idle\":%.2f,\"hash\":\"%llx\",\"peer\":%s}\n", elapsed,
         elsewhere + proc_mib("/proc/self/status", "VmHWM: %ld"), proc_mib("/proc/self/status", "VmRSS: %ld"),
         (unsigned long long)hash, has_peer ? "true" : "false");
}
