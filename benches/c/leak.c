/* leak COUNT SCALE: prepares that many statements and finalizes none. It prints one line of JSON. */
#include "workloads.h"
#include "measure.h"

/* There is one thread. */
static void all_threads_meet(void) {}

int main(int argc, char **argv) {
  require(argc == 3 && atoi(argv[1]) > 0 && atof(argv[2]) > 0, "usage: leak COUNT SCALE");
  Job job = {.scale = atof(argv[2])};
  int count = times(&job, atoi(argv[1]));
  require(sqlite3_open(":memory:", &job.db) == SQLITE_OK, "cannot open a database");
  sql(&job, "CREATE TABLE counters(name, value)");

  double start = seconds(), last = start, worst = 0;
  for (int i = 0; i < count; i++) {
    char text[100];
    sqlite3_stmt *statement;
    snprintf(text, sizeof text, "insert into counters values ('user %d', %d)", i, i);
    require(sqlite3_prepare_v2(job.db, text, -1, &statement, NULL) == SQLITE_OK, "cannot prepare");
    double now = seconds();
    if (now - last > worst) worst = now - last;
    last = now;
  }
  char more[100];
  snprintf(more, sizeof more, ",\"mean\":%.9f,\"worst\":%.9f", (last - start) / count, worst);
  print_result(last - start, resident(), job.hash, 0, more);
  return 0;
}
