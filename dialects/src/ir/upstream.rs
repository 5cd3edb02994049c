//! MLIR's own passes.

use melior::pass::PassManager;
use melior::{Context, StringRef, utility};
use mlir_sys::{self as sys, MlirStringRef};

use super::{Op, new_context, with_diagnostics};
use crate::{Diagnostic, Result};

unsafe extern "C" {
    fn dynoptIsRegisteredPass(name: MlirStringRef) -> bool;
    safe fn dynoptPrintRegisteredPasses();
}

/// One of MLIR's passes or named pipelines, with its options and the ops that it runs on.
#[derive(Clone, Debug)]
pub struct UpstreamPass {
    name: String,
    pipeline: String,
    verifies: bool,
}

impl UpstreamPass {
    pub fn exists(name: &str) -> bool {
        utility::register_all_passes();
        // SAFETY: the glue only reads the name.
        unsafe { dynoptIsRegisteredPass(StringRef::new(name).to_raw()) }
    }

    /// MLIR offers its list only on standard output.
    pub fn print_all() {
        utility::register_all_passes();
        dynoptPrintRegisteredPasses();
    }

    /// `options` is empty or in braces. With no `anchors` the pass runs on the module, or on each function if it must.
    pub fn new(name: &str, options: &str, anchors: &[&str]) -> Result<Self> {
        if !Self::exists(name) {
            return Err(Diagnostic::error(format!("there is no pass called `{name}`")).with_note("see --list-passes"));
        }
        let context = new_context();
        let under = |anchors: &[&str]| {
            let nest = |inner, anchor| format!("{anchor}({inner})");
            let pipeline = anchors.iter().rev().chain(&["builtin.module"]).fold(format!("{name}{options}"), nest);
            let pass = Self { name: name.to_owned(), pipeline, verifies: true };
            pass.manager(&context).map(|_| pass)
        };
        match under(anchors) {
            Err(error) if anchors.is_empty() && error.message.contains("'func.func'") => under(&["func.func"]),
            outcome => outcome,
        }
    }

    /// Several passes as one, in the syntax of a pipeline. Nothing is verified between them, which would take as long as they do.
    pub fn sequence(passes: &str) -> Self {
        utility::register_all_passes();
        Self { name: passes.to_owned(), pipeline: format!("builtin.module({passes})"), verifies: false }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn run(&self, module: Op<'_>, others: &mut Vec<Diagnostic>) -> Result<()> {
        let manager = self.manager(module.context())?;
        // SAFETY: the manager and the module are live, and belong to one context.
        let run = || unsafe { sys::mlirPassManagerRunOnOp(manager.to_raw(), module.to_melior().to_raw()) }.value != 0;
        with_diagnostics(module.context(), others, || run().then_some(()))
    }

    fn manager<'c>(&self, context: &'c Context) -> Result<PassManager<'c>> {
        let manager = PassManager::new(context);
        manager.enable_verifier(self.verifies);
        match utility::parse_pass_pipeline(manager.as_operation_pass_manager(), &self.pipeline) {
            Ok(()) => Ok(manager),
            Err(melior::Error::ParsePassPipeline(why)) => Err(Diagnostic::error(why.trim())),
            Err(other) => Err(Diagnostic::error(other)),
        }
    }
}
