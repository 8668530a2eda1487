//! Has the C runtime call us, where no more is needed of the loader.

/// Runs one function among the program's constructors, and one at exit.
macro_rules! at_load_and_exit {
    ($load:path, $exit:path) => {
        const _: () = {
            unsafe extern "C" {
                safe fn atexit(handler: extern "C" fn()) -> core::ffi::c_int;
            }
            extern "C" fn exit() {
                $exit();
            }
            extern "C" fn load() {
                $load();
                atexit(exit);
            }
            #[used]
            #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs"))]
            #[cfg_attr(windows, unsafe(link_section = ".CRT$XCT"))]
            #[cfg_attr(not(any(target_vendor = "apple", windows)), unsafe(link_section = ".init_array.00100"))]
            static ENTRY: extern "C" fn() = load;
        };
    };
}

pub(crate) use at_load_and_exit;
