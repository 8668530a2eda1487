/* Comes before each C test on Windows, so that it compiles. The cases that call these are not run there. */
#include <stdlib.h>

/* The runner has a time limit of its own. */
#define alarm(seconds) ((void)(seconds))
#define fork() (abort(), -1)
#define pwrite(file, bytes, count, offset) ((void)(bytes), abort(), -1)
