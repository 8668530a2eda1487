//! Not a fuzz target: makes one mistake with a block, for `.ci/fuzz` to see that AddressSanitizer reports it.
//!
//! Usage: `planted overrun|use-after-free|use-after-flush SIZE`

use sqalloc::exports::sqlite3 as api;
use std::env;

/// The caller's address. One in no module gets sqalloc alone.
const CALLER: usize = 0;

fn main() {
    let arguments: Vec<String> = env::args().collect();
    let (mistake, request) = (arguments[1].as_str(), arguments[2].parse().unwrap());
    sqalloc::set_backend(sqalloc::Backend::Heap).unwrap();
    // The first keeps the second's span or chunk mapped.
    let [_neighbour, block] = [request; 2].map(|request| api::sqlite3_malloc64(request, CALLER));
    // SAFETY: the block is live, and all of `msize` may be written.
    let size = unsafe {
        let size = api::sqlite3_msize(block, CALLER) as usize;
        block.cast::<u8>().write_bytes(1, size);
        size
    };
    if mistake != "overrun" {
        // SAFETY: the block is live.
        unsafe { api::sqlite3_free(block, CALLER) };
    }
    if mistake == "use-after-flush" {
        // From the thread's cache into a gap.
        sqalloc::trim();
    }
    let target = block.cast::<u8>().wrapping_add(if mistake == "overrun" { size } else { 0 });
    println!("planted at {target:p}");
    // SAFETY: none; this is the mistake.
    unsafe { target.write_volatile(0) };
}
