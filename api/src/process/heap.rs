//! The C library's heap.

/// Gives the system the pages that have been freed. glibc would keep a compile's for as long as the host runs.
pub(crate) fn release_free_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
