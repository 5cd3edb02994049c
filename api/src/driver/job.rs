//! Takes one program from its source to its output.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use dynopt_dialects::ir::{Op, new_context, print_module, write_bytecode};
use dynopt_dialects::{Diagnostic, Function, Result, Severity, rewrite_limit};
use dynopt_lowering::Target;
use dynopt_passes::manager::PassManager;
use dynopt_passes::{INFER_SHAPES, PassContext};

use super::debug::Subject;
use super::interpret::{Results, interpret};
use super::passes::Passes;
use super::watch::{READ, Record, Watch};
use super::{Console, Emit, Output, Request, debug, dot, expected, explain, internal_error};
use crate::source::{Contents, Source};
use crate::weights::{StoredWeights, is_lowered};
use crate::{pipeline, program};

/// Sees the program once it has been read, and tells whether to go on.
pub(crate) type Gate<'a> = dyn FnMut(Op<'_>, &PassContext, &Target) -> bool + Send + 'a;

pub(super) struct Job<'a, 'io> {
    pub request: &'a Request,
    pub source: &'a Source,
    pub output: &'a mut Output,
    pub console: &'a mut Console<'io>,
    pub gate: &'a mut Gate<'a>,
}

impl Job<'_, '_> {
    /// Reports its diagnostics, and tells whether it succeeded.
    pub fn run(mut self) -> bool {
        let mut shared = PassContext::default();
        let mut record = Record::default();
        let status = &self.request.status;
        status.set_stage(Some(READ));
        rewrite_limit::set(self.request.max_rewrites);
        let outcome = catch_unwind(AssertUnwindSafe(|| self.compile(&mut shared, &mut record)));
        let stage = status.stage().unwrap_or_default();
        let outcome = outcome
            .unwrap_or_else(|panic| Err(internal_error(panic.as_ref()).with_note(format!("in the stage {stage}"))));
        record.note_rewrites(&stage);
        let mut diagnostics = shared.diagnostics;
        diagnostics.extend(record.last_rewrite());
        diagnostics.extend(outcome.err().map(|error| debug::with_reproducer(error, self.request, self.source)));
        status.set_stage(None);
        // A pass that runs twice warns twice.
        let mut warned = HashSet::new();
        diagnostics.retain(|each| each.severity != Severity::Warning || warned.insert(each.to_string()));
        if self.request.verify_diagnostics {
            diagnostics = expected::mismatches(self.source, diagnostics);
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
        let target = Target::new(request.options.cpu.as_deref().unwrap_or("native"))?;
        let target = match request.options.target.as_deref() {
            None | Some("cpu") => target,
            Some(gpu) => target.with_gpu(gpu)?,
        };
        shared.vector_unit = target.vector_unit();
        shared.products = request.options.products.as_deref().unwrap_or("f32").parse()?;
        shared.partitioning = request.options.ranks.partitioning(shared.vector_unit.is_gpu)?;
        let context = new_context();
        let owner = program::load(&context, source, &request.options, shared)?;
        let module = Op::of_module(&context, &owner);
        let mut stored = StoredWeights::locate(module, source.folder(), shared)?;
        self.protect_inputs(&stored)?;
        let runs = generates || request.interpret.is_some();
        let shows = request.explain || request.emit == Some(Emit::Dot);
        if runs || shows || !passes.listed.is_empty() || shared.partitioning.is_some() {
            stored.load(module, &source.weights, shared, runs)?;
        }
        if (runs || shows) && !is_lowered(module) {
            Function::main(module)?;
        }
        record.times.push((READ.to_owned(), start.elapsed()));
        if !(self.gate)(module, shared, &target) {
            return Ok(());
        }

        request.status.set_stage(Some("start"));
        let mut watch = Watch { request, console: self.console, record };
        let mut manager = PassManager::new(module, shared, &mut watch);
        (manager.checks, manager.settings) = (&request.options.extensions.checks, passes.settings);
        manager.check("before any pass")?;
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
            self.output.write(&match request.emit {
                Some(Emit::Bytecode) => write_bytecode(module),
                _ => print_module(module, request.printing)?.into_bytes(),
            })?;
        }
        drop(stored);
        if let Some(inputs) = &request.interpret {
            manager.ensure(&INFER_SHAPES)?;
            request.status.set_stage(Some("interpret"));
            match interpret(
                Function::main(module)?,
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
            self.output.write(dot::draw(module, !request.unfolded)?.as_bytes())?;
        }
        if request.explain {
            report = explain::explain(module, request.json)?;
        }
        if let Some(emit) = request.emit.filter(|_| generates) {
            pipeline::generate(&mut manager, emit, &target, self.output)?;
        }
        if let Some(comparison) = &request.compare {
            let mut artifact = Output::new(None);
            let subject = if Function::of_ranks(module).len() > 1 {
                Subject::Ranks(Function::main(module)?, &manager.context.weights)
            } else {
                pipeline::generate(&mut manager, Emit::Artifact, &target, &mut artifact)?;
                Subject::Artifact(artifact.take_held())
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

    /// Text may be rewritten in place, but a model or its weights cannot be made again from what replaces them.
    fn protect_inputs(&self, stored: &StoredWeights) -> Result<()> {
        let is_ir = matches!(self.source.contents, Contents::Text(_) | Contents::Bytecode(_));
        let rewrites_ir =
            is_ir && matches!(self.request.emit, Some(Emit::Mlir | Emit::Bytecode)) && !self.request.split_input;
        let inputs = [self.source.file.as_ref().filter(|_| !rewrites_ir), stored.file.as_ref()];
        let inputs: Vec<_> = inputs
            .into_iter()
            .flatten()
            .chain(self.request.queries.files())
            .filter_map(|path| path.canonicalize().ok())
            .collect();
        let mut outputs = self.request.output.iter().chain(&self.request.shape_log);
        match outputs.find(|output| output.canonicalize().is_ok_and(|output| inputs.contains(&output))) {
            Some(output) => {
                Err(Diagnostic::error(format!("will not overwrite {}, which is an input", output.display())))
            }
            None => Ok(()),
        }
    }
}
