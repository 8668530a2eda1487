/* Uses the header's types, constants and functions, in C or C++, whatever came before or after it. */
#ifdef SQLITE3_H_FIRST
#include <sqlite3.h>
#endif
#include <sqalloc.h>
#ifdef SQLITE3_H_LAST
#include <sqlite3.h>
#endif
#include <sqalloc.h>

int main(void) {
  struct sqlite3_mem_methods by_tag;
  sqlite3_mem_methods *methods = &by_tag;
  sqlite3_uint64 size = 100;
  sqlite3_int64 current, highwater;
  sqalloc_stats stats;
  void *block;
  if (sqlite3_config(SQLITE_CONFIG_GETMALLOC, methods) != SQLITE_OK) return 1;
  block = sqlite3_malloc64(size);
  sqlite3_status64(SQLITE_STATUS_MEMORY_USED, &current, &highwater, 0);
  sqalloc_get_stats(&stats, sizeof stats);
  if (methods->xSize(block) != current || stats.blocks != 1 || !*sqalloc_version()) return 2;
  sqlite3_free(block);
  return sqalloc_install(SQALLOC_ACCOUNTING_LEDGER) == SQLITE_ERROR ? 0 : 3;
}
