//! Reads, prints and structurally verifies modules, with MLIR's messages as [`Diagnostic`]s.

use melior::diagnostic::DiagnosticSeverity;
use melior::ir::Module;
use melior::ir::operation::{OperationLike, OperationPrintingFlags};
use melior::{Context, StringRef};
use mlir_sys::{MlirContext, MlirModule, MlirStringRef};

use super::Op;
use crate::{Diagnostic, Result, Severity, SourcePoint};

unsafe extern "C" {
    fn dynoptParseModule(context: MlirContext, contents: MlirStringRef, name: MlirStringRef) -> MlirModule;
    fn dynoptReadFirstLayout(context: MlirContext);
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Printing {
    pub locations: bool,
    pub generic: bool,
}

/// Parses text or bytecode, and runs MLIR's verifier. Messages other than the error go to `others`.
pub fn parse_module<'c>(
    context: &'c Context,
    contents: &[u8],
    name: &str,
    others: &mut Vec<Diagnostic>,
) -> Result<Module<'c>> {
    let contents = MlirStringRef { data: contents.as_ptr().cast(), length: contents.len() };
    // SAFETY: the glue copies both strings, and hands over the module or null.
    let parse = || unsafe {
        Module::from_option_raw(dynoptParseModule(context.to_raw(), contents, StringRef::new(name).to_raw()))
    };
    with_diagnostics(context, others, parse)
}

/// From now on the context reads bytecode as the releases that gave it no checksum wrote it.
pub fn read_first_layout(context: &Context) {
    // SAFETY: the context is live.
    unsafe { dynoptReadFirstLayout(context.to_raw()) }
}

/// Runs MLIR's own verifier.
pub fn verify_structure(module: Op<'_>) -> Result<()> {
    with_diagnostics(module.context(), &mut Vec::new(), || module.to_melior().verify().then_some(()))
}

pub fn print_module(module: Op<'_>, printing: Printing) -> Result<String> {
    let flags = OperationPrintingFlags::new().enable_debug_info(printing.locations, false);
    let flags = if printing.generic { flags.print_generic_operation_form() } else { flags };
    module
        .to_melior()
        .to_string_with_flags(flags)
        .map_err(|error| Diagnostic::error(format!("cannot print the IR: {error}")))
}

pub fn write_bytecode(module: Op<'_>) -> Vec<u8> {
    module.to_melior().write_bytecode()
}

/// Keeps what MLIR says during `work` from reaching standard error. If `work` fails, its last error is returned.
pub fn with_diagnostics<T>(
    context: &Context,
    others: &mut Vec<Diagnostic>,
    work: impl FnOnce() -> Option<T>,
) -> Result<T> {
    let (sender, receiver) = std::sync::mpsc::channel();
    let handler = context.attach_diagnostic_handler(move |message| sender.send(convert(&message)).is_ok());
    let outcome = work();
    context.detach_diagnostic_handler(handler);
    let mut messages: Vec<Diagnostic> = receiver.try_iter().collect();
    let last_error = messages.iter().rposition(|message| message.severity == Severity::Error);
    let outcome = match (outcome, last_error) {
        (Some(value), None) => Ok(value),
        (_, Some(position)) => Err(messages.remove(position)),
        (None, None) => Err(Diagnostic::error("MLIR failed without saying why")),
    };
    others.append(&mut messages);
    outcome
}

fn convert(message: &melior::diagnostic::Diagnostic<'_>) -> Diagnostic {
    let severity = match message.severity() {
        DiagnosticSeverity::Error => Severity::Error,
        DiagnosticSeverity::Warning => Severity::Warning,
        DiagnosticSeverity::Note | DiagnosticSeverity::Remark => Severity::Remark,
    };
    let mut diagnostic = Diagnostic { severity, ..Diagnostic::error(text_of(message)) }.at(message.location());
    for note in (0..message.note_count()).filter_map(|index| message.note(index).ok()) {
        match (text_of(&note), SourcePoint::of(note.location())) {
            // The source line is shown instead.
            (text, _) if text.starts_with("see current operation") => {}
            (text, Some(point)) => diagnostic.related.push((point, text)),
            (text, None) => diagnostic.notes.push(text),
        }
    }
    diagnostic
}

/// A message may quote bytes that are not UTF-8, at which formatting it stops with an error.
fn text_of(message: &melior::diagnostic::Diagnostic<'_>) -> String {
    let mut text = String::new();
    if std::fmt::write(&mut text, format_args!("{message}")).is_err() {
        text += "(text that is not UTF-8)";
    }
    text
}
