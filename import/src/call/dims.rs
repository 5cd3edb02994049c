//! The export's symbols (`s43`) as named dims (`input_ids_0`).

use std::collections::{BTreeMap, HashMap, HashSet};

use dynopt_dialects::{Diagnostic, DimDeclaration, Result};
use dynopt_shapes::{Constraint, Expr, solve_dims};
use melior::Context;

use crate::file::python::Python;
use crate::file::schema::{Bounds, Program, SymInt, TensorMeta, Tracer};
use crate::names::{identifier, unique};

pub struct Symbols<'a> {
    pub context: &'a Context,
    pub tracer: Tracer,
    bounds: &'a HashMap<String, Bounds>,
    /// The dim of each symbol in the sizes of the inputs.
    dims: HashMap<String, String>,
    pub declarations: BTreeMap<String, DimDeclaration>,
}

impl<'a> Symbols<'a> {
    pub fn of_inputs(program: &'a Program, inputs: &[(&str, &TensorMeta)], context: &'a Context) -> Result<Self> {
        let mut sizes = Vec::new();
        for (input, meta) in inputs {
            for (axis, size) in meta.sizes.iter().enumerate() {
                let Some(expression) = to_size(size, &|symbol| Some(Expr::dim(symbol))) else {
                    bail!("the size of {input}[{axis}] is not an expression that dynopt can read")
                };
                sizes.push((expression, size.example(), format!("{}_{axis}", identifier(input))));
            }
        }
        // A symbol is named after an axis that it is the whole size of, if there is one.
        sizes.sort_by_key(|(expression, ..)| expression.as_dim().is_none());
        let known: Vec<_> = sizes.iter().filter_map(|(size, example, _)| Some((size.clone(), (*example)?))).collect();
        let examples = solve_dims(&known)
            .map_err(|error| Diagnostic::error(format!("the example inputs do not fit their sizes: {error}")))?;

        let (bounds, tracer) = (&program.range_constraints, program.tracer);
        let mut symbols = Self { context, tracer, bounds, dims: HashMap::new(), declarations: BTreeMap::new() };
        let mut taken = HashSet::new();
        for (expression, _, name) in &sizes {
            for symbol in expression.dims() {
                if symbols.dims.contains_key(&symbol) {
                    continue;
                }
                let dim = unique(name, &mut taken);
                let example = examples.get(&symbol).copied();
                let constraint = constraint(bounds.get(&symbol), example, tracer);
                let declaration = DimDeclaration { constraint, example };
                symbols.declarations.insert(dim.clone(), declaration);
                symbols.dims.insert(symbol, dim);
            }
        }
        Ok(symbols)
    }

    /// A recorded size, if it depends on the sizes of the inputs alone.
    pub fn size(&self, size: &SymInt) -> Option<Expr> {
        to_size(size, &|symbol| self.dim(symbol))
    }

    pub fn dim(&self, symbol: &str) -> Option<Expr> {
        self.dims.get(symbol).map(|dim| Expr::dim(dim))
    }

    pub fn example(&self, symbol: &str) -> Option<i64> {
        self.declarations.get(self.dims.get(symbol)?)?.example
    }

    pub fn examples(&self) -> BTreeMap<String, i64> {
        self.declarations.iter().filter_map(|(name, dim)| Some((name.clone(), dim.example?))).collect()
    }

    /// The range of a recorded integer that is one symbol.
    pub fn bounds_of(&self, recorded: &SymInt) -> Option<&'a Bounds> {
        self.bounds.get(to_size(recorded, &|symbol| Some(Expr::dim(symbol)))?.as_dim()?)
    }
}

fn to_size(size: &SymInt, symbol: &dyn Fn(&str) -> Option<Expr>) -> Option<Expr> {
    match size {
        SymInt::Int(value) => Some(Expr::int(*value)),
        SymInt::Expr { expr_str, .. } => Python::parse(expr_str).ok()?.to_size(symbol),
    }
}

/// PyTorch traces as if every dim were at least 2, and records that where the user gave no lower bound. Its own input
/// check lets 0 and 1 through, and so does ours. Under `torch.compile`, those sizes get a graph of their own.
fn constraint(bounds: Option<&Bounds>, example: Option<i64>, tracer: Tracer) -> Constraint {
    let is_real = |&min: &i64| min > 2 || (min == 2 && tracer == Tracer::Compile) || (min == 1 && example != Some(0));
    let min = bounds.and_then(Bounds::min).filter(is_real);
    Constraint { min: min.unwrap_or(0), max: bounds.and_then(Bounds::max), ..Constraint::default() }
}
