/* The code that runs in every program gets a segment of its own. The kernel maps code in large pieces,
   so a program without SQLite would otherwise hold much of the rest resident too. */
SECTIONS {
  sqalloc_always ALIGN(CONSTANT(MAXPAGESIZE)) : {
    *(sqalloc_always) *(.text.*ARGV_INIT_ARRAY*)
    /* What looks at each module for a SQLite. A name that no longer matches costs only that memory. */
    *(.text.*platform6loader* .text.*platform3elf6* .text.*platform7imports* .text.*5serve5marks*)
    *(.text.*may_hide_sqlite* .text.*look_at_start* .text.*7loading9look_into* .text.*is_before_libc*)
    *(.text.*shares_our_names* .text.*__gmon_start__* .text.*filter_try_fold* .text.*Take*3nth*)
    *(.text.*6memchr* .text.*from_bytes_until_nul*)
  }
}
INSERT AFTER .bss;
