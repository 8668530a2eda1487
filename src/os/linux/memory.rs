//! Mappings and regions from the kernel.

use super::sys::{keeping_errno, read_start};
use crate::os::memory::HUGE_PAGE;
use core::ffi::c_int;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

pub(super) const READ_WRITE: c_int = libc::PROT_READ | libc::PROT_WRITE;
const ANONYMOUS: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
/// The libc crate has these only for some targets.
const MADV_DONTNEED_LOCKED: c_int = 24;
const MADV_COLLAPSE: c_int = 25;

pub fn page_size() -> usize {
    // SAFETY: no preconditions; libc answers from memory, with no system call.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn mapped(address: *mut libc::c_void) -> Option<NonNull<u8>> {
    if address == libc::MAP_FAILED { None } else { NonNull::new(address.cast()) }
}

/// A new mapping of a file's start, or with a descriptor of -1 of no file. The address is only a hint.
pub(super) fn mmap(hint: usize, len: usize, access: c_int, kind: c_int, descriptor: c_int) -> Option<NonNull<u8>> {
    debug_assert_eq!(kind & libc::MAP_FIXED, 0);
    // SAFETY: without MAP_FIXED, a new mapping overlaps nothing.
    mapped(unsafe { libc::mmap(ptr::without_provenance_mut(hint), len, access, kind, descriptor, 0) })
}

/// Maps `len` zeroed bytes.
pub fn map(len: usize) -> Option<NonNull<u8>> {
    mmap(0, len, READ_WRITE, ANONYMOUS, -1)
}

/// Whether `ulimit -v` leaves less than 1 GiB. Trying needs no system call that the heap does not make anyway.
pub fn is_address_space_scarce() -> bool {
    const AMPLE: usize = 1 << 30;
    let trial = keeping_errno(|| mmap(0, AMPLE, libc::PROT_NONE, ANONYMOUS | libc::MAP_NORESERVE, -1));
    let Some(start) = trial else { return true };
    // SAFETY: just mapped, and nobody else knows it.
    unsafe { unmap(start, AMPLE) };
    false
}

/// Maps the first `len` bytes of a region of `size` bytes, aligned to its size, and `lead` more before
/// them. Returns the aligned address. All three are multiples of the page size.
///
/// The rest costs nothing until [`grow_region`] asks for it, not even address space, which `ulimit -v`
/// and `mlockall` would count. Huge pages are off until [`populate_huge`] asks for one.
pub fn map_region(lead: usize, len: usize, size: usize) -> Option<NonNull<u8>> {
    debug_assert!([lead, len, size].iter().all(|bytes| bytes.is_multiple_of(page_size())) && len <= size);
    let start = map_far_away(lead, len, size).or_else(|| map_and_cut(lead, len, size))?;
    // SAFETY: the new mapping, which has `lead + len` bytes; this advice changes no content.
    unsafe {
        advise(start, lead + len, libc::MADV_NOHUGEPAGE);
        Some(start.add(lead))
    }
}

fn map_at(address: usize, len: usize) -> Option<NonNull<u8>> {
    let start = mmap(address, len, READ_WRITE, ANONYMOUS, -1)?;
    if start.addr().get() != address {
        // SAFETY: just mapped, and nobody else knows it.
        unsafe { unmap(start, len) };
        return None;
    }
    Some(start)
}

/// Tries aligned addresses well below the kernel's own choice, where other mappings will not soon be in
/// the way of growth.
fn map_far_away(lead: usize, len: usize, size: usize) -> Option<NonNull<u8>> {
    const DISTANCE: usize = 1 << 34;
    const PLACES: usize = 1024;
    static TRIES: AtomicUsize = AtomicUsize::new(0);

    let probe = map(page_size())?;
    // SAFETY: just mapped, and nobody else knows it.
    unsafe { unmap(probe, page_size()) };
    // Every other place is left empty, for the lead of the region above it.
    let highest = probe.addr().get() / (2 * size) * (2 * size);
    (0..16).find_map(|_| {
        let offset = DISTANCE + TRIES.fetch_add(1, Relaxed) % PLACES * 2 * size;
        map_at(highest.checked_sub(offset + lead).filter(|&address| address > DISTANCE)?, lead + len)
    })
}

fn map_and_cut(lead: usize, len: usize, size: usize) -> Option<NonNull<u8>> {
    let start = map(lead + 2 * size)?;
    let skip = (start.addr().get() + lead).next_multiple_of(size) - lead - start.addr().get();
    // SAFETY: `skip < size`, so the three parts lie in the new mapping, which nobody else knows.
    unsafe {
        unmap(start, skip);
        unmap(start.add(skip + lead + len), 2 * size - skip - len);
        Some(start.add(skip))
    }
}

/// Maps more of a region, from `len` to `new_len`. It fails if something else has taken those addresses.
pub fn grow_region(base: NonNull<u8>, len: usize, new_len: usize) -> bool {
    debug_assert!(len <= new_len);
    let more = keeping_errno(|| map_at(base.addr().get() + len, new_len - len));
    let Some(start) = more else { return false };
    // SAFETY: this advice changes no content.
    unsafe { advise(start, new_len - len, libc::MADV_NOHUGEPAGE) };
    true
}

/// # Safety
/// The region's bytes from `new_len` to `len` are mapped, and not in use.
pub unsafe fn shrink_region(base: NonNull<u8>, len: usize, new_len: usize) {
    // SAFETY: the caller's promise.
    unsafe { unmap(base.add(new_len), len - new_len) }
}

/// # Safety
/// The region has `len` bytes mapped, was made with this `lead` and `size`, and is never used again.
pub unsafe fn unmap_region(base: NonNull<u8>, lead: usize, len: usize, _size: usize) {
    // SAFETY: the caller's promise.
    unsafe { unmap(base.sub(lead), lead + len) }
}

/// # Safety
/// The range is ours, starts on a page, and is never used again.
pub unsafe fn unmap(start: NonNull<u8>, len: usize) {
    debug_assert!(len == 0 || start.addr().get().is_multiple_of(page_size()));
    // SAFETY: the caller gives the range up.
    if len > 0 && keeping_errno(|| unsafe { libc::munmap(start.as_ptr().cast(), len) }) != 0 {
        // At the kernel's map limit a mapping cannot be split, but its memory can still go back.
        // SAFETY: as above.
        unsafe { discard_pages(start, len) };
    }
}

/// Moves the pages of part of a region to the start of a new, longer mapping, with no copy. The part stays
/// mapped. On failure it is untouched; before Linux 5.7 that is always.
///
/// # Safety
/// The part is the caller's, and nothing else points into it.
pub unsafe fn detach(start: NonNull<u8>, len: usize, new_len: usize) -> Option<NonNull<u8>> {
    const MREMAP_DONTUNMAP: c_int = 4;
    let is_whole_pages = start.addr().get().is_multiple_of(page_size()) && len.is_multiple_of(page_size());
    // The move would undo `mlock` for all that is mapped with the part. Locked memory refuses this advice.
    // SAFETY: it is only a hint, about the caller's own page.
    if !is_whole_pages || !unsafe { advise(start, page_size(), libc::MADV_COLD) } {
        return None;
    }
    let flags = libc::MREMAP_MAYMOVE | MREMAP_DONTUNMAP;
    // SAFETY: the caller owns the part. A raw call, because libc's passes no address with these flags.
    let moved = mapped(unsafe { libc::syscall(libc::SYS_mremap, start.as_ptr(), len, len, flags, 0_usize) } as *mut _)?;
    // SAFETY: the new mapping is ours alone, and the part is still mapped.
    unsafe {
        remap(moved, len, new_len).or_else(|| {
            moved.copy_to_nonoverlapping(start, len);
            unmap(moved, len);
            None
        })
    }
}

/// Resizes a mapping, moving it if need be. On failure it is untouched.
///
/// # Safety
/// The range is a whole result of [`map`] or `remap`, and nothing else points into it.
pub unsafe fn remap(start: NonNull<u8>, len: usize, new_len: usize) -> Option<NonNull<u8>> {
    // SAFETY: the caller owns the mapping.
    mapped(unsafe { libc::mremap(start.as_ptr().cast(), len, new_len, libc::MREMAP_MAYMOVE) })
}

/// Cuts a mapping down to one page, and returns that.
///
/// # Safety
/// The range is a whole mapping, of which the rest is never used again.
pub unsafe fn keep_first_page(start: NonNull<u8>, len: usize) -> Option<NonNull<u8>> {
    let page = page_size().min(len);
    // SAFETY: the caller's promise.
    unsafe { unmap(start.add(page), len - page) };
    Some(start)
}

/// # Safety
/// These are whole pages of ours, whose content is not needed.
pub unsafe fn discard_pages(start: NonNull<u8>, len: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        // The first fails on locked memory, and the second before Linux 5.18.
        if !advise(start, len, libc::MADV_DONTNEED) {
            advise(start, len, MADV_DONTNEED_LOCKED);
        }
    }
}

/// Faults a range in with one call. Before Linux 5.14 it does nothing.
pub fn populate(start: NonNull<u8>, len: usize) {
    let skip = start.addr().get() % page_size();
    // SAFETY: the page that holds `start` is mapped, and populating changes no content.
    unsafe { advise(start.sub(skip), skip + len, libc::MADV_POPULATE_WRITE) };
}

/// Faults in the [`HUGE_PAGE`] at `start`, as a huge page if the kernel has one.
pub fn populate_huge(start: NonNull<u8>) {
    debug_assert!(start.addr().get().is_multiple_of(HUGE_PAGE));
    if huge_pages_are_that_size() {
        advise_as_huge(start, libc::MADV_POPULATE_WRITE)
    } else {
        populate(start, HUGE_PAGE)
    }
}

/// Makes the resident [`HUGE_PAGE`] at `start` a huge page. Before Linux 6.1 it does nothing.
pub fn collapse(start: NonNull<u8>) {
    if huge_pages_are_that_size() && system_allows_huge_pages() {
        advise_as_huge(start, MADV_COLLAPSE);
    }
}

/// With pages of 16 or 64 KiB a huge page is 32 or 512 MiB, which no heap of ours should round up to.
fn huge_pages_are_that_size() -> bool {
    page_size() == 4096
}

/// `advice` must be one that changes no content.
fn advise_as_huge(start: NonNull<u8>, advice: c_int) {
    // The page stays huge after the last, but khugepaged will not refill parts that are discarded later.
    for advice in [libc::MADV_HUGEPAGE, advice, libc::MADV_NOHUGEPAGE] {
        // SAFETY: none of the three changes content.
        unsafe { advise(start, HUGE_PAGE, advice) };
    }
}

/// Collapsing would override an administrator's "never".
fn system_allows_huge_pages() -> bool {
    let mut buffer = [0; 64];
    let text = read_start(c"/sys/kernel/mm/transparent_hugepage/enabled", &mut buffer);
    text.starts_with(b"[always]") || text.starts_with(b"always [madvise]")
}

/// Advice is only ever an optimization, so most callers ignore whether it was taken.
///
/// # Safety
/// If `advice` destroys content, the range's content is not needed.
unsafe fn advise(start: NonNull<u8>, len: usize, advice: c_int) -> bool {
    // SAFETY: the caller's promise.
    keeping_errno(|| unsafe { libc::madvise(start.as_ptr().cast(), len, advice) }) == 0
}

#[cfg(test)]
mod tests {
    use crate::os::memory::*;

    #[test]
    fn only_whole_pages_inside_a_range_are_discarded() {
        let page = page_size();
        for (offset, len, kept) in [(0, 3 * page, [0, 0, 0]), (1, 3 * page - 2, [1, 0, 1]), (1, page, [1, 1, 1])] {
            let start = map(3 * page).unwrap();
            // SAFETY: all of it is within that mapping.
            unsafe {
                start.write_bytes(1, 3 * page);
                discard(start.add(offset), len);
                assert_eq!([0, 1, 2].map(|index| start.add(index * page + 1).read()), kept);
                unmap(start, 3 * page);
            }
        }
    }

    #[test]
    fn both_ways_to_map_a_region_align_it_after_its_lead() {
        let page = page_size();
        for map in [super::map_far_away, super::map_and_cut] {
            let start = map(page, 2 * page, REGION).unwrap();
            assert_eq!((start.addr().get() + page) % REGION, 0);
            // SAFETY: the lead and two pages are mapped.
            unsafe {
                start.write_bytes(1, 3 * page);
                unmap(start, 3 * page);
            }
        }
    }
}
