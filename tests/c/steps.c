/*
 * Runs a program of tests/generated, and prints a line of JSON for each step.
 *
 *   steps measure FILE        on stock: notes each slot's peak, and runs threads one after another
 *   steps run FILE SIZE...    the cache size, the soft, hard and connection limits, and each budget's limit
 *
 * A step is a line, `MODE: ACTION | ACTION ...`, and an action is `SLOT VERB [TEXT]`. A slot holds one connection.
 */
#include "check.h"
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/wait.h>

enum { SLOTS = 24, MOST_ACTIONS = 96, BUDGETS = 2, CHILDREN = 4 };
enum { CACHE_SIZE, SOFT_LIMIT, HARD_LIMIT, CONNECTION_LIMIT, FIRST_BUDGET, SIZES = FIRST_BUDGET + BUDGETS };

typedef struct {
  int slot;
  const char *verb, *text;
} Action;

typedef struct {
  sqlite3 *db;
  sqalloc_budget *budget;
  int is_in_memory;
  long long in_use;
} Slot;

/* In memory that forked children share. */
typedef struct {
  struct {
    _Atomic long long read, written;
    long long peak, page_peak, gauged;
    int codes[SLOTS];
    uint64_t hashes[SLOTS];
  } step;
  long long slot_peaks[SLOTS];
} Tally;

static Tally *tally;
static Slot slots[SLOTS];
static Action actions[MOST_ACTIONS];
static int action_count, is_measuring;
static long long sizes[SIZES];
static sqalloc_budget *budgets[BUDGETS];
static _Thread_local int current_slot, reads_are_uncounted;

static void raise_to(long long *peak, long long value) {
  if (value > *peak) *peak = value;
}

/* Reads and writes are counted at the system calls, so that temporary files and journals are among them. */

static ssize_t note_read(ssize_t bytes) {
  if (bytes > 0 && !reads_are_uncounted) tally->step.read += bytes;
  return bytes;
}

static ssize_t note_write(ssize_t bytes) {
  if (bytes > 0) tally->step.written += bytes;
  return bytes;
}

static ssize_t counted_read(int file, void *to, size_t size) { return note_read(read(file, to, size)); }
static ssize_t counted_pread(int file, void *to, size_t size, off_t at) { return note_read(pread(file, to, size, at)); }
static ssize_t counted_write(int file, void *from, size_t size) { return note_write(write(file, from, size)); }
static ssize_t counted_pwrite(int file, void *from, size_t size, off_t at) { return note_write(pwrite(file, from, size, at)); }

static void count_reads_and_writes(void) {
  static const struct {
    const char *name;
    sqlite3_syscall_ptr call;
  } calls[] = {{"read", (sqlite3_syscall_ptr)counted_read},     {"write", (sqlite3_syscall_ptr)counted_write},
               {"pread", (sqlite3_syscall_ptr)counted_pread},   {"pwrite", (sqlite3_syscall_ptr)counted_pwrite},
               {"pread64", (sqlite3_syscall_ptr)counted_pread}, {"pwrite64", (sqlite3_syscall_ptr)counted_pwrite}};
  sqlite3_vfs *vfs = sqlite3_vfs_find(NULL);
  for (int i = 0; i < COUNT(calls); i++) OK(vfs->xSetSystemCall(vfs, calls[i].name, calls[i].call));
}

/* Stock's allocator, with a word before each block that names the slot which pays for it. */

static sqlite3_mem_methods stock;

static int metered_size(void *block) { return stock.xSize((int64_t *)block - 1) - 8; }

static void *charge(int64_t *header) {
  CHECK(header);
  *header = current_slot;
  raise_to(&tally->slot_peaks[current_slot], slots[current_slot].in_use += metered_size(header + 1));
  return header + 1;
}

static void *refund(void *block) {
  int64_t *header = (int64_t *)block - 1;
  slots[*header].in_use -= metered_size(block);
  return header;
}

static void *metered_malloc(int size) { return charge(stock.xMalloc(size + 8)); }
static void *metered_realloc(void *block, int size) { return charge(stock.xRealloc(refund(block), size + 8)); }
static void metered_free(void *block) { stock.xFree(refund(block)); }

static void meter_the_slots(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &stock));
  sqlite3_mem_methods metered = stock;
  metered.xMalloc = metered_malloc;
  metered.xRealloc = metered_realloc;
  metered.xFree = metered_free;
  metered.xSize = metered_size;
  OK(sqlite3_config(SQLITE_CONFIG_MALLOC, &metered));
}

static long long pages_now(void) { return status_now(SQLITE_STATUS_PAGECACHE_OVERFLOW); }
static long long pages_peak(int reset) { return status_peak(SQLITE_STATUS_PAGECACHE_OVERFLOW, reset); }

static void restart_peaks(void) {
  sqlite3_memory_highwater(1);
  pages_peak(1);
}

static void note_peaks(void) {
  raise_to(&tally->step.peak, peak());
  raise_to(&tally->step.page_peak, pages_peak(0));
}

/* The verbs. */

static int has_sqalloc(void) { return sqalloc_get_stats != NULL; }

/* Runs the statements, with `key` for the parameter of any that has one, and hashes their rows. */
static int query(Slot *slot, const char *sql, int key) {
  uint64_t *hash = &tally->step.hashes[slot - slots];
  int code = SQLITE_OK;
  while (*sql && code == SQLITE_OK) {
    sqlite3_stmt *statement;
    if ((code = sqlite3_prepare_v2(slot->db, sql, -1, &statement, &sql)) != SQLITE_OK) break;
    if (sqlite3_bind_parameter_count(statement)) OK(sqlite3_bind_int(statement, 1, key));
    while (sqlite3_step(statement) == SQLITE_ROW) *hash = *hash * 31 + (uint64_t)sqlite3_column_int64(statement, 0);
    code = sqlite3_finalize(statement);
  }
  return code;
}

/* `text` is a count and then SQL, whose parameter is a new random number each time. */
static int repeat(Slot *slot, const char *text) {
  char *sql;
  long times = strtol(text, &sql, 10);
  uint64_t random = (uint64_t)times;
  int code = SQLITE_OK;
  while (times-- > 0 && code == SQLITE_OK) code = query(slot, sql, (int)next_random(&random));
  return code;
}

static int back_up(Slot *slot, const char *name) {
  sqlite3 *copy;
  int code = sqlite3_open(name, &copy);
  if (code == SQLITE_OK) code = try_sql(copy, "PRAGMA synchronous=OFF");
  if (code == SQLITE_OK) {
    sqlite3_backup *backup = sqlite3_backup_init(copy, "main", slot->db, "main");
    while (backup && sqlite3_backup_step(backup, 500) == SQLITE_OK) continue;
    code = backup ? sqlite3_backup_finish(backup) : sqlite3_errcode(copy);
  }
  OK(sqlite3_close(copy));
  return code;
}

static long long cache_used(sqlite3 *db) {
  int bytes, unused;
  OK(sqlite3_db_status(db, SQLITE_DBSTATUS_CACHE_USED, &bytes, &unused, 0));
  return bytes;
}

/* The limits that refuse only ever rise, since changed pages that were lent under a higher one can't be called back. */
static void resize(int percent) {
  static long long highest = 100;
  if (!has_sqalloc()) return;
  raise_to(&highest, percent);
  if (sizes[HARD_LIMIT]) sqalloc_hard_limit(sizes[HARD_LIMIT] * highest / 100);
  if (sizes[CONNECTION_LIMIT]) sqalloc_connection_limit(sizes[CONNECTION_LIMIT] * highest / 100);
  if (sizes[SOFT_LIMIT]) sqalloc_soft_limit(sizes[SOFT_LIMIT] * percent / 100);
  if (sizes[CACHE_SIZE]) sqalloc_cache_size(sizes[CACHE_SIZE] * percent / 100);
}

static void join_budget(Slot *slot, int number) {
  CHECK(number >= 0 && number < BUDGETS);
  if (!has_sqalloc()) return;
  if (!budgets[number]) CHECK(budgets[number] = sqalloc_budget_new("tenant", (uint64_t)sizes[FIRST_BUDGET + number]));
  slot->budget = budgets[number];
}

static int perform(Slot *slot, const char *verb, const char *text) {
#define IS(name) (strcmp(verb, name) == 0)
  if (IS("open")) {
    slot->is_in_memory = strcmp(text, ":memory:") == 0;
    return sqlite3_open_v2(text, &slot->db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI, NULL);
  }
  if (IS("sql")) return query(slot, text, 0);
  if (IS("repeat")) return repeat(slot, text);
  if (IS("begin")) return sqlite3_get_autocommit(slot->db) ? try_sql(slot->db, "BEGIN") : SQLITE_OK;
  if (IS("commit") || IS("rollback")) return sqlite3_get_autocommit(slot->db) ? SQLITE_OK : try_sql(slot->db, verb);
  if (IS("backup")) return back_up(slot, text);

  if (IS("close")) {
    OK(sqlite3_close(slot->db));
    slot->db = NULL;
  } else if (IS("remove")) {
    OK(unlink(text));
  } else if (IS("gauge")) {
    tally->step.gauged = cache_used(slot->db);
  } else if (IS("resize")) {
    resize(atoi(text));
  } else {
    CHECK(IS("budget"));
    join_budget(slot, atoi(text));
  }
  return SQLITE_OK;
#undef IS
}

static void take_slot(int number) {
  current_slot = number;
  if (budgets[0] || budgets[1]) sqalloc_budget_enter(slots[number].budget);
}

static void act(const Action *action) {
  int *code = &tally->step.codes[action->slot];
  /* A locked file is the one failure that a program goes on from. */
  if (*code != SQLITE_OK && *code != SQLITE_BUSY) return;
  take_slot(action->slot);
  int result = perform(&slots[action->slot], action->verb, action->text);
  if (result != SQLITE_OK) *code = result;
}

/* The modes. */

static void act_from(int first) {
  for (int i = first; i < action_count; i++) act(&actions[i]);
}

static void *act_for_slot(void *slot) {
  for (int i = 0; i < action_count; i++) {
    if (actions[i].slot == (intptr_t)slot) act(&actions[i]);
  }
  return NULL;
}

/* No schedule needs more than if every thread were at its own peak at once. */
static void measure_threads(void) {
  tally->step.peak = used();
  tally->step.page_peak = pages_now();
  for (intptr_t slot = 0; slot < SLOTS; slot++) {
    long long before = used(), pages_before = pages_now();
    restart_peaks();
    act_for_slot((void *)slot);
    tally->step.peak += peak() - before;
    tally->step.page_peak += pages_peak(0) - pages_before;
  }
}

static void act_in_children(int first) {
  for (int i = 0, status; i < CHILDREN; i++) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
      alarm(120);
      act_from(first);
      note_peaks();
      _exit(0);
    }
    CHECK(waitpid(child, &status, 0) == child);
    CHECK_THAT(status, ==, 0);
  }
}

static pthread_barrier_t reader_is_warm;
static atomic_int reader_goes_on;

/* Its reads depend on the schedule. After its first pass it needs none of SQLite's global mutexes under sqalloc's cache. */
static void *read_on(void *unused) {
  sqlite3_stmt *statement;
  reads_are_uncounted = 1;
  take_slot(actions[0].slot);
  int code = sqlite3_prepare_v2(slots[current_slot].db, actions[0].text, -1, &statement, NULL);
  for (int pass = 1; pass <= 4 || reader_goes_on; pass++) {
    while (code == SQLITE_OK && sqlite3_step(statement) == SQLITE_ROW) continue;
    if (code == SQLITE_OK) code = sqlite3_reset(statement);
    if (pass == 4) pthread_barrier_wait(&reader_is_warm);
  }
  sqlite3_finalize(statement);
  tally->step.codes[current_slot] = code;
  return unused;
}

/* A thread repeats the first action's query, and children do the other actions. */
static void fork_beside_reader(void) {
  /* SQLite's allocator and cache take mutexes that would stay held in a child, so with those the reader ends first. */
  int overlaps = has_sqalloc() && snapshot().page_caches > 0;
  /* Outside a transaction, each pass would lock the file, under a mutex that a child needs to open it. */
  CHECK(!sqlite3_get_autocommit(slots[actions[0].slot].db));
  reader_goes_on = overlaps;
  Threads reader = start_threads(1, read_on);
  pthread_barrier_wait(&reader_is_warm);
  if (!overlaps) join_threads(reader);
  act_in_children(1);
  reader_goes_on = 0;
  if (overlaps) join_threads(reader);
}

static void run_mode(const char *mode) {
  if (strcmp(mode, "do") == 0) {
    act_from(0);
  } else if (strcmp(mode, "threads") == 0) {
    if (is_measuring) measure_threads();
    else run_threads(SLOTS, act_for_slot);
  } else if (strcmp(mode, "fork") == 0) {
    act_in_children(0);
  } else {
    CHECK(strcmp(mode, "fork beside") == 0);
    act(&(Action){actions[0].slot, "begin", ""});
    fork_beside_reader();
  }
}

/* Ends `*rest` at the separator and returns it. `*rest` moves on to what follows. */
static char *cut(char **rest, const char *separator) {
  char *start = *rest, *end = strstr(start, separator);
  *rest = end ? end + strlen(separator) : start + strlen(start);
  if (end) *end = 0;
  return start;
}

static void parse_actions(char *rest) {
  for (action_count = 0; *rest; action_count++) {
    CHECK(action_count < MOST_ACTIONS);
    char *words = cut(&rest, " | ");
    Action *action = &actions[action_count];
    action->slot = atoi(cut(&words, " "));
    CHECK(action->slot >= 0 && action->slot < SLOTS);
    action->verb = cut(&words, " ");
    action->text = words;
  }
}

/* Returns the step's result code. */
static int print_step(void) {
  int code = SQLITE_OK, may_have_changes = 0;
  uint64_t hash = 0;
  long long in_memory = 0;
  sqalloc_stats ours = has_sqalloc() ? snapshot() : (sqalloc_stats){0};
  for (int i = 0; i < SLOTS; i++) {
    sqlite3 *db = slots[i].db;
    if (code == SQLITE_OK || tally->step.codes[i] == SQLITE_NOMEM) code = tally->step.codes[i];
    hash = hash * 31 + tally->step.hashes[i];
    /* A temporary database keeps changed pages after a commit. */
    if (db) may_have_changes |= !sqlite3_get_autocommit(db) || sqlite3_db_filename(db, "temp");
    if (db && slots[i].is_in_memory) in_memory += cache_used(db);
  }
  printf("{\"code\":%d,\"hash\":%llu,\"read\":%lld,\"written\":%lld,\"gauged\":%lld,\"may_have_changes\":%d,", code,
         (unsigned long long)hash, tally->step.read, tally->step.written, tally->step.gauged, may_have_changes);
  printf("\"in_use\":%lld,\"pages\":%lld,\"in_memory\":%lld,\"peak\":%lld,\"page_peak\":%lld,\"slot_peaks\":[", used(),
         has_sqalloc() ? (long long)ours.page_bytes : pages_now(), in_memory, tally->step.peak, tally->step.page_peak);
  for (int i = 0; i < SLOTS; i++) printf("%s%lld", i ? "," : "", tally->slot_peaks[i]);
  puts("]}");
  fflush(stdout);
  return code;
}

static void run_file(void) {
  char *line = NULL;
  size_t room = 0;
  FILE *file = fopen(arguments[0], "r");
  CHECK(file);
  count_reads_and_writes();
  OK(pthread_barrier_init(&reader_is_warm, NULL, 2));
  while (getline(&line, &room, file) > 0) {
    char *rest = line;
    rest = cut(&rest, "\n");
    const char *mode = cut(&rest, ": ");
    parse_actions(rest);
    memset(&tally->step, 0, sizeof tally->step);
    restart_peaks();
    run_mode(mode);
    note_peaks();
    int code = print_step();
    if (code != SQLITE_OK && code != SQLITE_BUSY) break;
  }
}

static void share_tally(void) {
  tally = mmap(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  CHECK(tally != MAP_FAILED);
}

/* Its second argument says whether the program will keep SQLite's cache. */
static void measure(void) {
  CHECK(!has_sqalloc());
  is_measuring = 1;
  share_tally();
  meter_the_slots();
  /* That cache takes its first pages in one block, which it does not count as pages. Ours has to do without the room. */
  if (!atoi(arguments[1])) OK(sqlite3_config(SQLITE_CONFIG_PAGECACHE, NULL, 0, 0));
  run_file();
}

static void run(void) {
  for (int i = 0; i < SIZES; i++) {
    CHECK(arguments[1 + i]);
    sizes[i] = atoll(arguments[1 + i]);
  }
  share_tally();
  run_file();
}

MAIN(CASE(measure), CASE(run))
