//! Adds the options `dim` and `assume` to what a program says of its dims. The program has not been verified yet.
//!
//! An example size is only an example: one that an option rules out is dropped, unless the dim is to be `static`.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, DimDeclaration, Fault, Function, Result, Scope, TensorType, parse_text};
use dynopt_options::Choices;
use dynopt_passes::{name_input_dims, used_dims};
use dynopt_shapes::{Claim, Constraint, Expr};
use regex_lite::Regex;

pub(crate) fn apply(module: Op<'_>, options: &Choices, warnings: &mut Vec<Diagnostic>) -> Result<()> {
    if options.dim.is_empty() && options.assume.is_empty() {
        return Ok(());
    }
    let mut functions: Vec<_> = Function::all(module).into_iter().map(Declarations::of).collect::<Result<_>>()?;
    for (name, constraint) in &options.dim {
        let blame = in_option(format!("Options::dim({:?}, {:?})", shortened(name), shortened(constraint)));
        let constraint: Constraint = parse_text(constraint).map_err(&blame)?;
        for (function, size) in resolve(&mut functions, |function| function.size(name.trim())).map_err(&blame)? {
            function.constrain(name.trim(), &size, constraint).map_err(&blame)?;
            if let (Some(fixed), true) = (size.as_int(), constraint == Constraint::default()) {
                warnings.push(blame(Diagnostic::warning(format!("the program fixes {name} at {fixed}"))));
            }
        }
    }
    for text in &options.assume {
        let blame = in_option(format!("Options::assume({:?})", shortened(text)));
        for (function, claim) in resolve(&mut functions, |function| function.claim(text)).map_err(&blame)? {
            function.assume(claim).map_err(&blame)?;
        }
    }
    functions.iter().for_each(|each| each.function.update_signature());
    Ok(())
}

fn in_option(option: String) -> impl Fn(Diagnostic) -> Diagnostic {
    move |error| Diagnostic { message: format!("{option}: {}", error.message), ..error }.due_to(Fault::Option)
}

fn shortened(text: &str) -> String {
    if text.chars().count() > 70 { format!("{text:.67}...") } else { text.to_owned() }
}

/// An option applies to each function in which its names mean something, and there must be one.
fn resolve<'a, 'c, T>(
    functions: &'a mut [Declarations<'c>],
    meaning: impl Fn(&Declarations<'c>) -> Result<T>,
) -> Result<Vec<(&'a mut Declarations<'c>, T)>> {
    let mut error = None;
    let mut resolved = Vec::new();
    for function in functions {
        match meaning(function) {
            Ok(found) => resolved.push((function, found)),
            Err(why) => error = error.or(Some(why)),
        }
    }
    let no_function = || Diagnostic::error("there is no function over dyn tensors");
    if resolved.is_empty() { Err(error.unwrap_or_else(no_function)) } else { Ok(resolved) }
}

struct Declarations<'c> {
    function: Function<'c>,
    /// As the program gave them.
    original: BTreeMap<String, DimDeclaration>,
    used_dims: BTreeSet<String>,
    /// The first input of each name.
    inputs: HashMap<String, Value<'c>>,
}

impl<'c> Declarations<'c> {
    fn of(function: Function<'c>) -> Result<Self> {
        name_input_dims(function)?;
        let inputs =
            function.inputs().into_iter().enumerate().map(|(index, input)| (function.input_name(index), input));
        Ok(Self {
            function,
            original: function.dims()?,
            used_dims: used_dims(function),
            inputs: inputs.rev().collect(),
        })
    }

    /// The size that a dim's name or `INPUT[AXIS]` stands for. `ENTRY:` before it keeps it to one function.
    fn size(&self, name: &str) -> Result<Expr> {
        let name = name.strip_prefix(&format!("{}:", self.function.name())).unwrap_or(name);
        if let Some((input, axis)) = name.strip_suffix(']').and_then(|rest| rest.rsplit_once('[')) {
            return self.axis_size(input.trim(), axis.trim());
        }
        if self.used_dims.contains(name) {
            return Ok(Expr::dim(name));
        }
        let error = Diagnostic::error(format!("there is no dim called {name}"));
        Err(error.with_note(listing("dims", self.used_dims.clone())).with_note("an input's axis is written as in x[0]"))
    }

    fn axis_size(&self, name: &str, axis: &str) -> Result<Expr> {
        let Some(input) = self.inputs.get(name) else {
            let names = (0..self.function.inputs().len()).map(|index| self.function.input_name(index));
            return Err(
                Diagnostic::error(format!("there is no input called {name}")).with_note(listing("inputs", names))
            );
        };
        let shape = TensorType::from_mlir(input.mlir_type())?.shape;
        let from_start = |axis: i64| usize::try_from(if axis < 0 { axis + shape.len() as i64 } else { axis }).ok();
        let size = axis.parse().ok().and_then(from_start).and_then(|axis| shape.get(axis));
        size.cloned().ok_or_else(|| Diagnostic::error(format!("{name} has rank {}, and no axis {axis}", shape.len())))
    }

    fn claim(&self, text: &str) -> Result<Claim> {
        let pattern = Regex::new(r"([A-Za-z_][\w.]*)\s*\[\s*(-?\d+)\s*\]").expect("the pattern is valid");
        let (mut spelled, mut copied) = (String::new(), 0);
        for found in pattern.captures_iter(text) {
            let whole = found.get(0).expect("a match has a whole");
            spelled += &format!("{}({})", &text[copied..whole.start()], self.axis_size(&found[1], &found[2])?);
            copied = whole.end();
        }
        let claim: Claim = parse_text(&(spelled + &text[copied..]))?;
        claim.dims().iter().try_for_each(|dim| self.size(dim).map(drop))?;
        Ok(claim)
    }

    fn constrain(&self, name: &str, size: &Expr, constraint: Constraint) -> Result<()> {
        if let Some(fixed) = size.as_int() {
            return constraint.check(fixed).map_err(|why| Diagnostic::error(format!("{name} is {fixed}, but {why}")));
        }
        if let Some(dim) = size.as_dim() {
            return self.constrain_dim(dim, constraint);
        }
        match constraint.claim_on(size) {
            Claim::And(parts) => parts.into_iter().try_for_each(|part| self.assume(part))?,
            claim => self.assume(claim)?,
        }
        if constraint.is_static && constraint.single_value().is_none() {
            let example = size.eval(&|dim| self.original.get(dim)?.example).ok();
            let fixed = Scope::at_entry(self.function)?.facts.simplify(size).as_int().or(example);
            let none = || Diagnostic::error(format!("{name} is {size}, which has no example size to be fixed to"));
            self.assume(size.equals(fixed.ok_or_else(none)?))?;
        }
        Ok(())
    }

    fn constrain_dim(&self, name: &str, constraint: Constraint) -> Result<()> {
        let original = self.original.get(name).cloned().unwrap_or_default();
        let mut dim = self.function.dim(name).unwrap_or_default();
        dim.constraint = dim.constraint.and(&constraint).map_err(Diagnostic::error)?;
        let is_needed = dim.constraint.is_static && dim.constraint.single_value().is_none();
        // An example that breaks the program's own constraint stays, for the verifier to report.
        let is_allowed = |&size: &i64| dim.constraint.check(size).is_ok() || original.constraint.check(size).is_err();
        dim.example = if is_needed { original.example } else { dim.example.filter(is_allowed) };
        self.function.set_dim(name, &dim);
        Ok(())
    }

    fn assume(&self, claim: Claim) -> Result<()> {
        let mut scope = Scope::at_entry(self.function)?;
        if let Some(dim) = claim.dims().iter().find(|dim| !scope.is_bound(dim)) {
            return Err(Diagnostic::error(format!("{dim} is known only once the program runs")));
        }
        if scope.facts.holds(&claim) {
            return Ok(());
        }
        scope.assume(&claim)?;
        let mut dims = self.function.dims()?;
        if claim.eval(&|dim| dims.get(dim)?.example) == Ok(false) {
            let mentioned =
                dims.iter_mut().filter(|(name, dim)| claim.dims().contains(*name) && !dim.constraint.is_static);
            mentioned.for_each(|(_, dim)| dim.example = None);
            self.function.set_dims(&dims);
        }
        self.function.set_assumptions(&[self.function.assumptions()?, vec![claim]].concat());
        Ok(())
    }
}

pub(super) fn listing(what: &str, names: impl IntoIterator<Item = String>) -> String {
    const MOST_SHOWN: usize = 20;
    let mut names: Vec<_> = names.into_iter().collect();
    if names.len() > MOST_SHOWN {
        names.splice(MOST_SHOWN.., ["...".to_owned()]);
    }
    if names.is_empty() { format!("the program has no {what}") } else { format!("the {what} are {}", names.join(", ")) }
}
