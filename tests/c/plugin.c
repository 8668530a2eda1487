/* A module that needs SQLite, as a language's binding does. */
#include "check.h"
#include <sys/mman.h>

#ifdef INITIALIZE_EARLY
/* A needed library's constructor runs before a preloaded one's. */
__attribute__((constructor)) static void initialize_early(void) { sqlite3_vfs_find(NULL); }
#endif

#ifdef STARTS_A_THREAD
static pthread_t own_thread;

static void *use_it_soon(void *unused) {
  usleep((useconds_t)atoi(getenv("THREAD_DELAY")));
  return do_some_sql(unused);
}

__attribute__((constructor)) static void start_a_thread(void) { OK(pthread_create(&own_thread, NULL, use_it_soon, NULL)); }

int main(void) { return pthread_join(own_thread, NULL); }
#endif

/* Passes blocks both ways between this module and its SQLite. Returns the bytes in use in between. */
long long plugin_work(void) {
  char *message, **table;
  int rows, columns;
  unsigned char *image = memset(must_allocate(10), 0, 10);
  sqlite3 *db = open_database(":memory:");
  OK(sqlite3_deserialize(db, "main", image, 0, 10, SQLITE_DESERIALIZE_FREEONCLOSE | SQLITE_DESERIALIZE_RESIZEABLE));
  OK(try_sql(db, "CREATE TABLE t(x);" SERIES(300) "INSERT INTO t SELECT zeroblob(900) FROM n"));
  CHECK_THAT(sqlite3_exec(db, "nonsense", NULL, NULL, &message), ==, SQLITE_ERROR);
  CHECK((message = sqlite3_realloc(message, 500)) && strstr(message, "syntax") && sqlite3_msize(message) >= 500);
  sqlite3_free(message);
  OK(sqlite3_get_table(db, "SELECT rowid FROM t", &table, &rows, &columns, NULL));
  sqlite3_free_table(table);
  do_some_sql(NULL);
  long long in_use = sqlite3_memory_used();
  OK(sqlite3_close(db));
  return in_use;
}

/* Reads a file of 6 MiB again and again, and leaves it open. */
void plugin_reread(const char *name) {
  sqlite3 *db = open_database(name);
  OK(try_sql(db, "PRAGMA synchronous=OFF; CREATE TABLE t AS " SERIES(6000) "SELECT zeroblob(990) AS x FROM n"));
  for (int round = 0; round < 40; round++) CHECK_THAT(query_number(db, "SELECT count(*) FROM t WHERE x>''"), ==, 6000);
}

long long plugin_used(void) { return sqlite3_memory_used(); }

void *plugin_block(void) { return sqlite3_mprintf("%s", "a block"); }

/* Optimized to a tail call, which hides this module from the return address. */
void plugin_free(void *block) { sqlite3_free(block); }

/* Another tail call. */
int plugin_open(sqlite3 **db) { return sqlite3_open(":memory:", db); }

/* Initializes SQLite by a call that a library which binds its own symbols keeps to itself. */
void *plugin_pass_by(void *unused) {
  sqlite3_vfs_find(NULL);
  return unused;
}

static sqlite3_mem_methods inner;

/* A wrapper whose pointers are not the inner allocator's. */
static void *outer_malloc(int size) { return (char *)inner.xMalloc(size + 16) + 16; }
static void outer_free(void *block) { inner.xFree((char *)block - 16); }
static void *outer_realloc(void *block, int size) { return (char *)inner.xRealloc((char *)block - 16, size + 16) + 16; }
static int outer_size(void *block) { return inner.xSize((char *)block - 16) - 16; }

void plugin_wrap(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &inner));
  sqlite3_mem_methods outer = inner;
  outer.xMalloc = outer_malloc, outer.xFree = outer_free, outer.xRealloc = outer_realloc, outer.xSize = outer_size;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &outer));
}

/* memsys5 puts nothing before a block, and here its first one follows a page that cannot be read. */
void plugin_use_memsys5(void) {
  char *buffer = mmap(NULL, 8 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  OK(mprotect(buffer, 4096, PROT_NONE));
  OK(sqlite3_config(SQLITE_CONFIG_HEAP, buffer + 4096, 4 * MIB + 4 * MIB / 64, 64));
}

#ifdef NEEDS_NEWER
/* Only the copy that this module is linked to has it. */
int sqlite3_newer(void);
int (*const plugin_newer)(void) = sqlite3_newer;
#endif
