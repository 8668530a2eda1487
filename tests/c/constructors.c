/* Libraries that need the first one, whose constructor loads a third. */
#include <dlfcn.h>
#include <stdlib.h>

#ifdef THIRD
int is_first_ready;

__attribute__((constructor)) static void start_first(void) {
  is_first_ready = dlsym(dlopen(THIRD, RTLD_NOW), "plugin_work") != NULL;
}
#else
extern int is_first_ready;

__attribute__((constructor)) static void start_second(void) {
  if (!is_first_ready) abort();
}
#endif
