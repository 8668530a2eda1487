/* Debian's musl-gcc links gcc's unwinder as built for glibc, which needs this function. Alpine's does not. */
#define _GNU_SOURCE
#include <link.h>
#include <stdint.h>

typedef struct {
  uintptr_t address, frames;
} Search;

static int look_in(struct dl_phdr_info *module, size_t size, void *data) {
  Search *search = data;
  int holds_it = 0;
  search->frames = 0;
  for (const ElfW(Phdr) *header = module->dlpi_phdr; header < module->dlpi_phdr + module->dlpi_phnum; header++) {
    uintptr_t start = module->dlpi_addr + header->p_vaddr;
    if (header->p_type == PT_GNU_EH_FRAME) search->frames = start;
    holds_it |= header->p_type == PT_LOAD && search->address - start < header->p_memsz;
  }
  return size && holds_it;
}

/* The unwinder reads only the fifth word of the result, which is the module's table of frames. */
int _dl_find_object(void *address, uintptr_t *result) {
  Search search = {(uintptr_t)address, 0};
  if (!dl_iterate_phdr(look_in, &search)) return -1;
  result[4] = search.frames;
  return 0;
}
