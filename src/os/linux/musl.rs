//! What musl does differently from glibc.

pub use crate::os::pthread::at_fork;
use core::ffi::{c_int, c_void};
use core::slice::IterMut;

/// Fills `frames` with return addresses, innermost first, and leaves the rest as it is. musl has no such
/// function, but std links an unwinder.
pub fn backtrace(frames: &mut [usize]) {
    const GO_ON: c_int = 0;
    const END_OF_STACK: c_int = 5;
    unsafe extern "C" {
        fn _Unwind_Backtrace(step: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int, data: *mut c_void)
        -> c_int;
        fn _Unwind_GetIP(context: *mut c_void) -> usize;
    }
    unsafe extern "C" fn step(context: *mut c_void, places: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes a frame's context, and the pointer that it was given below.
        let (address, places) = unsafe { (_Unwind_GetIP(context), &mut *places.cast::<IterMut<'_, usize>>()) };
        places.next().map(|place| *place = address).map_or(END_OF_STACK, |()| GO_ON)
    }
    let mut places = frames.iter_mut();
    // SAFETY: `places` outlives the call.
    unsafe { _Unwind_Backtrace(step, (&raw mut places).cast()) };
}

/// musl has no indirect functions, so the earliest moment is that of our first constructor.
#[doc(hidden)]
#[macro_export]
macro_rules! at_relocation {
    ($function:path) => {
        $crate::in_section!(".init_array.00099", $function);
    };
}
