//! Threads: their identity, their exit, waiting for them, and the heavy barrier.

use super::keeping_last_error;
use super::loader::Module;
pub use crate::os::fallback::{at_fork, may_have_others, register_if_cheap};
use core::ffi::c_void;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::OnceLock;
use windows_sys::Win32::Foundation::STATUS_THREAD_IS_TERMINATING;
use windows_sys::Win32::System::SystemServices::{DLL_PROCESS_DETACH, DLL_THREAD_DETACH};
use windows_sys::Win32::System::Threading::{
    ALL_PROCESSOR_GROUPS, FlushProcessWriteBuffers, GetActiveProcessorCount, GetCurrentProcess, GetCurrentThreadId,
    GetCurrentThreadStackLimits, INFINITE, Sleep, TLS_OUT_OF_INDEXES, TerminateProcess, TlsAlloc, TlsGetValue,
    TlsSetValue, WaitOnAddress, WakeByAddressSingle,
};

/// Never 0, and unique among live threads.
pub fn id() -> usize {
    // SAFETY: no preconditions.
    unsafe { GetCurrentThreadId() as usize }
}

pub fn stack() -> core::ops::Range<usize> {
    let (mut bottom, mut top) = (0, 0);
    // SAFETY: both are writable.
    unsafe { GetCurrentThreadStackLimits(&mut bottom, &mut top) };
    bottom..top
}

pub fn cores() -> usize {
    // SAFETY: no preconditions.
    unsafe { GetActiveProcessorCount(ALL_PROCESSOR_GROUPS) }.max(1) as usize
}

/// Calls a function as each thread that armed it exits. A process makes only one.
#[derive(Clone, Copy)]
pub struct ExitHook {
    slot: u32,
    on_exit: unsafe extern "C" fn(*mut c_void),
}

static HOOK: OnceLock<ExitHook> = OnceLock::new();
/// Whether `ExitProcess` has killed the other threads, wherever they were.
static IS_LAST_THREAD: AtomicBool = AtomicBool::new(false);

/// The loader calls this for each thread. A fiber-local destructor would run when a fiber is deleted too.
#[used]
#[unsafe(link_section = ".CRT$XLS")]
static CALLBACK: extern "system" fn(*mut c_void, u32, *mut c_void) = on_event;

extern "system" fn on_event(_module: *mut c_void, event: u32, _: *mut c_void) {
    if event == DLL_PROCESS_DETACH {
        IS_LAST_THREAD.store(true, Relaxed);
    } else if let (DLL_THREAD_DETACH, Some(hook)) = (event, HOOK.get()) {
        // SAFETY: the slot is never freed.
        let argument = unsafe { TlsGetValue(hook.slot) };
        if !argument.is_null() {
            // SAFETY: the call that the hook was armed for.
            unsafe { (hook.on_exit)(argument) };
        }
    }
}

impl ExitHook {
    pub fn new(on_exit: unsafe extern "C" fn(*mut c_void)) -> Option<Self> {
        unsafe extern "C" {
            static _tls_used: u8;
        }
        // Without these references the linker may leave out the callback, or the table that lists it.
        core::hint::black_box((&raw const _tls_used, &raw const CALLBACK));
        // SAFETY: no preconditions.
        let slot = Some(unsafe { TlsAlloc() }).filter(|&slot| slot != TLS_OUT_OF_INDEXES)?;
        HOOK.set(Self { slot, on_exit }).ok()?;
        HOOK.get().copied()
    }

    /// Returns false if Windows has no memory for it.
    pub fn arm(&self) -> bool {
        // SAFETY: the slot is never freed.
        keeping_last_error(|| unsafe { TlsSetValue(self.slot, core::ptr::dangling()) }) != 0
    }
}

/// Waiting for a killed thread would hang the exit, so this does what Windows does for its own locks.
fn end_if_last_thread() {
    if IS_LAST_THREAD.load(Relaxed) {
        // SAFETY: takes no pointers.
        unsafe { TerminateProcess(GetCurrentProcess(), STATUS_THREAD_IS_TERMINATING as u32) };
    }
}

pub fn sleep(nanoseconds: u32) {
    end_if_last_thread();
    // SAFETY: no preconditions.
    unsafe { Sleep(nanoseconds.div_ceil(1_000_000)) }
}

pub fn wait_while_one(word: &AtomicU32) {
    end_if_last_thread();
    let one = 1_u32;
    // SAFETY: both are live values of the size given.
    keeping_last_error(|| unsafe { WaitOnAddress(word.as_ptr().cast(), (&raw const one).cast(), 4, INFINITE) });
}

pub fn wake_one(word: &AtomicU32) {
    // SAFETY: the address is only compared.
    unsafe { WakeByAddressSingle(word.as_ptr().cast()) }
}

/// In Wine `FlushProcessWriteBuffers` may do nothing and still succeed, and no caller can tell.
pub fn has_heavy_barrier() -> bool {
    // SAFETY: a terminated string, and ntdll is never unloaded.
    let ntdll = unsafe { Module::named(windows_sys::w!("ntdll.dll")) };
    ntdll.is_some_and(|ntdll| ntdll.symbol(c"wine_get_version").is_none())
}

pub fn heavy_barrier() {
    // SAFETY: no preconditions.
    unsafe { FlushProcessWriteBuffers() }
}
