/*
 * one_pass WORKLOAD FILE SCALE: a job on FILE, a log of 200 MiB that `one_pass create FILE SCALE` made. It prints one
 * line of JSON.
 *
 * Only `newest` uses pages again soon enough for a cache of 128 MiB to keep them. The others should cost no more than
 * on stock.
 */
#include "workloads.h"
#include "measure.h"
#include <string.h>

/* An entry takes an eighth of a page. */
enum { ENTRIES_A_MIB = 2048, FILE_MIB = 200 };

static const char *file;

/* Every job has one thread. */
static void all_threads_meet(void) {}

static int entries_in(const Job *job, int mib) { return times(job, mib * ENTRIES_A_MIB); }

/* With SQLite's default flags, and without waiting for the disk. */
static void open_log(Job *job, const char *name) {
  require(sqlite3_open(name, &job->db) == SQLITE_OK, "cannot open a database");
  sql(job, "PRAGMA synchronous = OFF");
}

static void close_log(Job *job) { require(sqlite3_close(job->db) == SQLITE_OK, "cannot close"); }

static void hash_last_entry(Job *job, const char *name) {
  open_log(job, name);
  sql(job, "SELECT id, severity FROM entry ORDER BY id DESC LIMIT 1");
  close_log(job);
}

static void write_log(Job *job, const char *name) {
  open_log(job, name);
  sql(job, "CREATE TABLE entry(id INTEGER PRIMARY KEY, severity INT, message);" UP_TO
           "INSERT INTO entry SELECT k, k %% 5, zeroblob(480) FROM seq", entries_in(job, FILE_MIB));
  close_log(job);
}

/* One connection reads `mib` of entries after the first `skipped`, `passes` times. */
static void read_log(Job *job, int skipped, int mib, int passes) {
  open_log(job, file);
  for (int i = 0; i < passes; i++) {
    sql(job, "SELECT sum(severity) FROM entry WHERE id > %d AND id <= %d", skipped, skipped + entries_in(job, mib));
  }
  close_log(job);
}

static void scan(Job *job) { read_log(job, 0, FILE_MIB, 1); }

static void three_scans(Job *job) { read_log(job, 0, FILE_MIB, 3); }

static void requests(Job *job) {
  for (int i = 0; i < 100; i++) read_log(job, entries_in(job, i * 37 % (FILE_MIB - 10)), 10, 1);
}

static void append(Job *job) {
  write_log(job, "new.db");
  hash_last_entry(job, "new.db");
}

static void backup(Job *job) {
  Job copy = *job;
  open_log(job, file);
  open_log(&copy, "new.db");
  sqlite3_backup *transfer = sqlite3_backup_init(copy.db, "main", job->db, "main");
  require(transfer && sqlite3_backup_step(transfer, -1) == SQLITE_DONE, "cannot back up");
  require(sqlite3_backup_finish(transfer) == SQLITE_OK, "cannot finish the backup");
  close_log(&copy);
  close_log(job);
  hash_last_entry(job, "new.db");
}

static void vacuum_into(Job *job) {
  open_log(job, file);
  sql(job, "VACUUM INTO 'new.db'");
  close_log(job);
  hash_last_entry(job, "new.db");
}

static void newest(Job *job) { read_log(job, entries_in(job, FILE_MIB - 40), 40, 40); }

static void create(Job *job) { write_log(job, file); }

int main(int argc, char **argv) {
  static const struct {
    const char *name;
    void (*run)(Job *);
  } workloads[] = {{"create", create}, {"scan", scan},     {"three_scans", three_scans}, {"requests", requests},
                   {"append", append}, {"backup", backup}, {"vacuum_into", vacuum_into}, {"newest", newest}};
  require(argc == 4 && atof(argv[3]) > 0, "usage: one_pass WORKLOAD FILE SCALE");
  void (*workload)(Job *) = NULL;
  for (size_t i = 0; i < sizeof workloads / sizeof *workloads; i++) {
    if (strcmp(workloads[i].name, argv[1]) == 0) workload = workloads[i].run;
  }
  require(workload != NULL, "no such workload");
  file = argv[2];

  Job job = {.scale = atof(argv[3])};
  double start = seconds();
  workload(&job);
  double elapsed = seconds() - start;
  print_result(elapsed, resident(), job.hash, 0, "");
  return 0;
}
