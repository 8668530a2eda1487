//! Has the loader call us.

/// Runs one function ahead of the program's own constructors, and one after its `atexit` handlers and
/// destructors. Both are inlined into the section `sqalloc_always`, so that a program without SQLite holds
/// little of our code resident.
macro_rules! at_load_and_exit {
    ($load:path, $exit:path) => {
        $crate::in_section!(".init_array.00100", $load);
        $crate::in_section!(".fini_array.00100", $exit);
    };
}

pub(crate) use at_load_and_exit;

/// Lists a function in one of the loader's tables.
#[doc(hidden)]
#[macro_export]
macro_rules! in_section {
    ($section:literal, $function:path) => {
        const _: () = {
            #[unsafe(link_section = "sqalloc_always")]
            extern "C" fn call() {
                $function();
            }
            #[used]
            #[unsafe(link_section = $section)]
            static ENTRY: extern "C" fn() = call;
        };
    };
}
