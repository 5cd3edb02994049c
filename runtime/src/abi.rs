//! The calling convention between the runtime and generated code.
//!
//! Every field of [`Call`] is 8 bytes wide. Only [`Call::fail`] may be called from inside a kernel; the
//! other services belong to the thread that entered [`ENTRY_SYMBOL`].
//!
//! In an artifact for a GPU, the inputs, the weights, arenas and outputs are in device memory. Host code only
//! adds offsets to their addresses and passes them on.

use std::ffi::c_void;

/// Changes whenever this module does. Services are only ever appended, so an artifact made for an earlier
/// version runs. One made for a later version is refused.
pub const VERSION: u32 = 3;

/// The name under which generated code exports its first [`Entry`].
pub const ENTRY_SYMBOL: &str = "dynopt_main";

/// The name of an [`Entry`], by its position among the manifest's.
pub fn entry_symbol(position: usize) -> String {
    if position == 0 { ENTRY_SYMBOL.to_owned() } else { format!("{ENTRY_SYMBOL}_{position}") }
}

pub fn is_entry_symbol(symbol: &str) -> bool {
    symbol == entry_symbol(symbol.rsplit('_').next().and_then(|position| position.parse().ok()).unwrap_or(0))
}

/// The alignment of every output, arena, scratch buffer and weight. An input is aligned only to its elements. On a
/// CPU, this many bytes past the end of any of them can be read, and hold anything.
pub const ALIGNMENT: usize = 64;

/// The alignment of every input, output and arena on a GPU, and of the weight section. Nothing past the end
/// of one can be read. Even an empty one is not null.
pub const GPU_ALIGNMENT: usize = 256;

/// Runs the program. Returns 0, or something else once a service has recorded an error.
pub type Entry = unsafe extern "C" fn(call: *const Call) -> i32;

/// Does one task of a parallel loop.
///
/// When a call is cancelled, a task may be abandoned at any instruction. So it must not take a lock or allocate, and
/// calls only [`Call::fail`], and functions of libc and libm that do neither.
pub type Kernel = unsafe extern "C" fn(args: *const u8, task: i64, scratch: *mut u8);

/// What generated code is given for one call.
#[repr(C)]
pub struct Call {
    /// The first argument of every service.
    pub context: *mut c_void,
    /// One value for each dim of the manifest. Generated code writes the data-dependent ones.
    pub dims: *mut i64,
    /// One contiguous buffer for each input of the manifest, state included. It is read-only, unless an output is
    /// [written](crate::manifest::Written) over it. If the call fails, [deferred](crate::manifest::Deferred) kernels
    /// must undo that.
    pub inputs: *const *const u8,
    /// The start of the read-only weight section.
    pub weights: *const u8,
    /// How many threads `parallel` uses, the caller included.
    pub threads: i64,
    /// Runs `kernel` for the tasks `0..tasks`, and returns non-zero if an error has been recorded.
    ///
    /// Each thread takes its own contiguous range in ascending order, then single tasks from the back of
    /// the others'. `scratch` is private to the thread. `kernel_index` names a kernel of the manifest.
    pub parallel: unsafe extern "C" fn(
        context: *mut c_void,
        kernel: Kernel,
        args: *const u8,
        tasks: i64,
        scratch_bytes: i64,
        kernel_index: i64,
    ) -> i32,
    /// Returns arena number `arena` with room for `bytes`, or null with an error recorded.
    ///
    /// An arena is kept between calls, and loses its contents when it grows. A negative size stands for one
    /// that overflowed.
    pub reserve: unsafe extern "C" fn(context: *mut c_void, arena: i64, bytes: i64) -> *mut u8,
    /// Allocates output `index` at the shape that the current `dims` give it, or returns null with an error
    /// recorded. The buffer holds anything, except that of an appended output, which starts with the bytes of its
    /// input and may be the same buffer. Asking again for the same output frees the earlier buffer.
    pub output: unsafe extern "C" fn(context: *mut c_void, index: i64) -> *mut u8,
    /// Records that a check of the manifest failed. The first failure wins.
    pub fail: unsafe extern "C" fn(context: *mut c_void, check: i64, value: i64, limit: i64),
    /// On a GPU, the device address of three zeroed 64-bit words, by which kernels fail a check. Null on a CPU.
    ///
    /// A kernel swaps `check + 1` into the first word if that is still 0. If it was, the kernel stores the
    /// value and the limit in the other two. Later kernels run regardless, until the next `read`.
    pub fault: *mut u8,
    /// Queues the PTX entry that kernel `kernel_index` of the manifest names, on a 1-D grid, and does not wait.
    /// Returns non-zero if an error has been recorded.
    ///
    /// Each of the `words` arguments is one `.u64` parameter. `blocks` is at least 1. The kernel must stride
    /// over its work by the size of the grid, which has fewer blocks if the device allows no more.
    pub launch: unsafe extern "C" fn(
        context: *mut c_void,
        kernel_index: i64,
        args: *const u64,
        words: i64,
        blocks: i64,
        threads: i64,
    ) -> i32,
    /// Waits for all queued work, and copies bytes from a buffer to the host. Returns non-zero if an error has
    /// been recorded, by that work too.
    pub read: unsafe extern "C" fn(context: *mut c_void, host: *mut u8, device: *const u8, bytes: i64) -> i32,
    /// Copies bytes between buffers, after all queued work. The ranges are the same or do not overlap. Returns
    /// non-zero if an error has been recorded.
    pub copy: unsafe extern "C" fn(context: *mut c_void, to: *mut u8, from: *const u8, bytes: i64) -> i32,
    /// Exchanges the shape messages of a transfer of the manifest whose `sync` is set, before it starts. Checks
    /// what it receives, and writes the dims that the transfer `learns`. Returns non-zero if an error has been
    /// recorded.
    pub sync_shape: unsafe extern "C" fn(context: *mut c_void, transfer: i64) -> i32,
    /// Starts a transfer of the manifest, after all queued work. Returns non-zero if an error has been recorded.
    ///
    /// The buffers are contiguous, do not overlap, and are null where this rank has none. They must be left
    /// alone until `wait_transfer`. All ranks start their transfers in one order.
    pub start_transfer:
        unsafe extern "C" fn(context: *mut c_void, transfer: i64, operand: *const u8, result: *mut u8) -> i32,
    /// Ends a transfer, once after each start. Returns non-zero if an error has been recorded.
    pub wait_transfer: unsafe extern "C" fn(context: *mut c_void, transfer: i64) -> i32,
    /// Makes custom call number `site` of the manifest, after all queued work. Returns non-zero if an error has been
    /// recorded.
    ///
    /// `buffers` holds the address of each input, and receives that of each result, in the arena that the site names
    /// for it. The dims that the site `defines` are checked and written.
    pub custom: unsafe extern "C" fn(context: *mut c_void, site: i64, buffers: *mut *mut u8) -> i32,
}
