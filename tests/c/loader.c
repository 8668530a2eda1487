/* A program with no SQLite of its own, which loads what its arguments name. */
#define ALONE
#include "check.h"
#include <dlfcn.h>
#include <link.h>
#include <stdatomic.h>
#include <sys/wait.h>

/* `flags` has a letter for each flag that differs from RTLD_NOW | RTLD_LOCAL. */
static void *load_with(const char *path, const char *flags) {
  void *handle = dlopen(path, (strchr(flags, 'l') ? RTLD_LAZY : RTLD_NOW) | (strchr(flags, 'g') ? RTLD_GLOBAL : 0) |
                                  (strchr(flags, 'd') ? RTLD_DEEPBIND : 0));
  if (!handle) fprintf(stderr, "%s\n", dlerror());
  CHECK(handle);
  return handle;
}

static void *load(const char *path) { return load_with(path, getenv("LOAD_FLAGS") ? getenv("LOAD_FLAGS") : ""); }

#define FUNCTION(handle, type, name, parameters) ((type(*) parameters)dlsym(handle, name))

static void *plugins[24];
static int plugin_count;

static void *work_in_each(void *unused) {
  for (int i = 0; i < plugin_count; i++) {
    CHECK_THAT(FUNCTION(plugins[i], long long, "plugin_work", (void))(), >, 200000);
    FUNCTION(plugins[i], void, "plugin_free", (void *))(FUNCTION(plugins[i], void *, "plugin_block", (void))());
  }
  return unused;
}

/* Each copy's figures come back to 0 only if each block went back to where it came from. */
static void together(void) {
  for (; arguments[plugin_count]; plugin_count++) plugins[plugin_count] = load(arguments[plugin_count]);
  work_in_each(NULL);
  run_threads(3, work_in_each);
  for (int i = 0; i < plugin_count; i++) CHECK_THAT(FUNCTION(plugins[i], long long, "plugin_used", (void))(), ==, 0);
}

/* Arguments: a command to run while the process is alive, and then the plug-ins. */
static void work_and_die(void) {
  for (; arguments[plugin_count + 1]; plugin_count++) plugins[plugin_count] = load(arguments[plugin_count + 1]);
  work_in_each(NULL);
  OK(system(arguments[0]));
  raise(SIGKILL);
}

/* Arguments: a plug-in for before the limit is set, and one for after. */
static void limits_between_loads(void) {
  plugins[plugin_count++] = load(arguments[0]);
  work_in_each(NULL);
  FUNCTION(RTLD_DEFAULT, long long, "sqalloc_hard_limit", (long long))(64 * MIB);
  plugins[plugin_count++] = load(arguments[1]);
  work_in_each(NULL);
  raise(SIGKILL);
}

/* What comes next is relative to the caller. Seen from a preloaded library, that would not be the library itself. */
static void looks_up(void) {
  void *(*volatile look_up)(void *, const char *) = dlsym;
  void *plugin = load(arguments[0]);
  CHECK(!look_up(plugin, "no_such_function") && strstr(dlerror(), "no_such_function"));
  CHECK(dlsym(plugin, "plugin_work") && !dlerror());
  CHECK(dlsym(RTLD_NEXT, "sqalloc_version") == dlsym(RTLD_DEFAULT, "sqalloc_version"));
}

static atomic_int is_walking, has_looked_up;

static int wait_for_a_lookup(struct dl_phdr_info *module, size_t size, void *unused) {
  (void)module, (void)size, (void)unused;
  is_walking = 1;
  while (!has_looked_up) usleep(1000);
  return 1;
}

static void *walk_slowly(void *unused) {
  dl_iterate_phdr(wait_for_a_lookup, NULL);
  return unused;
}

/* A walk's callback may wait for a lock that is held round dlsym, as one in Python waits for the interpreter's. */
static void looks_up_during_a_walk(void) {
  alarm(20);
  plugins[plugin_count++] = load(arguments[0]);
  work_in_each(NULL);
  void *libc = load("libc.so.6"), *program = load(NULL);
  Threads walker = start_threads(1, walk_slowly);
  while (!is_walking) usleep(1000);
  CHECK(dlsym(plugins[0], "plugin_work") && dlsym(libc, "getpid") && dlsym(program, "getpid"));
  has_looked_up = 1;
  join_threads(walker);
}

static void *read_for_ever(void *stream) { return fgetc(stream) ? NULL : stream; }

/* The plug-in is opened and no more, so nothing is known of it until the exit. */
static void exits_while_a_thread_reads(void) {
  int ends[2];
  pthread_t reader;
  alarm(20);
  if (arguments[0]) load(arguments[0]);
  OK(pipe(ends));
  FILE *stream = fdopen(ends[0], "r");
  OK(pthread_create(&reader, NULL, read_for_ever, stream));
  while (ftrylockfile(stream) == 0) funlockfile(stream), usleep(1000);
  printf("buffered");
}

/* Arguments: two plug-ins that export their SQLite. */
static void limits_one_that_is_shut_down(void) {
  for (int i = 0; i < 2; i++) plugins[i] = load(arguments[i]);
  int (*shut_down)(void) = FUNCTION(plugins[0], int, "sqlite3_shutdown", (void));
  OK(FUNCTION(plugins[0], int, "sqlite3_initialize", (void))() || shut_down());
  FUNCTION(RTLD_DEFAULT, long long, "sqalloc_hard_limit", (long long))(8 * MIB);
  for (int i = 0; i < 2; i++) CHECK(!FUNCTION(plugins[i], void *, "sqlite3_malloc", (int))(9 * MIB));
  /* As with SQLite's own function, a shutdown forgets it. */
  OK(shut_down());
  CHECK(FUNCTION(plugins[0], void *, "sqlite3_malloc", (int))(9 * MIB));
}

/* Arguments: two plug-ins. Each fills a cache of its own from a file, and the size that they share holds. */
static void share_one_size(void) {
  long long used[2];
  for (int i = 0; i < 2; i++) plugins[i] = load(arguments[i]);
  for (int i = 0; i < 2; i++) FUNCTION(plugins[i], void, "plugin_reread", (const char *))(i ? "b.db" : "a.db");
  for (int i = 0; i < 2; i++) used[i] = FUNCTION(plugins[i], long long, "plugin_used", (void))();
  sqalloc_stats stats;
  OK(FUNCTION(RTLD_DEFAULT, int, "sqalloc_get_stats", (sqalloc_stats *, size_t))(&stats, sizeof stats));
  CHECK_THAT(used[0] + used[1], ==, stats.in_use);
  CHECK(used[1] > 4 * MIB && used[0] < 5 * MIB && stats.page_bytes <= 8 * MIB);

  /* Each copy's own limit takes its own pages, and no other's. */
  FUNCTION(plugins[1], long long, "sqlite3_soft_heap_limit64", (long long))(MIB);
  CHECK_THAT(FUNCTION(plugins[1], long long, "plugin_used", (void))(), <=, MIB);
  FUNCTION(plugins[1], long long, "sqlite3_hard_heap_limit64", (long long))(3 * MIB);
  FUNCTION(plugins[1], void, "plugin_reread", (const char *))("c.db");
  CHECK(!FUNCTION(plugins[1], void *, "sqlite3_malloc", (int))(3050 * KIB));
  CHECK_THAT(FUNCTION(plugins[0], long long, "plugin_used", (void))(), ==, used[0]);
}

/* A module tends to be loaded where the last one was. */
static void in_turn(void) {
  plugin_count = 1;
  for (int round = 0; round < 3; round++) {
    for (int i = 0; arguments[i]; i++) {
      plugins[0] = load(arguments[i]);
      work_in_each(NULL);
      CHECK_THAT(FUNCTION(plugins[0], long long, "plugin_used", (void))(), ==, 0);
      OK(dlclose(plugins[0]));
    }
  }
}

/* Arguments: two plug-ins, then which of them changes its allocator, and with which function. */
static void beside_another_allocator(void) {
  void *both[2] = {load(arguments[0]), load(arguments[1])};
  for (int i = 0; i < 4; i++) {
    if (i == atoi(arguments[2])) FUNCTION(both[i], void, arguments[3], (void))();
    CHECK_THAT(FUNCTION(both[i % 2], long long, "plugin_work", (void))(), >, 200000);
  }
}

/* Opens through the last plug-in, and checks that its copy is the one that grew. */
static void tail_call(void) {
  void *db, *last = NULL;
  for (int i = 0; arguments[i]; i++) last = load(arguments[i]);
  OK(FUNCTION(last, int, "plugin_open", (void **))(&db));
  CHECK_THAT(FUNCTION(last, long long, "plugin_used", (void))(), >, 0);
  if (arguments[1]) CHECK_THAT(FUNCTION(load(arguments[0]), long long, "plugin_used", (void))(), ==, 0);
}

/* A SQLite that is closed goes away, with its limit and its count of what it leaked. Arguments: the plug-in and its SQLite. */
static void reloaded(void) {
  for (int round = 0; round < 40; round++) {
    void *plugin = load(arguments[0]);
    CHECK_THAT(FUNCTION(plugin, long long, "plugin_work", (void))(), >, 200000);
    CHECK_THAT(FUNCTION(plugin, long long, "sqlite3_hard_heap_limit64", (long long))(150000), ==, 0);
    CHECK(FUNCTION(plugin, void *, "sqlite3_malloc", (int))(100000));
    OK(dlclose(plugin));
    CHECK(!dlopen(arguments[1], RTLD_NOW | RTLD_NOLOAD));
  }
}

/* Each copy has its own figures and limits. */
static void apart(void) {
  void *both[2] = {load(arguments[0]), load(arguments[1])}, *blocks[2];
  for (int i = 0; i < 2; i++) {
    FUNCTION(both[i], long long, "sqlite3_hard_heap_limit64", (long long))((3 + 4 * i) * MIB);
    CHECK((blocks[i] = FUNCTION(both[i], void *, "sqlite3_malloc", (int))((1 + 4 * i) * MIB)));
  }
  for (int i = 0; i < 2; i++) {
    CHECK_THAT(FUNCTION(both[i], long long, "plugin_used", (void))() / MIB, ==, 1 + 4 * i);
    CHECK(!FUNCTION(both[i], void *, "sqlite3_malloc", (int))(2 * MIB));
    CHECK_THAT(FUNCTION(both[i], long long, "plugin_work", (void))(), >, 200000);
  }
  for (int i = 0; i < 2; i++) FUNCTION(both[i], void, "plugin_free", (void *))(blocks[i]);
}

static void race_to_initialize(void) {
  plugins[plugin_count++] = load(arguments[0]);
  Threads other = start_threads(1, FUNCTION(plugins[0], void *, "plugin_pass_by", (void *)));
  void *db;
  for (volatile int spin = atoi(arguments[1]); spin > 0; spin--) continue;
  OK(FUNCTION(plugins[0], int, "plugin_open", (void **))(&db));
  join_threads(other);
}

/* As a foreign-function interface does. */
static void by_handle(void) {
  void *sqlite = load(arguments[0]), *db;
  sqlite3_int64 current, highwater;
  OK(FUNCTION(sqlite, int, "sqlite3_open", (const char *, void **))(":memory:", &db));
  OK(FUNCTION(sqlite, int, "sqlite3_status64", (int, sqlite3_int64 *, sqlite3_int64 *, int))(0, &current, &highwater, 0));
  CHECK_THAT(current, >, 0);
  OK(FUNCTION(sqlite, int, "sqlite3_close", (void *))(db));
}

/* Arguments: flags and a module, again and again. The last module does the work. */
static void each_with_its_flags(void) {
  for (int i = 0; arguments[i]; i += 2) plugins[0] = load_with(arguments[i + 1], arguments[i]);
  plugin_count = 1;
  work_in_each(NULL);
  CHECK_THAT(FUNCTION(plugins[0], long long, "plugin_used", (void))(), ==, 0);
}

static atomic_int is_walking, may_go_on;

static int stay_in_the_walk(struct dl_phdr_info *info, size_t size, void *unused) {
  for (is_walking = 1; !may_go_on;) usleep(1000);
  return info && size && !unused;
}

static void *walk_the_modules(void *unused) {
  dl_iterate_phdr(stay_in_the_walk, NULL);
  return unused;
}

/* The loader's lock stays taken in this child, as in that of a thread which was throwing an exception. */
static void starts_where_the_loader_is_locked(void) {
  plugins[plugin_count++] = load(arguments[0]);
  Threads walker = start_threads(1, walk_the_modules);
  while (!is_walking) usleep(1000);
  int status;
  pid_t child = fork();
  if (child == 0) alarm(20), work_in_each(NULL), exit(0);
  may_go_on = 1;
  join_threads(walker);
  CHECK(waitpid(child, &status, 0) == child && status == 0);
  work_in_each(NULL);
}

/* Pointers from the global scope lead to our symbols, and must not need the loader at each call. */
static void by_name(void) {
  load_with(arguments[0], "g");
  void *(*allocate)(int) = FUNCTION(RTLD_DEFAULT, void *, "sqlite3_malloc", (int));
  void (*release)(void *) = FUNCTION(RTLD_DEFAULT, void, "sqlite3_free", (void *));
  release(allocate(100));
  Threads walker = start_threads(1, walk_the_modules);
  while (!is_walking) usleep(1000);
  alarm(20);
  release(allocate(100));
  may_go_on = 1;
  join_threads(walker);
}

/* Arguments: a SQLite, then a plug-in with its own and no `_init`, which is loaded first and then again. */
static void reloaded_unannounced(void) {
  for (int round = 0; round < 3; round++) {
    void *plugin = load(arguments[1]), *db;
    load(arguments[0]);
    OK(FUNCTION(plugin, int, "sqlite3_open", (const char *, void **))(":memory:", &db));
    int (*run)(void *, const char *, void *, void *, char **) = dlsym(plugin, "sqlite3_exec");
    CHECK_THAT(run(db, "SELECT randomblob(9000000)", NULL, NULL, NULL), ==, SQLITE_NOMEM);
    OK(FUNCTION(plugin, int, "sqlite3_close", (void *))(db));
    OK(dlclose(plugin));
  }
}

/* Arguments: flags and a module, again and again. Each that has a `main` runs it. */
static void run_each(void) {
  for (int i = 0; arguments[i]; i += 2) {
    int (*run)(void) = dlsym(load_with(arguments[i + 1], arguments[i]), "main");
    if (run) OK(run());
  }
}

static void *library;
static pthread_barrier_t step;

static void *allocate_and_outlive(void *unused) {
  FUNCTION(library, void, "sqlite3_free", (void *))(FUNCTION(library, void *, "sqlite3_malloc", (int))(5000));
  pthread_barrier_wait(&step);
  pthread_barrier_wait(&step);
  return unused;
}

/* Threads exit after the library that they used was closed. */
static void open_and_close(void) {
  long long resident = 0;
  OK(pthread_barrier_init(&step, NULL, 3));
  for (int round = 0; round < 300; round++) {
    library = load(arguments[0]);
    Threads threads = start_threads(2, allocate_and_outlive);
    pthread_barrier_wait(&step);
    OK(dlclose(library));
    pthread_barrier_wait(&step);
    join_threads(threads);
    if (round == 10) resident = process_bytes("VmRSS:");
  }
  CHECK_THAT(process_bytes("VmRSS:"), <, resident + 512 * KIB);
}

MAIN(CASE(together), CASE(in_turn), CASE(beside_another_allocator), CASE(tail_call), CASE(race_to_initialize),
     CASE(by_handle), CASE(open_and_close), CASE(reloaded), CASE(apart), CASE(each_with_its_flags),
     CASE(starts_where_the_loader_is_locked), CASE(by_name), CASE(reloaded_unannounced), CASE(run_each),
     CASE(work_and_die), CASE(limits_between_loads), CASE(looks_up), CASE(share_one_size),
     CASE(looks_up_during_a_walk), CASE(exits_while_a_thread_reads), CASE(limits_one_that_is_shut_down))
