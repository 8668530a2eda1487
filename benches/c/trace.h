/* Records one thread's calls to SQLite's allocator, as three 32-bit words each: kind, slot and size. */

enum { TRACE_MALLOC, TRACE_FREE, TRACE_REALLOC, TRACE_SIZE, TRACE_SLOTS = 1 << 20 };

static FILE *trace_file;
static uint32_t spare_slots[TRACE_SLOTS], spare_count, slots_used;

/* The recorder is the allocator, so that each block can carry its slot. */
typedef struct {
  uint32_t slot, size;
} TraceHeader;

static TraceHeader *record(uint32_t kind, void *block, int size) {
  TraceHeader *header = (TraceHeader *)block - 1;
  uint32_t words[3] = {kind, header->slot, (uint32_t)size};
  require(fwrite(words, sizeof words, 1, trace_file) == 1, "cannot write the trace");
  return header;
}

static int trace_round_up(int size) { return (size + 7) & ~7; }

static void *trace_malloc(int size) {
  TraceHeader *header = malloc(sizeof *header + (size_t)trace_round_up(size));
  require(header && slots_used < TRACE_SLOTS, "too much to trace");
  *header = (TraceHeader){spare_count ? spare_slots[--spare_count] : slots_used++, (uint32_t)trace_round_up(size)};
  return record(TRACE_MALLOC, header + 1, size) + 1;
}

static void trace_free(void *block) {
  TraceHeader *header = record(TRACE_FREE, block, 0);
  spare_slots[spare_count++] = header->slot;
  free(header);
}

static void *trace_realloc(void *block, int size) {
  TraceHeader *header = realloc(record(TRACE_REALLOC, block, size), sizeof *header + (size_t)size);
  require(header != NULL, "too much to trace");
  header->size = (uint32_t)size;
  return header + 1;
}

static int trace_size(void *block) { return (int)record(TRACE_SIZE, block, 0)->size; }

static int trace_init(void *path) { return (trace_file = fopen(path, "wb")) ? SQLITE_OK : SQLITE_CANTOPEN; }

static void trace_shutdown(void *path) {
  (void)path;
  fclose(trace_file);
}

static sqlite3_mem_methods trace_methods(char *path) {
  return (sqlite3_mem_methods){trace_malloc, trace_free, trace_realloc, trace_size, trace_round_up, trace_init, trace_shutdown, path};
}
