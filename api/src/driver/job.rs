//! Takes one program from its source to its output.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use dynopt_dialects::ir::{new_context, print_module, write_bytecode};
use dynopt_dialects::{Fault, Function, Result, RewriteLimit, Severity};
use dynopt_options::Caller;
use dynopt_passes::{INFER_SHAPES, PassContext};

use super::console::Console;
use super::debug::{self, Subject};
use super::expected;
use super::interpret::{Results, interpret};
use super::passes::Passes;
use super::request::{Emit, Request};
use super::watch::{Record, Watch};
use crate::compile::{self, Code, Original, READ};
use crate::messages::{drop_repeated_warnings, reworded};
use crate::output::{Output, refuse_to_overwrite};
use crate::read::{read, with_checksum};
use crate::source::{Contents, Source};
use crate::weights::StoredWeights;
use crate::worker::panic_error;
use crate::{pipeline, report};

pub(super) struct Job<'a, 'io> {
    pub request: &'a Request,
    pub source: &'a Source,
    pub output: &'a mut Output,
    pub console: &'a mut Console<'io>,
}

impl Job<'_, '_> {
    /// Reports its diagnostics, and tells whether it succeeded.
    pub fn run(mut self) -> bool {
        let rewrite_limit = RewriteLimit::new(self.request.max_rewrites);
        let mut record = Record::new(rewrite_limit.clone());
        let mut shared = PassContext { rewrite_limit, ..PassContext::default() };
        let status = &self.request.status;
        status.set_stage(Some(READ));
        let outcome = catch_unwind(AssertUnwindSafe(|| self.compile(&mut shared, &mut record)));
        let stage = status.stage().unwrap_or_default();
        let outcome =
            outcome.unwrap_or_else(|panic| Err(panic_error(panic.as_ref()).with_note(format!("in the stage {stage}"))));
        record.note_rewrites(&stage);
        let mut diagnostics = shared.diagnostics;
        diagnostics.extend(record.last_rewrite());
        if let Err(mut error) = outcome {
            if error.fault == Some(Fault::Compiler) && !self.request.verify_diagnostics {
                error.notes.extend(self.request.reproducer.write(&self.request.failure(self.source)));
            }
            diagnostics.push(error);
        }
        status.set_stage(None);
        drop_repeated_warnings(&mut diagnostics);
        if self.request.verify_diagnostics {
            let as_printed = diagnostics.into_iter().map(|diagnostic| reworded(diagnostic, Caller::Command));
            diagnostics = expected::mismatches(self.source, as_printed.collect());
        }
        diagnostics.iter().for_each(|diagnostic| self.console.report(diagnostic));
        if self.request.timing {
            self.console.tell(&record.timing_table());
        }
        diagnostics.iter().all(|diagnostic| diagnostic.severity != Severity::Error)
    }

    fn compile(&mut self, shared: &mut PassContext, record: &mut Record) -> Result<()> {
        let Self { request, source, .. } = *self;
        let (generates, passes) = (request.generates(), Passes::of(request)?);
        let start = Instant::now();
        let backend = compile::configure(source, &request.options, shared)?;
        let context = new_context();
        let mut program = read(&context, source, &request.options, shared)?;
        let (mut stored, module) = (std::mem::take(&mut program.stored), program.module());
        self.protect_inputs(&stored)?;
        let runs = generates || request.interpret.is_some();
        let shows = request.explain || request.emit == Some(Emit::Dot);
        if runs || shows || !passes.listed.is_empty() || shared.partitioning.is_some() {
            stored.load(module, &source.replacement_weights(), shared, runs)?;
        }
        if runs || shows {
            compile::check_entry(module)?;
        }
        record.times.push((READ.to_owned(), start.elapsed()));

        request.status.set_stage(Some("start"));
        let mut original = None;
        if generates {
            let steps = [&passes.listed[..], &passes.optimise].concat();
            original = Original::keep(module, shared, &backend, &request.options, &steps)?;
        }
        let mut watch = Watch { request, console: self.console, record };
        let mut manager = compile::start(module, &request.options, shared, &mut watch)?;
        manager.settings = passes.settings;
        manager.verify_each = true;
        passes.listed.iter().try_for_each(|step| manager.run(step))?;
        manager.verify_each = request.verify_each;
        if !generates && !shows {
            pipeline::partition_if_asked(&mut manager, &passes.optimise)?;
        }
        let mut report = request.queries.run(&mut manager, request.json)?;

        if matches!(request.emit, Some(Emit::Mlir | Emit::Bytecode)) {
            let sibling = stored.save(module, source.folder(), request.output.as_deref(), manager.context)?;
            self.output.accompany(sibling);
            self.output.put(&match request.emit {
                Some(Emit::Bytecode) => with_checksum(&write_bytecode(module)),
                _ => print_module(module, request.printing)?.into_bytes(),
            })?;
        }
        drop(stored);
        if let Some(inputs) = &request.interpret {
            manager.ensure(&INFER_SHAPES)?;
            request.status.set_stage(Some("interpret"));
            match interpret(
                &Function::entries(module)?,
                &manager.context.weights,
                &request.options.custom_ops,
                inputs,
                request.output.as_deref(),
            )? {
                Results::Saved(file) => self.output.accompany([file]),
                Results::Summary(summary) => report = summary,
            }
        }
        if request.optimises() {
            passes.optimise.iter().try_for_each(|step| manager.run(step))?;
        }
        if request.emit == Some(Emit::Dot) {
            manager.ensure(&INFER_SHAPES)?;
            self.output.put(report::draw(module, !request.unfolded)?.as_bytes())?;
        }
        if request.explain {
            report = report::explain(module, manager.context, Caller::Command, request.json)?;
        }
        if let Some(code) = request.code() {
            compile::generate(&mut manager, code, &backend, original.as_ref(), self.output)?;
        }
        if let Some(comparison) = &request.compare {
            let mut artifact = Vec::new();
            let subject = if Function::of_ranks(module).len() > 1 {
                Subject::Ranks(Function::main(module)?, &manager.context.weights)
            } else {
                compile::generate(&mut manager, Code::Artifact, &backend, original.as_ref(), &mut artifact)?;
                Subject::Artifact(artifact)
            };
            request.status.set_stage(Some("compare"));
            report += &debug::compare(subject, source, &request.options, comparison)?;
        }
        request.status.set_stage(None);
        if request.emit.is_some() && request.output.is_none() {
            self.console.tell(&report);
            return Ok(());
        }
        self.console.print(report.as_bytes())
    }

    /// Only IR may be rewritten in place.
    fn protect_inputs(&self, stored: &StoredWeights) -> Result<()> {
        let is_ir = matches!(self.source.contents, Contents::Text(_) | Contents::Bytecode(_));
        let rewrites_ir =
            is_ir && matches!(self.request.emit, Some(Emit::Mlir | Emit::Bytecode)) && !self.request.split_input;
        let inputs = [self.source.file.as_ref().filter(|_| !rewrites_ir), stored.file.as_ref()];
        let inputs = inputs.into_iter().flatten().chain(self.request.queries.files());
        let inputs = inputs.chain(self.request.entries.iter().map(|(_, file)| file));
        refuse_to_overwrite(inputs, self.request.output.iter().chain(&self.request.shape_log))
    }
}
