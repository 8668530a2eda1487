/* A program that knows nothing of sqalloc: compile it with sqalloc_sqlite3.c, or preload the library. */
#include <sqlite3.h>
#include <stdio.h>

static int print_row(void *unused, int columns, char **values, char **names) {
  (void)unused, (void)columns, (void)names;
  return puts(values[0]) < 0;
}

int main(void) {
  sqlite3 *db;
  int result = sqlite3_open(":memory:", &db);
  if (result == SQLITE_OK) result = sqlite3_exec(db, "SELECT 6 * 7", print_row, NULL, NULL);
  printf("%lld bytes in use\n", sqlite3_memory_used());
  sqlite3_close(db);
  return result;
}
