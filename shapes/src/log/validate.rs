//! Replays a log through the `z3` executable.

use std::fmt::{self, Display, Formatter};
use std::io::{self, Write};
use std::process::{Command, Stdio};

use thiserror::Error;

use super::smt::{PRELUDE, Query};
use super::{ReasoningLog, Step};

/// Z3's work on one step is bounded by count. Parts of its nonlinear solver do not count their work, so a time
/// limit stands behind that; it can only leave a step undecided.
const LIMITS: &str = "(set-option :rlimit 2000000)\n(set-option :timeout 10000)\n";

/// Z3 has two arithmetic solvers, and each decides steps that the other cannot.
const SECOND_OPINIONS: [&str; 2] = ["(set-option :smt.arith.solver 2)\n", "(set-option :smt.arith.solver 6)\n"];

/// The outcome of a replay that found no wrong step.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Validation {
    pub confirmed: usize,
    /// The steps that Z3 could neither confirm nor refute.
    pub undecided: Vec<Step>,
}

impl Display for Validation {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let total = self.confirmed + self.undecided.len();
        write!(f, "Z3 confirmed {} of {total} shape steps", self.confirmed)?;
        self.undecided.iter().try_for_each(|step| write!(f, "\nundecided: {step}"))
    }
}

#[derive(Debug, Error)]
pub enum ValidationError {
    /// The earliest step that Z3 refutes, and values of the dims that show it.
    #[error("{step} is wrong{}", described(counterexample))]
    WrongStep { step: Box<Step>, counterexample: Vec<(String, String)> },
    #[error("cannot run `z3`, which shape validation needs: {0}")]
    NoSolver(#[from] io::Error),
    #[error("`z3` gave an unexpected answer: {0}")]
    BadAnswer(String),
}

fn described(counterexample: &[(String, String)]) -> String {
    let values: Vec<String> = counterexample.iter().map(|(name, value)| format!("{name} = {value}")).collect();
    if values.is_empty() { String::new() } else { format!(" at {}", values.join(", ")) }
}

/// Asks Z3 whether each step follows from its premises.
pub fn validate(log: &ReasoningLog) -> Result<Validation, ValidationError> {
    let steps = log.steps();
    let checks: String = steps.iter().map(|step| format!("(push)\n{}(pop)\n", Query::new(step).check())).collect();
    let answers = run_z3(&checks, "")?;
    if answers.len() != steps.len() {
        return Err(ValidationError::BadAnswer(format!("{} lines for {} steps", answers.len(), steps.len())));
    }
    let mut validation = Validation::default();
    for (step, answer) in steps.into_iter().zip(answers) {
        if answer == "unsat" || is_confirmed_alone(&step)? {
            validation.confirmed += 1;
        } else if answer == "sat" {
            return Err(ValidationError::WrongStep { step: Box::new(step), counterexample: Vec::new() });
        } else {
            validation.undecided.push(step);
        }
    }
    Ok(validation)
}

/// Z3 is stronger on a single query than between `push` and `pop`, and can then show a counterexample.
fn is_confirmed_alone(step: &Step) -> Result<bool, ValidationError> {
    let query = Query::new(step);
    for options in SECOND_OPINIONS {
        let mut lines = run_z3(&(query.check() + &query.values()), options)?.into_iter();
        match lines.next().unwrap_or_default().as_str() {
            "unsat" => return Ok(true),
            "unknown" => {}
            "sat" => {
                let counterexample = query.dims.into_iter().zip(lines).collect();
                return Err(ValidationError::WrongStep { step: Box::new(step.clone()), counterexample });
            }
            other => return Err(ValidationError::BadAnswer(other.to_owned())),
        }
    }
    Ok(false)
}

fn run_z3(commands: &str, options: &str) -> Result<Vec<String>, ValidationError> {
    let script = [options, PRELUDE, LIMITS, commands].concat();
    let mut z3 = Command::new("z3");
    let mut child =
        z3.args(["-smt2", "-in"]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let stdin = child.stdin.take();
    // Written from another thread, or both sides could wait on a full pipe. A failed write shows as missing answers.
    let output = std::thread::scope(|scope| {
        scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(script.as_bytes())));
        child.wait_with_output()
    })?;
    Ok(String::from_utf8_lossy(&output.stdout).lines().map(str::to_owned).collect())
}
