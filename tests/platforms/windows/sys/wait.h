/* See ../posix.h. */
#define waitpid(child, status, options) (*(status) = -1, abort(), -1)
