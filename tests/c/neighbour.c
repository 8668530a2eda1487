/* A needed library that uses SQLite in its constructor, its destructor and its fork handlers. */
#include "check.h"

static int constructed;

static void use_sqlite(void) { do_some_sql(NULL); }

__attribute__((constructor)) static void construct(void) {
  CHECK_THAT(constructed++, ==, 0);
  OK(pthread_atfork(use_sqlite, use_sqlite, use_sqlite));
}

__attribute__((destructor)) static void destruct(void) { OK(sqlite3_shutdown()); }
