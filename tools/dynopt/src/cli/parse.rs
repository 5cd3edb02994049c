//! Reads the process's arguments: passes as flags, a reproducer's flags, and plugins.

use std::ffi::OsString;
use std::io::IsTerminal;

use clap::error::ErrorKind;
use clap::{ColorChoice, CommandFactory, FromArgMatches};
use dynopt::driver::{Diagnostic, Replay, Request, UpstreamPass, known_passes};
use dynopt::{CustomOp, Options};

use super::{Arguments, Form};
use crate::terminal;

pub enum Command {
    ListOptions,
    ListPasses,
    Run(Box<Request>),
}

/// How standard error is used.
#[derive(Clone, Copy)]
pub struct Display {
    pub colour: bool,
    pub progress: bool,
}

/// Exits with status 2 on bad usage. An error is a reproducer or a plugin that cannot be read.
pub fn parse(given: &[OsString], base: &Options) -> (Result<Command, Diagnostic>, Display) {
    let mut arguments = read(given, base);
    let display = Display {
        colour: has_colour(arguments.color, &std::io::stderr()),
        progress: !arguments.no_progress && std::env::var_os("DYNOPT_PROGRESS").is_none_or(|value| value != "0"),
    };
    if arguments.list_options {
        return (Ok(Command::ListOptions), display);
    }
    if arguments.list_passes {
        return (Ok(Command::ListPasses), display);
    }
    if let Some(file) = arguments.program.clone().filter(|_| arguments.debug.run_reproducer) {
        let Replay { flags, input } = match Replay::read(&file) {
            Ok(replay) => replay,
            Err(error) => return (Err(error), display),
        };
        arguments = read(&[&given[..1], &flags, &given[1..]].concat(), base);
        arguments.program = input.or(Some(file));
        if matches!(arguments.emit, Some(Form::Artifact | Form::Bytecode)) && !arguments.debug.searches() {
            arguments.output.get_or_insert("/dev/null".into());
        }
    }
    match arguments.plugin.iter().map(CustomOp::from_plugin).collect::<Result<Vec<_>, _>>() {
        // They go first, so that a flag may give one of them another annotation.
        Ok(ops) => drop(arguments.custom_op.splice(..0, ops.concat())),
        Err(error) => return (Err(Diagnostic::error(error)), display),
    }
    match arguments.into_request(base) {
        Ok(request) => {
            let command = given.first().map(|name| name.to_string_lossy().into_owned());
            (Ok(Command::Run(Box::new(Request { command, ..request }))), display)
        }
        Err(message) => command_line(given).error(ErrorKind::ValueValidation, message).exit(),
    }
}

fn has_colour(choice: ColorChoice, stream: &impl IsTerminal) -> bool {
    let is_unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    choice == ColorChoice::Always || (choice == ColorChoice::Auto && terminal::is_capable(stream) && !is_unwanted)
}

/// Help and usage errors are printed during parsing, so their colour is settled before it.
fn command_line(given: &[OsString]) -> clap::Command {
    let words: Vec<_> = given.iter().flat_map(|word| word.to_str().unwrap_or("").splitn(2, '=')).collect();
    let mut choices = words.windows(2).filter(|pair| ["--color", "--colour"].contains(&pair[0]));
    Arguments::command().color(choices.next_back().and_then(|pair| pair[1].parse().ok()).unwrap_or_default())
}

/// Rewrites `--cse` and `--canonicalize=top-down` as `--pass-pipeline`, which keeps them in order. As in `mlir-opt`,
/// one dash will do for a long flag.
fn with_passes_as_pipelines(mut arguments: impl Iterator<Item = OsString>, base: &Options) -> Vec<OsString> {
    let passes = known_passes(base);
    let command = Arguments::command();
    let rewrite = |argument: &str| {
        let flag = argument.strip_prefix("--").or(argument.strip_prefix('-'))?;
        let (name, options) = flag.split_once('=').unwrap_or((flag, ""));
        if command.get_arguments().any(|known| known.get_long() == Some(name)) {
            return Some(format!("--{flag}"));
        }
        let is_pass = passes.iter().any(|pass| pass.name() == name) || (name.len() > 1 && UpstreamPass::exists(name));
        is_pass.then(|| format!("--pass-pipeline={name}{{{options}}}"))
    };
    let mut rewritten = Vec::new();
    while let Some(argument) = arguments.next() {
        if argument == "--" {
            rewritten.extend([argument].into_iter().chain(arguments.by_ref()));
        } else {
            rewritten.push(argument.to_str().and_then(rewrite).map_or(argument, OsString::from));
        }
    }
    rewritten
}

fn read(given: &[OsString], base: &Options) -> Arguments {
    let matches = command_line(given).get_matches_from(with_passes_as_pipelines(given.iter().cloned(), base));
    Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}
