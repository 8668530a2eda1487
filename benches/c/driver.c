/*
 * driver WORKLOAD THREADS SCALE: runs a workload and prints one line of JSON.
 *
 * A preloaded peer, MEMSTATUS=0, MEMSYS5=<bytes> or TRACE=<file> changes the allocator.
 */
#include "workloads.h"
#include "measure.h"
#include "trace.h"
#include <pthread.h>
#include <string.h>

extern const sqlite3_mem_methods peer_methods __attribute__((weak));

static const struct {
  const char *name;
  void (*run)(Job *);
} workloads[] = {
    {"prepare", prepare}, {"aggregate", aggregate}, {"json", json}, {"search", search},
    {"connect", connect}, {"cache", cache},         {"wal", wal},   {"burst", burst},
    {"lookups", lookups}, {"scans", scans},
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
  print_result(elapsed, 0, hash, &peer_methods != NULL);
  return 0;
}
