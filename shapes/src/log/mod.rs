//! A record of what was concluded about sizes and from which facts, for an SMT solver to check.
//!
//! As text, after a header line:
//!
//! ```text
//! facts 1 extends 0: s >= 0 and s%8 == 0
//! step 1 under 1 by simplify: s//4*4 == s
//! ```
//!
//! Facts 0 say only that no dim is negative.

mod smt;
mod validate;

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use indexmap::IndexSet;
use rustc_hash::FxHashSet;

use crate::{Claim, ParseError};
pub use validate::{Validation, ValidationError, validate};

const HEADER: &str = "dynopt shape log 1";

/// A shared handle: clones add to the same log. `Display` saves it and `FromStr` loads it.
#[derive(Clone, Debug, Default)]
pub struct ReasoningLog(Arc<Mutex<Entries>>);

#[derive(Debug, Default)]
struct Entries {
    /// Entry `i` is facts `i + 1`: the number of earlier facts, and what it adds to them.
    facts: IndexSet<(usize, Claim)>,
    conclusions: Vec<Conclusion>,
    /// Keeps a repeated query from being recorded again.
    recorded: FxHashSet<Conclusion>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Conclusion {
    facts: usize,
    reason: String,
    claim: Claim,
}

/// One conclusion, with the premises that bear on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// Counted from 1.
    pub number: usize,
    /// The kind of query, or the name of a rewrite rule.
    pub reason: String,
    pub claim: Claim,
    pub premises: Vec<Claim>,
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "step {} ({}): `{}`", self.number, self.reason, self.claim)
    }
}

impl ReasoningLog {
    pub fn new() -> Self {
        Self::default()
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn steps(&self) -> Vec<Step> {
        let entries = self.entries();
        let steps = entries.conclusions.iter().zip(1..).map(|(conclusion, number)| Step {
            number,
            reason: conclusion.reason.clone(),
            claim: conclusion.claim.clone(),
            premises: entries.premises_of(conclusion),
        });
        steps.collect()
    }
}

impl Entries {
    /// The premises linked to the claim by shared dims.
    fn premises_of(&self, conclusion: &Conclusion) -> Vec<Claim> {
        let entry = |number: usize| self.facts.get_index(number.checked_sub(1)?);
        let chain = std::iter::successors(entry(conclusion.facts), |(parent, _)| entry(*parent));
        let mut others: Vec<_> = chain.map(|(_, premise)| (premise, premise.dims())).collect();
        let mut dims = conclusion.claim.dims();
        let mut linked = Vec::new();
        while let Some(index) = others.iter().rposition(|(_, own)| !own.is_disjoint(&dims)) {
            let (premise, own) = others.remove(index);
            dims.extend(own);
            linked.push(premise.clone());
        }
        linked
    }
}

/// A place in a log: the facts under which conclusions are being drawn.
#[derive(Clone)]
pub(crate) struct Recorder {
    log: ReasoningLog,
    facts: usize,
}

impl Recorder {
    pub fn new(log: &ReasoningLog) -> Self {
        Self { log: log.clone(), facts: 0 }
    }

    pub fn assume(&mut self, premise: &Claim) {
        self.facts = self.log.entries().facts.insert_full((self.facts, premise.clone())).0 + 1;
    }

    pub fn conclude(&self, reason: &str, claim: Claim) {
        let conclusion = Conclusion { facts: self.facts, reason: reason.to_owned(), claim };
        let mut entries = self.log.entries();
        if entries.recorded.insert(conclusion.clone()) {
            entries.conclusions.push(conclusion);
        }
    }
}

impl Display for ReasoningLog {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let entries = self.entries();
        writeln!(f, "{HEADER}")?;
        for ((parent, premise), number) in entries.facts.iter().zip(1..) {
            writeln!(f, "facts {number} extends {parent}: {premise}")?;
        }
        for (Conclusion { facts, reason, claim }, number) in entries.conclusions.iter().zip(1..) {
            writeln!(f, "step {number} under {facts} by {reason}: {claim}")?;
        }
        Ok(())
    }
}

impl FromStr for ReasoningLog {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut lines = text.split_inclusive('\n');
        let header = lines.next().unwrap_or_default();
        if header.trim_start_matches('\u{feff}').trim() != HEADER {
            let message = format!("not a shape log: the first line must be `{HEADER}`");
            return Err(ParseError::new(0..header.trim_end().len(), message));
        }
        let mut loader = Loader { entries: Entries::default(), facts: vec![0] };
        let mut offset = header.len();
        for line in lines {
            if !line.trim().is_empty() {
                loader.line(line.trim_end()).map_err(|error| error.shifted(offset))?;
            }
            offset += line.len();
        }
        Ok(Self(Arc::new(Mutex::new(loader.entries))))
    }
}

struct Loader {
    entries: Entries,
    /// From the numbers in the text to those in `entries`, where equal facts are stored once.
    facts: Vec<usize>,
}

impl Loader {
    fn line(&mut self, line: &str) -> Result<(), ParseError> {
        let (head, body) = line.split_once(':').unwrap_or((line, ""));
        let fail = |message: String| ParseError::new(0..head.len(), message);
        let claim = || body.parse().map_err(|error: ParseError| error.shifted(line.len() - body.len()));
        let earlier = |number: &str| {
            let known = number.parse().ok().and_then(|number: usize| self.facts.get(number).copied());
            known.ok_or_else(|| fail(format!("facts {number} are not defined above this line")))
        };
        match head.split_whitespace().collect::<Vec<_>>().as_slice() {
            ["facts", number, "extends", parent] => {
                if number.parse() != Ok(self.facts.len()) {
                    return Err(fail(format!("expected facts {}", self.facts.len())));
                }
                let (index, _) = self.entries.facts.insert_full((earlier(parent)?, claim()?));
                self.facts.push(index + 1);
            }
            ["step", number, "under", facts, "by", reason] => {
                let expected = self.entries.conclusions.len() + 1;
                if number.parse() != Ok(expected) {
                    return Err(fail(format!("expected step {expected}")));
                }
                let conclusion = Conclusion { facts: earlier(facts)?, reason: (*reason).to_owned(), claim: claim()? };
                self.entries.conclusions.push(conclusion);
            }
            _ => {
                return Err(fail("expected `facts N extends M: ...` or `step N under M by REASON: ...`".to_owned()));
            }
        }
        Ok(())
    }
}
