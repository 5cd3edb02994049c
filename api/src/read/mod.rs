//! Turns a source into a verified module, with the user's constraints added.

mod bytecode;
mod entries;
mod nesting;
mod overrides;
mod padding;
mod state;

use std::path::Path;

use dynopt_dialects::ir::{Op, parse_module};
use dynopt_dialects::{Diagnostic, Function, Result, SourcePoint, verify};
use dynopt_import::Imported;
use dynopt_passes::PassContext;
use melior::Context;
use melior::ir::{Location, Module};

pub(crate) use bytecode::with_checksum;
pub(crate) use nesting::check_nesting;

use crate::custom;
use crate::options::Options;
use crate::source::{Contents, Source};
use crate::weights::{self, StoredWeights};

/// A verified module, and where its weights are.
pub(crate) struct Program<'c> {
    context: &'c Context,
    owner: Module<'c>,
    pub stored: StoredWeights,
}

impl Program<'_> {
    pub fn module(&self) -> Op<'_> {
        Op::of_module(self.context, &self.owner)
    }

    /// `are_needed` makes it an error for a weight to have no file and no value.
    pub fn load_weights(&mut self, source: &Source, shared: &mut PassContext, are_needed: bool) -> Result<()> {
        self.stored.load(Op::of_module(self.context, &self.owner), &source.replacement_weights(), shared, are_needed)
    }

    /// Loads whatever weights the program has a file or a value for. It need not have them all.
    pub fn with_weights(mut self, source: &Source, shared: &mut PassContext) -> Result<Self> {
        self.load_weights(source, shared, false)?;
        Ok(self)
    }
}

/// The weights of an export go into `shared`. Those that IR refers to are not read yet.
pub(crate) fn read<'c>(
    context: &'c Context,
    source: &Source,
    options: &Options,
    shared: &mut PassContext,
) -> Result<Program<'c>> {
    let owner = load(context, source, options, shared)?;
    let stored = StoredWeights::locate(Op::of_module(context, &owner), source.folder(), shared)?;
    Ok(Program { context, owner, stored })
}

/// Another copy of the program and its weights, which no pass has touched.
pub(crate) fn read_afresh<'c>(
    context: &'c Context,
    source: &Source,
    options: &Options,
) -> Result<(Program<'c>, PassContext)> {
    let mut shared = PassContext::default();
    Ok((read(context, source, options, &mut shared)?.with_weights(source, &mut shared)?, shared))
}

fn load<'c>(context: &'c Context, source: &Source, options: &Options, shared: &mut PassContext) -> Result<Module<'c>> {
    custom::check_annotations(&options.custom_ops)?;
    let module = parse(context, source, options, shared)?;
    let op = Op::of_module(context, &module);
    custom::mark_effects(op, &options.custom_ops);
    state::apply(op, &options.choices.state)?;
    overrides::apply(op, &options.choices, &mut shared.diagnostics)?;
    verify(op)?;
    if !options.choices.padding.is_empty() {
        padding::apply(op, &options.choices.padding, shared)?;
    }
    if options.choices.weights_as_inputs {
        Function::all(op).into_iter().for_each(weights::make_inputs);
        verify(op)?;
    }
    Ok(module)
}

/// The module as the source has it, not yet verified.
fn parse<'c>(context: &'c Context, source: &Source, options: &Options, shared: &mut PassContext) -> Result<Module<'c>> {
    let module = match &source.contents {
        Contents::Entries(parts) => join(context, parts, options, shared)?,
        Contents::Text(text) => {
            check_nesting(text, &source.name)?;
            let module = parse_module(context, text.as_bytes(), &source.name, &mut shared.diagnostics)?;
            name_inputs(Op::of_module(context, &module), text, &source.name);
            module
        }
        Contents::Bytecode(bytes) => bytecode::parse(context, bytes, &source.name)?,
        Contents::OwnBytecode(bytes) => parse_module(context, bytes, &source.name, &mut shared.diagnostics)?,
        Contents::Traced(json) => import(context, options, shared, |module, options| {
            dynopt_import::import_traced(json, &source.weights, module, options)
        })?,
        Contents::Onnx(file) => import(context, options, shared, |module, chosen| {
            // An option that fails now may name a dim that the graph has yet to define. It is applied again below.
            let constrain = |module: Op<'_>| drop(overrides::apply(module, &options.choices, &mut Vec::new()));
            dynopt_import::import_onnx(file, module, chosen, &constrain)
        })?,
        Contents::Export(path) => import_file(context, path, options, shared)?,
        Contents::SpooledExport(path) => import_file(context, path, options, shared).map_err(|error| Diagnostic {
            message: error.message.replace(&path.display().to_string(), &source.name),
            ..error
        })?,
    };
    if let Contents::Export(path) = &source.contents {
        weights::refer_to(Op::of_module(context, &module), path);
    }
    Ok(module)
}

fn join<'c>(
    context: &'c Context,
    parts: &[(String, Source)],
    options: &Options,
    shared: &mut PassContext,
) -> Result<Module<'c>> {
    entries::check_names(parts.iter().map(|(name, _)| name.as_str()))?;
    let joined = Module::new(Location::unknown(context));
    for (name, source) in parts {
        let mut own = PassContext::default();
        let mut add = || {
            let owner = parse(context, source, options, &mut own)?;
            let part = Op::of_module(context, &owner);
            verify(part)?;
            let mut stored = StoredWeights::locate(part, source.folder(), &mut own)?;
            stored.load(part, &source.replacement_weights(), &mut own, true)?;
            entries::add(Op::of_module(context, &joined), name, part, &own.weights, &mut shared.weights)
        };
        let added = add();
        shared.diagnostics.append(&mut own.diagnostics);
        added.map_err(|error| error.with_note(format!("in entry {name}")))?;
    }
    entries::share_state(Op::of_module(context, &joined));
    Ok(joined)
}

fn import_file<'c>(
    context: &'c Context,
    path: &Path,
    options: &Options,
    shared: &mut PassContext,
) -> Result<Module<'c>> {
    import(context, options, shared, |module, options| dynopt_import::import(path, module, options))
}

fn import<'c>(
    context: &'c Context,
    options: &Options,
    shared: &mut PassContext,
    build: impl FnOnce(Op<'_>, &dynopt_import::Options) -> std::result::Result<Imported, Vec<Diagnostic>>,
) -> Result<Module<'c>> {
    let module = Module::new(Location::unknown(context));
    let options = dynopt_import::Options {
        choices: options.choices.clone(),
        custom_ops: custom::for_importer(&options.custom_ops),
    };
    match build(Op::of_module(context, &module), &options) {
        Ok(imported) => {
            shared.weights = imported.weights;
            shared.diagnostics.extend(imported.warnings);
        }
        Err(mut errors) => {
            let last = errors.pop().expect("a failed import says why");
            shared.diagnostics.append(&mut errors);
            return Err(last);
        }
    }
    Ok(module)
}

/// MLIR forgets that an argument was written `%x`, but its location still points there.
fn name_inputs(module: Op<'_>, text: &str, file: &str) {
    let lines: Vec<&str> = text.lines().collect();
    for function in Function::all(module) {
        for (index, input) in function.inputs().into_iter().enumerate() {
            let point = SourcePoint::of(input.location()).filter(|point| point.file == file);
            let written = point.and_then(|point| {
                let from_there = lines.get(point.line.checked_sub(1)?)?.get(point.column.checked_sub(1)?..)?;
                let name = from_there.strip_prefix('%')?.split(':').next()?.trim_end();
                let is_name = |letter: char| letter.is_ascii_alphanumeric() || "_$.-".contains(letter);
                // `%0` and `%arg0` are a printer's names, not the author's.
                let is_numbered = name.strip_prefix("arg").unwrap_or(name).parse::<u64>().is_ok();
                (name.chars().all(is_name) && !is_numbered).then(|| name.to_owned())
            });
            let is_named = function.input_attribute::<melior::ir::Attribute>(index, Function::NAME).is_some();
            if let Some(name) = written.filter(|_| !is_named) {
                function.set_input_attribute(index, Function::NAME, &name);
            }
        }
        function.update_signature();
    }
}
