//! `dynshape`: the shape system on the command line.

mod failure;
mod infer;
mod log;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use dynopt_shapes::{Claim, Constraint, Expr, Facts, ParseError, ReasoningLog, Truth, is_dim_name};

use failure::{Failure, Source};

/// Simplifies sizes, proves claims about them, and infers shapes from annotations.
#[derive(Parser)]
#[command(version)]
enum Command {
    #[command(flatten)]
    Query(Query),
    /// Checks a saved shape log with Z3, and names its earliest wrong step
    Replay { log: PathBuf },
}

#[derive(Subcommand)]
enum Query {
    /// Prints the canonical form of a size
    Simplify {
        /// Such as '4*((s + 3)//4)'
        #[arg(allow_hyphen_values = true)]
        expr: String,
        #[command(flatten)]
        options: Options,
    },
    /// Prints true, false or unknown
    Prove {
        /// Such as 's%4 == 0'
        #[arg(allow_hyphen_values = true)]
        claim: String,
        #[command(flatten)]
        options: Options,
    },
    /// Prints an op's output shapes as JSON
    Infer {
        /// Such as 'm k+, k+ n -> m n'; alternatives are parted by ';'
        #[arg(allow_hyphen_values = true)]
        annotation: String,
        /// The input shapes, such as '[["s", 8], [8, 4]]'; null is an input that is not a tensor
        #[arg(long, value_name = "JSON")]
        shapes: String,
        /// The keyword arguments, such as '{"h": 12}'
        #[arg(long, value_name = "JSON", default_value = "{}")]
        kwargs: String,
        #[command(flatten)]
        options: Options,
    },
}

#[derive(Args)]
struct Options {
    /// Constrains a dim, such as 's=and(mul(8),max(1000))'; other dims are dynamic
    #[arg(long, value_name = "NAME=CONSTRAINT")]
    dim: Vec<String>,
    /// Takes a claim as true
    #[arg(long, value_name = "CLAIM", allow_hyphen_values = true)]
    assume: Vec<String>,
    /// Checks each step of the reasoning with Z3
    #[arg(long)]
    validate_shapes: bool,
    /// Saves the reasoning, for `dynshape replay`
    #[arg(long, value_name = "FILE")]
    shape_log: Option<PathBuf>,
}

/// What a command prints: its result, and remarks for standard error.
struct Answer {
    result: String,
    notes: Vec<String>,
}

impl From<String> for Answer {
    fn from(result: String) -> Self {
        Self { result, notes: Vec::new() }
    }
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Query(query) => answer(&query),
        Command::Replay { log } => log::replay(&log).map(Answer::from),
    };
    let Err(failure) = outcome.and_then(print) else { return ExitCode::SUCCESS };
    // If standard error is closed too, the exit status is all that is left to tell.
    let _ = writeln!(io::stderr(), "{failure}");
    ExitCode::FAILURE
}

fn print(answer: Answer) -> Result<(), Failure> {
    let written = writeln!(io::stdout(), "{}", answer.result)
        .and_then(|()| answer.notes.iter().try_for_each(|note| writeln!(io::stderr(), "note: {note}")));
    match written {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::new(format!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}

fn answer(query: &Query) -> Result<Answer, Failure> {
    let (Query::Simplify { options, .. } | Query::Prove { options, .. } | Query::Infer { options, .. }) = query;
    let log = ReasoningLog::new();
    let mut facts = Facts::default();
    if options.validate_shapes || options.shape_log.is_some() {
        facts.record_into(&log);
    }
    for text in &options.dim {
        declare(&mut facts, Source::new("--dim", text))?;
    }
    for text in &options.assume {
        let source = Source::new("--assume", text);
        facts.assume(&source.parse()?).map_err(|error| source.blame(error))?;
    }
    let mut answer = match query {
        Query::Simplify { expr, .. } => simplify(&facts, Source::new("expression", expr))?.into(),
        Query::Prove { claim, .. } => prove(&facts, Source::new("claim", claim))?,
        Query::Infer { annotation, shapes, kwargs, .. } => infer::run(&facts, annotation, shapes, kwargs)?,
    };
    if let Some(path) = &options.shape_log {
        log::save(&log, path)?;
    }
    if options.validate_shapes {
        answer.notes.push(log::check(&log)?);
    }
    Ok(answer)
}

fn declare(facts: &mut Facts, source: Source) -> Result<(), Failure> {
    let (name, constraint) =
        source.text.split_once('=').ok_or_else(|| source.blame("expected NAME=CONSTRAINT, such as `s=mul(8)`"))?;
    if !is_dim_name(name.trim()) {
        return Err(source.error(0..name.len(), "expected a dim's name: letters, digits and `_`, with no digit first"));
    }
    let constraint: Constraint =
        constraint.parse().map_err(|error: ParseError| source.malformed(error.shifted(name.len() + 1)))?;
    facts.declare(name.trim(), &constraint).map_err(|error| source.blame(error))
}

fn refuse_zero_divisor(facts: &Facts, source: Source, expr: &Expr) -> Result<(), Failure> {
    match expr.divisors().find(|divisor| facts.simplify(divisor).as_int() == Some(0)) {
        Some(divisor) if divisor.as_int().is_some() => Err(source.blame("division by zero")),
        Some(divisor) => Err(source.blame(format!("division by zero: `{divisor}` is always 0"))),
        None => Ok(()),
    }
}

fn simplify(facts: &Facts, source: Source) -> Result<String, Failure> {
    let expr = source.parse()?;
    refuse_zero_divisor(facts, source, &expr)?;
    Ok(facts.simplify(&expr).to_string())
}

fn prove(facts: &Facts, source: Source) -> Result<Answer, Failure> {
    let claim: Claim = source.parse()?;
    let truth = facts.prove(&claim);
    let mut answer = Answer::from(truth.to_string());
    if truth == Truth::Unknown {
        claim.operands().into_iter().try_for_each(|operand| refuse_zero_divisor(facts, source, operand))?;
        answer.notes.extend(suggested_flags(facts, &claim).map(|flags| format!("true with {flags}")));
    }
    Ok(answer)
}

fn suggested_flags(facts: &Facts, claim: &Claim) -> Option<String> {
    let flags = facts.suggest(claim)?.into_iter().map(|(name, constraint)| format!("--dim '{name}={constraint}'"));
    Some(flags.collect::<Vec<_>>().join(" "))
}
