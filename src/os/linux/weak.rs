//! Weak references, which stable Rust does not have.

/// A function or variable that may not be linked at all. `$type` is a pointer that is never null.
macro_rules! weak {
    // A name that the C libraries define, where a weak reference would weaken the definition.
    (exported $name:literal as $type:ty) => {{
        #[allow(clashing_extern_declarations, reason = "only its address is taken")]
        unsafe extern "C" {
            #[link_name = $name]
            fn function();
        }
        // SAFETY: the function has the type given.
        Some(unsafe { core::mem::transmute::<*const (), $type>(function as *const ()) })
    }};
    ($name:literal as $type:ty) => {{
        let function: Option<$type>;
        // SAFETY: loads the symbol's GOT entry, which is null or a pointer of the type given.
        unsafe {
            let address: *const core::ffi::c_void;
            core::arch::asm!(
                concat!(".weak ", $name),
                $crate::load_address!($name),
                out(reg) address,
                options(nostack, preserves_flags, nomem, pure),
            );
            function = core::mem::transmute::<*const core::ffi::c_void, Option<$type>>(address);
        }
        function
    }};
}

pub(crate) use weak;
