//! The points at which a compile can be cancelled, and at which another thread may fork.

use std::ffi::c_void;

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::CancelToken;
use dynopt_runtime::fork::admit_forks;
use inkwell::module::{Linkage, Module};

unsafe extern "C" {
    /// In `dialects/glue/Driver.cpp`.
    fn dynoptAttachPassGate(
        context: *mut c_void,
        should_run: unsafe extern "C" fn(*const c_void) -> bool,
        gate: *const c_void,
    ) -> *mut c_void;
    fn dynoptDetachPassGate(attached: *mut c_void);
}

/// The caller must hold no process-wide lock.
pub fn checkpoint(cancel: &CancelToken) -> Result<()> {
    admit_forks();
    if cancel.is_cancelled() { Err(cancelled()) } else { Ok(()) }
}

pub fn cancelled() -> Diagnostic {
    Diagnostic::error("the compile was cancelled").due_to(Fault::Cancelled)
}

/// Runs LLVM's passes on a module, with a checkpoint before each optional one.
pub(crate) fn between_llvm_passes<T>(
    module: &Module<'_>,
    cancel: &CancelToken,
    passes: impl FnOnce() -> Result<T>,
) -> Result<T> {
    struct Attached(*mut c_void);

    impl Drop for Attached {
        fn drop(&mut self) {
            // SAFETY: the pointer came from the glue, and the module still keeps its context alive.
            unsafe { dynoptDetachPassGate(self.0) }
        }
    }

    let gate = Gate { module, cancel };
    // SAFETY: the context is live, and `gate` outlives its attachment.
    let _attached = Attached(unsafe {
        dynoptAttachPassGate(module.get_context().raw().cast(), should_run, (&raw const gate).cast())
    });
    let outcome = passes();
    checkpoint(cancel).and(outcome)
}

struct Gate<'a, 'l> {
    module: &'a Module<'l>,
    cancel: &'a CancelToken,
}

/// LLVM cannot be stopped, but it generates no code for a function that is defined elsewhere.
unsafe extern "C" fn should_run(gate: *const c_void) -> bool {
    // SAFETY: the glue passes back the pointer that it was given.
    let gate = unsafe { &*gate.cast::<Gate<'_, '_>>() };
    if checkpoint(gate.cancel).is_ok() {
        return true;
    }
    let defined = gate.module.get_functions().filter(|function| function.get_first_basic_block().is_some());
    defined.for_each(|function| function.set_linkage(Linkage::AvailableExternally));
    false
}
