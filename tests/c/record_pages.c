/* Runs SQL on stock SQLite, and prints what it asks of its page caches, for tests/simulator. Each line has a verb, a
 * cache's number and a page's. The caches are large, so that no fetch is repeated after a spill. */
#include "check.h"

static sqlite3_pcache_methods2 stock;
static int is_recording;
/* A closed cache's number goes to the next, as its memory would. */
static sqlite3_pcache *caches[32];

static int number_of(sqlite3_pcache *cache) {
  for (int i = 0; i < COUNT(caches); i++) {
    if (caches[i] == cache) return i;
  }
  CHECK(cache);
  int vacant = number_of(NULL);
  caches[vacant] = cache;
  return vacant;
}

static sqlite3_pcache_page *fetch(sqlite3_pcache *cache, unsigned key, int create) {
  /* SQLite passes 1 while the cache has changed pages. */
  if (is_recording && create) printf("%s %d %u\n", create == 1 ? "change" : "read", number_of(cache), key);
  return stock.xFetch(cache, key, create);
}

static void truncate_cache(sqlite3_pcache *cache, unsigned first) {
  if (is_recording && first <= 2) printf("empty %d 0\n", number_of(cache));
  stock.xTruncate(cache, first);
}

static void destroy(sqlite3_pcache *cache) {
  truncate_cache(cache, 1);
  caches[number_of(cache)] = NULL;
  stock.xDestroy(cache);
}

static void set_size(sqlite3_pcache *cache, int pages) {
  (void)pages;
  stock.xCachesize(cache, 100000);
}

#define ORDERS(first) "SELECT " #first "+i, i*7919%401, printf('%08x', (" #first "+i)*2654435761%4294967296), i%97, zeroblob(60) FROM n"

/* About 900 pages of orders with two indexes, and a small table of customers. */
static sqlite3 *open_shop(void) {
  OK(sqlite3_config(SQLITE_CONFIG_GETPCACHE2, &stock));
  sqlite3_pcache_methods2 recording = stock;
  recording.xFetch = fetch, recording.xTruncate = truncate_cache, recording.xDestroy = destroy, recording.xCachesize = set_size;
  OK(sqlite3_config(SQLITE_CONFIG_PCACHE2, &recording));
  sqlite3 *db = open_database("shop.db");
  OK(try_sql(db, "PRAGMA page_size=1024; PRAGMA synchronous=OFF; PRAGMA journal_mode=WAL;"
                 "CREATE TABLE orders(id INTEGER PRIMARY KEY, customer, token, total, note);"
                 SERIES(8000) "INSERT INTO orders " ORDERS(0) ";"
                 "CREATE INDEX by_customer ON orders(customer); CREATE INDEX by_token ON orders(token);"
                 "CREATE TABLE customers(id INTEGER PRIMARY KEY, address);"
                 SERIES(401) "INSERT INTO customers SELECT i-1, zeroblob(300) FROM n"));
  is_recording = 1;
  return db;
}

static void list_orders(sqlite3 *db, uint64_t *seed) {
  run_sql(db, "SELECT sum(total) FROM orders WHERE customer=%u", next_random(seed) % 401);
}

static void lookups_by_index(void) {
  sqlite3 *db = open_shop();
  uint64_t seed = 1;
  for (int i = 0; i < 500; i++) list_orders(db, &seed);
}

static void import(void) { OK(try_sql(open_shop(), SERIES(2500) "INSERT INTO orders " ORDERS(8000))); }

/* The newest orders are read all the time, and all of them now and then. */
static void reports(void) {
  sqlite3 *db = open_shop();
  for (int i = 0; i < 200; i++) run_sql(db, "SELECT sum(total) FROM orders WHERE id>%d", i % 20 ? 7300 : 0);
}

static void distinct(void) { OK(try_sql(open_shop(), "SELECT count(DISTINCT hex(token) || total) FROM orders")); }

static void join(void) {
  OK(try_sql(open_shop(), "SELECT sum(total + length(address)) FROM orders CROSS JOIN customers ON customers.id=customer"));
}

static void pool_with_commits(void) {
  sqlite3 *pool[] = {open_shop(), open_database("shop.db"), open_database("shop.db")};
  uint64_t seed = 1;
  for (int i = 0; i < 600; i++) {
    list_orders(pool[i % 10 ? i % 2 : 2], &seed);
    if (i % 200 == 199) run_sql(pool[2], "UPDATE orders SET total=total+1 WHERE id=%d", i);
  }
}

MAIN(CASE(lookups_by_index), CASE(import), CASE(reports), CASE(distinct), CASE(join), CASE(pool_with_commits))
