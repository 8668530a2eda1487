/*
 * driver WORKLOAD THREADS SCALE: runs a workload and prints one line of JSON.
 *
 * A preloaded peer, MEMSTATUS=0, MEMSYS5=<bytes> or TRACE=<file> changes the allocator.
 */
#include "workloads.h"
#include "trace.h"
#include <pthread.h>
#include <string.h>
#include <time.h>

extern const sqlite3_mem_methods peer_methods __attribute__((weak));

static const struct {
  const char *name;
  void (*run)(Job *);
} workloads[] = {
    {"prepare", prepare}, {"aggregate", aggregate}, {"json", json}, {"search", search},
    {"connect", connect}, {"cache", cache},         {"wal", wal},   {"burst", burst},
};

static void (*workload)(Job *);
static pthread_barrier_t workers, everyone;

static void all_threads_meet(void) { pthread_barrier_wait(&workers); }

static void *work(void *shared) {
  /* A copy, so that the threads' hashes share no cache line. */
  Job job = *(Job *)shared;
  reconnect(&job, ":memory:");
  workload(&job);
  if (workload != burst) sqlite3_close(job.db);
  *(Job *)shared = job;
  pthread_barrier_wait(&everyone);
  /* Idle, not gone, as in a daemon. */
  for (;;) pause();
  return NULL;
}

static void choose_allocator(void) {
  char *memsys5 = getenv("MEMSYS5"), *trace = getenv("TRACE");
  sqlite3_mem_methods recorder = trace_methods(trace);
  int failed = 0;
  if (&peer_methods) failed |= sqlite3_config(SQLITE_CONFIG_MALLOC, &peer_methods);
  if (trace) failed |= sqlite3_config(SQLITE_CONFIG_MALLOC, &recorder);
  if (memsys5) failed |= sqlite3_config(SQLITE_CONFIG_HEAP, malloc((size_t)atoi(memsys5)), atoi(memsys5), 32);
  if (getenv("MEMSTATUS")) failed |= sqlite3_config(SQLITE_CONFIG_MEMSTATUS, atoi(getenv("MEMSTATUS")));
  require(!failed, "cannot configure SQLite");
}

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static double resident_mib(const char *pattern) {
  char line[200];
  long kib = 0;
  FILE *status = fopen("/proc/self/status", "r");
  require(status != NULL, "cannot read /proc");
  while (fgets(line, sizeof line, status) && sscanf(line, pattern, &kib) != 1) continue;
  fclose(status);
  return (double)kib / 1024;
}

int main(int argc, char **argv) {
  require(argc == 4 && atoi(argv[2]) > 0, "usage: driver WORKLOAD THREADS SCALE");
  for (size_t i = 0; i < sizeof workloads / sizeof *workloads; i++) {
    if (strcmp(workloads[i].name, argv[1]) == 0) workload = workloads[i].run;
  }
  require(workload != NULL, "no such workload");
  int threads = atoi(argv[2]);
  Job *jobs = calloc((size_t)threads, sizeof *jobs);
  pthread_barrier_init(&workers, NULL, (unsigned)threads);
  pthread_barrier_init(&everyone, NULL, (unsigned)threads + 1);
  choose_allocator();

  double start = seconds();
  for (int i = 0; i < threads; i++) {
    pthread_t thread;
    jobs[i] = (Job){.scale = atof(argv[3]), .index = i};
    require(pthread_create(&thread, NULL, work, &jobs[i]) == 0, "cannot start a thread");
  }
  pthread_barrier_wait(&everyone);
  double elapsed = seconds() - start;

  uint64_t hash = 0;
  for (int i = 0; i < threads; i++) hash += jobs[i].hash;
  /* Time for allocators that give memory back after a delay. */
  if (workload == burst && jobs[0].scale >= 1) sleep(2);
  printf("{\"seconds\":%.5f,\"peak\":%.2f,\"idle\":%.2f,\"hash\":\"%llx\",\"peer\":%s}\n", elapsed, resident_mib("VmHWM: %ld"),
         resident_mib("VmRSS: %ld"), (unsigned long long)hash, &peer_methods ? "true" : "false");
  return 0;
}
