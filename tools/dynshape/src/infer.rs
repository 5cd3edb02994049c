//! `dynshape infer`: shapes and keyword arguments from JSON, and the result as JSON.

use std::collections::{BTreeMap, BTreeSet};

use dynopt_shapes::{Annotation, Expr, Facts};
use serde_json::Value;

use crate::failure::{Failure, Source};
use crate::{Answer, refuse_zero_divisor, suggested_flags};

pub fn run(facts: &Facts, annotation: &str, shapes: &str, kwargs: &str) -> Result<Answer, Failure> {
    let source = Source::new("annotation", annotation);
    let alternatives = Annotation::parse_alternatives(annotation).map_err(|error| source.malformed(error))?;
    let mut reader = Reader { facts, given: [shapes, kwargs], stand_ins: BTreeSet::new() };
    let inputs = reader.shapes(Source::new("--shapes", shapes))?;
    let kwargs = reader.kwargs(Source::new("--kwargs", kwargs), &alternatives)?;
    let inference = Annotation::infer_first(&alternatives, &inputs, &kwargs, facts)
        .map_err(|error| source.error(error.span, error.message))?;

    let shapes = inference.outputs.iter().map(|shape| match shape {
        Some(sizes) => list(sizes.iter().map(|size| reader.json_of(size.as_ref()).to_string())),
        None => Value::Null.to_string(),
    });
    let notes = inference.conditions.iter().map(|condition| {
        let flags = suggested_flags(facts, condition).filter(|_| condition.dims().is_disjoint(&reader.stand_ins));
        format!("needs `{condition}`{}", flags.map(|flags| format!(", true with {flags}")).unwrap_or_default())
    });
    Ok(Answer { result: list(shapes), notes: notes.collect() })
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

fn json(source: Source) -> Result<Value, Failure> {
    serde_json::from_str(source.text).map_err(|error| {
        let lines = source.text.split_inclusive('\n').take(error.line().saturating_sub(1));
        let start = lines.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
        source.error(start..start + 1, format!("malformed JSON: {error}"))
    })
}

struct Reader<'a> {
    facts: &'a Facts,
    given: [&'a str; 2],
    /// Dims made up for sizes given as "?".
    stand_ins: BTreeSet<String>,
}

impl Reader<'_> {
    fn shapes(&mut self, source: Source) -> Result<Vec<Option<Vec<Expr>>>, Failure> {
        let Value::Array(shapes) = json(source)? else {
            return Err(source.blame("expected a list of shapes, such as [[\"s\", 8], [8, 4]]"));
        };
        let shapes = shapes.iter().enumerate().map(|(input, shape)| match shape {
            Value::Null => Ok(None),
            Value::Array(sizes) => {
                let sizes = sizes.iter().enumerate().map(|(axis, size)| {
                    let place = format!("dim {axis} of input {input}");
                    let problem =
                        || source.blame(format!("{place} must be a 64-bit whole number or an expression string"));
                    self.size(&place, size)?.ok_or_else(problem)
                });
                sizes.collect::<Result<_, _>>().map(Some)
            }
            _ => Err(source.blame(format!("input {input} must be a list of sizes, or null"))),
        });
        shapes.collect()
    }

    /// Reads only the arguments that the annotation names, so the others may be anything.
    fn kwargs(&mut self, source: Source, alternatives: &[Annotation]) -> Result<BTreeMap<String, Expr>, Failure> {
        let Value::Object(given) = json(source)? else {
            return Err(source.blame("expected an object of keyword arguments, such as {\"h\": 12}"));
        };
        let sizes: BTreeSet<String> = alternatives.iter().flat_map(Annotation::size_keywords).collect();
        let dependencies: BTreeSet<String> = alternatives.iter().flat_map(Annotation::dependencies).collect();
        let mut kwargs = BTreeMap::new();
        for (name, value) in given {
            let place = format!("keyword argument {name}");
            let expr = if sizes.contains(&name) {
                self.size(&place, &value)?
            } else if dependencies.contains(&name) {
                Some(self.dynamic_part(&place, &value)?.unwrap_or_else(|| Expr::int(0)))
            } else {
                None
            };
            kwargs.extend(expr.map(|expr| (name, expr)));
        }
        Ok(kwargs)
    }

    /// `None` for a value that is neither an integer nor a string.
    fn size(&mut self, place: &str, value: &Value) -> Result<Option<Expr>, Failure> {
        let Value::String(text) = value else { return Ok(value.as_i64().map(Expr::int)) };
        if text.trim() == "?" {
            return Ok(Some(self.stand_in()));
        }
        let source = Source::new(place, text);
        let size = source.parse()?;
        refuse_zero_divisor(self.facts, source, &size)?;
        Ok(Some(size))
    }

    /// The first dynamic size in an argument, which may be a list such as a padding.
    fn dynamic_part(&mut self, place: &str, value: &Value) -> Result<Option<Expr>, Failure> {
        match value {
            Value::Array(items) => items.iter().find_map(|item| self.dynamic_part(place, item).transpose()).transpose(),
            _ => Ok(self.size(place, value)?.filter(|size| self.facts.is_dynamic(size))),
        }
    }

    fn stand_in(&mut self) -> Expr {
        let mut name = format!("unknown{}", self.stand_ins.len());
        while self.given.iter().any(|text| text.contains(&name)) {
            name.push('_');
        }
        self.stand_ins.insert(name.clone());
        Expr::dim(&name)
    }

    fn json_of(&self, size: Option<&Expr>) -> Value {
        match size.filter(|size| size.dims().is_disjoint(&self.stand_ins)) {
            Some(size) => size.as_int().map_or_else(|| size.to_string().into(), Value::from),
            None => "?".into(),
        }
    }
}
