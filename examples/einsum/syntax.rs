//! The language, which has one statement on each line. `#` starts a comment.
//!
//!     input a[n, 4]                         a float32 tensor; a name is a size that may change from call to call
//!     c[i, k] = a[i, j] * b[j, k] + 0.5     each term is summed over the indices that are not on the left
//!     output c

use std::collections::HashMap;

pub enum Statement {
    Input(Access),
    Assign(Access, Vec<Term>),
    Output(String),
}

/// `a[i, j]`, or a bare name for a scalar.
pub struct Access {
    pub tensor: String,
    pub indices: Vec<String>,
}

pub struct Term {
    pub coefficient: f64,
    pub factors: Vec<Access>,
}

/// Checks all but sizes, which are dynopt's job. Each statement comes with the number of its line.
pub fn parse(text: &str) -> Result<Vec<(usize, Statement)>, String> {
    let mut ranks = HashMap::new();
    let lines = (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()));
    let numbered = |(number, line)| match statement(line, &mut ranks) {
        Ok(statement) => Ok((number, statement)),
        Err(why) => Err(format!("line {number}: {why}")),
    };
    lines.filter(|(_, line)| !line.is_empty()).map(numbered).collect()
}

fn statement(line: &str, ranks: &mut HashMap<String, usize>) -> Result<Statement, String> {
    if let Some(name) = line.strip_prefix("output ").map(str::trim) {
        ranks.get(name).ok_or_else(|| format!("{name} is not defined"))?;
        return Ok(Statement::Output(name.to_owned()));
    }
    if let Some(rest) = line.strip_prefix("input ") {
        let input = access(rest)?;
        ranks.insert(input.tensor.clone(), input.indices.len());
        return Ok(Statement::Input(input));
    }
    let (left, right) = line.split_once('=').ok_or("expected `input`, `output` or an assignment")?;
    let (result, terms) = (access(left)?, right.split('+').map(term).collect::<Result<Vec<_>, _>>()?);
    let factors = || terms.iter().flat_map(|term| &term.factors);
    if let Some(wrong) = factors().find(|factor| ranks.get(&factor.tensor) != Some(&factor.indices.len())) {
        return Err(format!("there is no tensor {} with {} axes", wrong.tensor, wrong.indices.len()));
    }
    for (position, index) in result.indices.iter().enumerate() {
        if result.indices[..position].contains(index) || !factors().any(|factor| factor.indices.contains(index)) {
            return Err(format!("index {index} must be on the right, and only once on the left"));
        }
    }
    ranks.insert(result.tensor.clone(), result.indices.len());
    Ok(Statement::Assign(result, terms))
}

fn term(text: &str) -> Result<Term, String> {
    let mut term = Term { coefficient: 1.0, factors: Vec::new() };
    for factor in text.split('*').map(str::trim) {
        match factor.parse::<f64>() {
            Ok(number) if !factor.starts_with(char::is_alphabetic) => term.coefficient *= number,
            _ => term.factors.push(access(factor)?),
        }
    }
    Ok(term)
}

fn access(text: &str) -> Result<Access, String> {
    let word = |word: &str| match word.trim() {
        word if !word.is_empty() && word.chars().all(|letter| letter.is_ascii_alphanumeric()) => Ok(word.to_owned()),
        _ => Err(format!("expected a tensor such as a[i, j], found `{}`", text.trim())),
    };
    match text.trim().strip_suffix(']').and_then(|rest| rest.split_once('[')) {
        Some((name, list)) => {
            Ok(Access { tensor: word(name)?, indices: list.split(',').map(word).collect::<Result<_, _>>()? })
        }
        None => Ok(Access { tensor: word(text)?, indices: Vec::new() }),
    }
}
