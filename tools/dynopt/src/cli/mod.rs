//! The flags, and the request that they make.

mod debug_flags;
mod option_flags;
mod parse;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use clap::{ColorChoice, CommandFactory, Parser, ValueEnum};
use dynopt::driver::{Emit, Printing, Queries, Request, Selection, SourceQuery, Status, known_passes};
use dynopt::{CustomOp, Options};

use debug_flags::DebugFlags;
use option_flags::OptionFlags;
pub use parse::{Command, Display, parse};

/// Compiles a tensor program once, for every shape that its constraints allow.
#[derive(Parser)]
#[command(name = "dynopt", version, after_help = include_str!("examples.txt"), after_long_help = concat!(include_str!("examples.txt"), include_str!("guide.txt")), args_override_self = true)]
struct Arguments {
    /// A .pt2, .onnx, .mlir or .mlirbc file, or - for standard input
    #[arg(value_name = "IN", required_unless_present_any = ["list_passes", "list_options", "entry"])]
    program: Option<PathBuf>,

    /// Instead of IN, make this file's program one entry of an artifact; may be repeated
    #[arg(long, value_name = "NAME=FILE", value_parser = entry, conflicts_with = "program")]
    entry: Vec<(String, PathBuf)>,

    /// Where to write [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,

    /// What to write [default: artifact if OUT ends in .dynx, bytecode for .mlirbc, dot for .dot, else mlir]
    #[arg(long, value_name = "FORM")]
    emit: Option<Form>,

    #[command(flatten)]
    options: OptionFlags,

    /// Let a .pt2 file call an op of another library, as in 'mylib::blur=n c -> n c'
    #[arg(long, value_name = "NAME[=ANNOTATION]", help_heading = "Custom ops", value_parser = custom_op)]
    custom_op: Vec<CustomOp>,

    /// The same, for an op that must be called even if its results are unused
    #[arg(long, value_name = "NAME[=ANNOTATION]", help_heading = "Custom ops", value_parser = custom_op)]
    effectful_op: Vec<CustomOp>,

    /// Declare the custom ops of this shared library, whose functions --interpret calls
    #[arg(long, value_name = "LIB.so", help_heading = "Custom ops")]
    plugin: Vec<PathBuf>,

    /// Report the dims, the checks left for run time, the kernels and the memory
    #[arg(long)]
    explain: bool,

    /// When to use colour; auto is on a terminal, unless NO_COLOR is set
    #[arg(long, alias = "colour", value_name = "WHEN", default_value = "auto")]
    color: ColorChoice,

    /// Do not report the progress of a run that takes over two seconds [env: DYNOPT_PROGRESS=0]
    #[arg(long)]
    no_progress: bool,

    /// Print the table of options as JSON, for the generated docs
    #[arg(long, hide = true)]
    list_options: bool,

    /// Write the report of --explain, --find-module, --find-op or --match as JSON
    #[arg(long)]
    json: bool,

    /// With --emit=dot, draw every layer and every rank, instead of one of each kind
    #[arg(long)]
    unfolded: bool,

    /// List the ops of each call of a module of this class, as in Linear; may be repeated
    #[arg(long, value_name = "CLASS", help_heading = "Finding things", conflicts_with_all = ["explain", "interpret"])]
    find_module: Vec<String>,

    /// List the ops of each call of a source op, as in aten.linear; may be repeated
    #[arg(long, value_name = "OP", help_heading = "Finding things", conflicts_with_all = ["explain", "interpret"])]
    find_op: Vec<String>,

    /// List the subgraphs that the dyn functions in this file match, after the listed passes
    #[arg(long = "match", value_name = "FILE", help_heading = "Finding things", conflicts_with_all = ["explain", "interpret"])]
    patterns: Option<PathBuf>,

    /// Replace the matches of the patterns in this file, after the listed passes; may be repeated
    #[arg(long, value_name = "FILE", help_heading = "Finding things")]
    replace: Vec<PathBuf>,

    /// Run passes, as in 'builtin.module(func.func(infer-shapes,cse))'; --NAME runs one
    #[arg(long, short = 'p', value_name = "PASSES", help_heading = "Passes")]
    pass_pipeline: Vec<String>,

    /// Set an option for every run of a pass, as in simplify.max-rounds=2
    #[arg(long, value_name = "PASS.OPTION=VALUE", help_heading = "Passes")]
    pass_option: Vec<String>,

    /// List the passes of dynopt, with their options, and those of MLIR
    #[arg(long, help_heading = "Passes")]
    list_passes: bool,

    /// Verify the IR after each pass of a compile, as is always done after a listed pass
    #[arg(long, help_heading = "Passes")]
    verify_each: bool,

    /// Print the IR after each pass, to standard error
    #[arg(long, help_heading = "Passes")]
    mlir_print_ir_after_all: bool,

    /// Print the IR after these passes
    #[arg(long, value_name = "PASS,...", value_delimiter = ',', help_heading = "Passes")]
    mlir_print_ir_after: Vec<String>,

    /// Print the IR before each pass
    #[arg(long, help_heading = "Passes")]
    mlir_print_ir_before_all: bool,

    /// Print the IR before these passes
    #[arg(long, value_name = "PASS,...", value_delimiter = ',', help_heading = "Passes")]
    mlir_print_ir_before: Vec<String>,

    /// Print source locations, so that saved text keeps each op's origins
    #[arg(long, help_heading = "Passes")]
    mlir_print_debuginfo: bool,

    /// Print ops in MLIR's generic form
    #[arg(long, help_heading = "Passes")]
    mlir_print_op_generic: bool,

    /// Print the time of each pass, to standard error
    #[arg(long, help_heading = "Passes")]
    mlir_timing: bool,

    /// Treat each piece between `// -----` lines as a program of its own
    #[arg(long, help_heading = "Testing")]
    split_input_file: bool,

    /// Succeed only if the diagnostics are those that `// expected-error {{...}}` comments name
    #[arg(long, help_heading = "Testing")]
    verify_diagnostics: bool,

    /// Run the program on the reference interpreter; OUT takes the results, as for dynrun
    #[arg(long, help_heading = "Testing", conflicts_with_all = ["emit", "explain", "split_input_file"])]
    interpret: bool,

    /// Inputs for --interpret, --compare, --reduce and --bisect: FILE.npz, FILE.safetensors or NAME=FILE.npy; may be repeated
    #[arg(long, value_name = "[NAME=]FILE", help_heading = "Testing")]
    input: Vec<PathBuf>,

    /// Check every step of shape reasoning with Z3
    #[arg(long, help_heading = "Testing")]
    validate_shapes: bool,

    /// Save the steps of shape reasoning
    #[arg(long, value_name = "FILE", help_heading = "Testing")]
    shape_log: Option<PathBuf>,

    #[command(flatten)]
    debug: DebugFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Form {
    Mlir,
    Bytecode,
    Llvm,
    Asm,
    Artifact,
    Ptx,
    Dot,
}

fn entry(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (name, file) = text.split_once('=').ok_or("expected NAME=FILE, as in decode=decoder.pt2")?;
    Ok((name.to_owned(), file.into()))
}

fn custom_op(text: &str) -> Result<CustomOp, &'static str> {
    let (name, annotation) = text.split_once('=').map_or((text, None), |(name, annotation)| (name, Some(annotation)));
    if name.trim().is_empty() || name.contains("->") {
        return Err("expected NAME or NAME=ANNOTATION, as in 'mylib::blur=n c -> n c'");
    }
    Ok(annotation.into_iter().fold(CustomOp::new(name.trim()), CustomOp::annotation))
}

impl Arguments {
    fn into_request(self, base: &Options) -> Result<Request, String> {
        let is_flag = |name: &str| Self::command().get_arguments().any(|flag| flag.get_long() == Some(name));
        if let Some(pass) = known_passes(base).iter().find(|pass| is_flag(pass.name())) {
            return Err(format!("a pass cannot be called {}, as a flag is", pass.name()));
        }
        if !(self.input.is_empty() || self.interpret || self.debug.takes_inputs()) {
            return Err("--input is for --interpret, --compare, --reduce and --bisect".to_owned());
        }
        let is_file = |path: &PathBuf| path != Path::new("-");
        let output = self.output.clone().filter(is_file);
        let emit = self.emit()?;
        if matches!(emit, Some(Emit::Artifact | Emit::Bytecode)) {
            if self.split_input_file {
                return Err("--split-input-file can only write text".to_owned());
            }
            if output.is_none() && std::io::stdout().is_terminal() {
                return Err("this output is binary: name a file for it with -o".to_owned());
            }
        }
        if self.json && !self.reports() {
            return Err("--json needs --explain, --find-module, --find-op or --match".to_owned());
        }
        if self.unfolded && emit != Some(Emit::Dot) {
            return Err("--unfolded needs --emit=dot".to_owned());
        }
        let request = Request {
            queries: self.queries(),
            json: self.json,
            unfolded: self.unfolded,
            emit,
            output,
            options: self.options(base.clone()),
            pipelines: self.pass_pipeline,
            pass_options: self.pass_option,
            max_rewrites: self.debug.max_rewrites,
            compare: self.debug.comparison(&self.input),
            search: self.debug.search(&self.input),
            reproducer: self.debug.reproducer(),
            plugins: self.plugin,
            command: None,
            executable: None,
            status: Status::default(),
            input: self.program.filter(is_file),
            entries: self.entry,
            interpret: self.interpret.then_some(self.input),
            explain: self.explain,
            printing: Printing { locations: self.mlir_print_debuginfo, generic: self.mlir_print_op_generic },
            split_input: self.split_input_file,
            verify_diagnostics: self.verify_diagnostics,
            verify_each: self.verify_each,
            print_before: Selection { all: self.mlir_print_ir_before_all, names: self.mlir_print_ir_before },
            print_after: Selection { all: self.mlir_print_ir_after_all, names: self.mlir_print_ir_after },
            timing: self.mlir_timing,
            validate_shapes: self.validate_shapes,
            shape_log: self.shape_log,
        };
        request.check().map_err(|error| [vec![error.message], error.notes].concat().join("; "))?;
        Ok(request)
    }

    fn emit(&self) -> Result<Option<Emit>, String> {
        let ends_in =
            |end| self.output.as_deref().and_then(Path::extension).is_some_and(|found| found.eq_ignore_ascii_case(end));
        if self.debug.takes_inputs() {
            return Ok(None);
        }
        Ok(Some(match self.emit {
            Some(Form::Ptx) => Emit::Ptx,
            Some(Form::Dot) => Emit::Dot,
            Some(Form::Mlir) => Emit::Mlir,
            Some(Form::Bytecode) => Emit::Bytecode,
            Some(Form::Llvm) => Emit::Llvm,
            Some(Form::Asm) => Emit::Asm,
            Some(Form::Artifact) => Emit::Artifact,
            None if self.interpret || (self.reports() && self.output.is_none()) => return Ok(None),
            None if ends_in("dynx") => Emit::Artifact,
            None if ends_in("mlirbc") => Emit::Bytecode,
            None if ends_in("dot") => Emit::Dot,
            None => Emit::Mlir,
        }))
    }

    fn reports(&self) -> bool {
        self.explain || self.queries().has_questions()
    }

    fn queries(&self) -> Queries {
        let modules = self.find_module.iter().cloned().map(SourceQuery::Module);
        let groups = modules.chain(self.find_op.iter().cloned().map(SourceQuery::Op)).collect();
        Queries { replacements: self.replace.clone(), groups, patterns: self.patterns.clone() }
    }

    /// The flags add to what the driver's author has chosen.
    fn options(&self, mut options: Options) -> Options {
        self.options.apply(options.choices_mut());
        let effectful: Vec<_> = self.effectful_op.iter().map(|op| op.clone().effects(true)).collect();
        self.custom_op.iter().chain(&effectful).fold(options, Options::custom_op)
    }
}
