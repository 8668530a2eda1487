/* The code that runs in every program gets a segment of its own. The kernel maps code in large pieces,
   so a program without SQLite would otherwise hold much of the rest resident too. */
SECTIONS {
  sqalloc_always ALIGN(CONSTANT(MAXPAGESIZE)) : { *(sqalloc_always) *(.text.*ARGV_INIT_ARRAY*) }
}
INSERT AFTER .bss;
