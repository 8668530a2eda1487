/* A program's own mutexes, whose handles may be anything. */
#include <sys/mman.h>

static enum { NUMBERED, MAPPED, MALLOCED, ALL_ONE } handle_kind;
static pthread_mutex_t numbered_mutexes[4096];
static int mutex_count = 32, mutex_ends;
/* Whether the thread is inside the program's allocation that the test watches, and the calls that came from there. */
static _Thread_local int is_allocating;
static int calls_from_an_allocation;

enum { FIRST_NUMBER = 1 << 16, ONE_FOR_ALL = 31 };

static pthread_mutex_t *real_mutex(sqlite3_mutex *handle) {
  uintptr_t number = (uintptr_t)handle - FIRST_NUMBER;
  return number < COUNT(numbered_mutexes) ? &numbered_mutexes[number] : (pthread_mutex_t *)handle;
}

static sqlite3_mutex *numbered(int number) { return (sqlite3_mutex *)(uintptr_t)(FIRST_NUMBER + number); }

static sqlite3_mutex *own_mutex_alloc(int kind) {
  if (kind > SQLITE_MUTEX_RECURSIVE) return numbered(kind);
  if (handle_kind == ALL_ONE && kind == SQLITE_MUTEX_RECURSIVE) return numbered(ONE_FOR_ALL);
  sqlite3_mutex *handle = numbered(__atomic_fetch_add(&mutex_count, 1, __ATOMIC_RELAXED));
  CHECK(mutex_count < COUNT(numbered_mutexes));
  if (handle_kind == MALLOCED) handle = malloc(sizeof(pthread_mutex_t));
  if (handle_kind == MAPPED) {
    /* The page before it can't be read. */
    char *pages = mmap(NULL, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    OK(mprotect(pages, 4096, PROT_NONE));
    handle = (sqlite3_mutex *)(pages + 4096);
  }
  *real_mutex(handle) = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
  return handle;
}

static int own_mutex_init(void) { return SQLITE_OK; }
static int own_mutex_end(void) { return mutex_ends++, SQLITE_OK; }
static void own_mutex_free(sqlite3_mutex *handle) { (void)handle; }
static int own_mutex_check(sqlite3_mutex *handle) { return (void)handle, 1; }
static int own_mutex_try(sqlite3_mutex *handle) { return pthread_mutex_trylock(real_mutex(handle)) ? SQLITE_BUSY : 0; }
static void own_mutex_leave(sqlite3_mutex *handle) { OK(pthread_mutex_unlock(real_mutex(handle))); }

static void own_mutex_enter(sqlite3_mutex *handle) {
  /* Stock takes its malloc mutex there. */
  if (is_allocating && handle != numbered(SQLITE_MUTEX_STATIC_MEM)) calls_from_an_allocation++;
  OK(pthread_mutex_lock(real_mutex(handle)));
}

static const sqlite3_mutex_methods own_mutexes = {
    own_mutex_init, own_mutex_end,   own_mutex_alloc, own_mutex_free,  own_mutex_enter,
    own_mutex_try,  own_mutex_leave, own_mutex_check, own_mutex_check,
};

static int use_own_mutexes(void) {
  numbered_mutexes[ONE_FOR_ALL] = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
  return sqlite3_config(SQLITE_CONFIG_MUTEX, &own_mutexes);
}
