//! Keeps the runtime within the stack of a host's thread, however small that is.

/// Sizes are parsed, evaluated and dropped by recursion, and generated code keeps its values on the stack.
const NEEDED_BYTES: usize = 1 << 20;
const SPARE_BYTES: usize = 8 << 20;

/// Runs `work` on this thread, but on a spare stack if little of the thread's own is left.
pub(crate) fn with_enough_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(NEEDED_BYTES, SPARE_BYTES, work)
}
