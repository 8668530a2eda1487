/* sqalloc with no SQLite in the process. */
#include <sqalloc.h>
#include <stdio.h>
#include <string.h>

int main(void) {
  char *text = sqlite3_malloc(6);
  if (!text) return 1;
  strcpy(text, "hello");
  printf("%s: %llu bytes usable, %lld in use\n", text, sqlite3_msize(text), sqlite3_memory_used());
  sqlite3_free(text);
  return 0;
}
