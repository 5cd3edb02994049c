//! A `func.func` over `dyn` tensors, and what its attributes say of its dims, inputs and results.

mod parameters;
mod staged;
mod state;

use std::collections::BTreeMap;
use std::fmt;

use dynopt_shapes::{Claim, Constraint, is_dim_name};
use melior::Context;
use melior::ir::attribute::{ArrayAttribute, TypeAttribute};
use melior::ir::r#type::FunctionType;
use melior::ir::{Attribute, Location};

use self::staged::Entries;
use crate::ir::{Attr, Block, Op, TextAttribute, Value, text_attribute, text_attribute_body};
use crate::{Array, Diagnostic, Result, RewriteLimit, TensorType};

const DIMS: &str = "dyn.dims";
const ASSUME: &str = "dyn.assume";
const INPUTS: &str = "arg_attrs";
const RESULTS: &str = "res_attrs";
/// An attribute with fewer entries than this is edited at once. The edits of a longer one are [`staged`].
const SHORT: usize = 64;

/// The body of `#dyn.dim<...>`. `static = 4` is short for `static, example = 4`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DimDeclaration {
    pub constraint: Constraint,
    /// The size in the example input. It fixes the dim only if the dim is `static`.
    pub example: Option<i64>,
}

impl DimDeclaration {
    pub(crate) fn parse(body: &str) -> std::result::Result<Self, String> {
        let mut dim = Self::default();
        for field in body.split(',') {
            let (key, value) = field.split_once('=').map_or((field, None), |(key, value)| (key, Some(value.trim())));
            let key = key.trim();
            let number = || {
                let number = value.and_then(|value| value.parse::<i64>().ok()).filter(|&number| number >= 0);
                number.ok_or_else(|| format!("`{key}` needs a whole number from 0 to 2^63 - 1, as in `{key} = 8`"))
            };
            let mut added = Constraint::default();
            match key {
                "dynamic" if value.is_none() => {}
                "mul" if number()? == 0 => return Err("`mul` must be at least 1".to_owned()),
                "mul" => added.mul = number()?,
                "min" => added.min = number()?,
                "max" => added.max = Some(number()?),
                "static" | "example" => {
                    added.is_static = key == "static";
                    if value.is_some() || !added.is_static {
                        dim.example = Some(number()?);
                    }
                }
                _ => {
                    return Err(format!(
                        "expected mul, min, max, static, dynamic or example, found `{}`",
                        field.trim()
                    ));
                }
            }
            dim.constraint = dim.constraint.and(&added).map_err(|error| error.to_string())?;
        }
        Ok(dim)
    }

    /// The constraint, with `static` turned into the size that it stands for.
    pub fn resolved(&self, name: &str) -> Result<Constraint> {
        if let Some(example) = self.example {
            let broken = |why| Diagnostic::error(format!("the example size of {name} is {example}, but {why}"));
            self.constraint.check(example).map_err(broken)?;
        }
        if !self.constraint.is_static {
            return Ok(self.constraint);
        }
        let size = self.constraint.single_value().or(self.example).ok_or_else(|| {
            Diagnostic::error(format!("{name} is static, but has no declared or example size"))
                .with_note("for a size of 8, write `static = 8`, or use Options::dim with and(min(8),max(8))")
        })?;
        Ok(Constraint { min: size, max: Some(size), ..Constraint::default() })
    }
}

impl fmt::Display for DimDeclaration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Constraint { mul, min, max, is_static } = self.constraint;
        let fields = [
            (mul != 1).then(|| format!("mul = {mul}")),
            (min != 0).then(|| format!("min = {min}")),
            max.map(|max| format!("max = {max}")),
            is_static.then(|| "static".to_owned()),
            (self.constraint == Constraint::default()).then(|| "dynamic".to_owned()),
            self.example.map(|example| format!("example = {example}")),
        ];
        f.write_str(&fields.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}

impl<'c> Attr<'c> for DimDeclaration {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        text_attribute(context, TextAttribute::Dim, &self.to_string())
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        Self::parse(text_attribute_body(attribute, TextAttribute::Dim)?).ok()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Function<'c>(Op<'c>, Option<&'c RewriteLimit>);

impl PartialEq for Function<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Function<'_> {}

impl<'c> Function<'c> {
    /// On an input or a result: the name by which users know it.
    pub const NAME: &'static str = "dyn.name";
    /// On an input: it keeps its value between calls, and starts as the weight with this key. With no key, it starts blank.
    pub const STATE: &'static str = "dyn.state";
    /// On a scalar input: its value when the caller gives none.
    pub const DEFAULT: &'static str = "dyn.default";
    /// On a result: it is the new value of the input with this number.
    pub const UPDATES: &'static str = "dyn.updates";

    /// An empty function at the end of `module`. Add inputs, build its body, then call [`Self::finish`].
    pub fn create(module: Op<'c>, name: &str, location: Location<'c>) -> Self {
        let function = Self(module.blocks()[0].create(None, "func.func", location, &[], &[], &[], 1), None);
        function.0.set("sym_name", &name.to_owned());
        function.update_signature();
        function
    }

    /// The functions of a module that have a body and work on tensors.
    pub fn all(module: Op<'c>) -> Vec<Self> {
        let functions = module.blocks().into_iter().flat_map(Block::ops).filter(|op| op.name() == "func.func");
        functions
            .filter(|op| !op.blocks().is_empty())
            .map(|op| Self(op, None))
            .filter(|function| function.is_dyn())
            .collect()
    }

    /// The function that an artifact runs: `@main`, or the first entry, or else the only one. With ranks, it is rank 0's.
    pub fn main(module: Op<'c>) -> Result<Self> {
        let mut all = Self::all(module);
        if all.iter().any(|function| function.rank() == Some(0)) {
            all.retain(|function| function.rank() == Some(0));
        }
        let only = all.first().filter(|_| all.len() == 1);
        let named = || all.iter().find(|function| function.name() == "main");
        let entry = || all.iter().find(|function| function.0.has(Self::ENTRY));
        let main = named().or_else(entry).or(only);
        main.copied().ok_or_else(|| Diagnostic::error("there is no function @main over dyn tensors to compile"))
    }

    fn is_dyn(self) -> bool {
        if self.0.has(DIMS) || self.0.has(Self::RANK) {
            return true;
        }
        let ops = self.0.descendants();
        let on_tensors = self.inputs().iter().all(|input| TensorType::as_written(input.mlir_type()).is_ok());
        ops.iter().any(|op| op.is_ours()) || (on_tensors && ops.len() == 1)
    }

    /// The same function, for a pass whose calls of [`rewrite`](crate::rewrite()) may stop anywhere.
    pub fn limited_by(self, limit: &'c RewriteLimit) -> Self {
        Self(self.0, Some(limit))
    }

    pub(crate) fn rewrite_limit(self) -> Option<&'c RewriteLimit> {
        self.1
    }

    pub fn op(self) -> Op<'c> {
        self.0
    }

    pub fn module(self) -> Op<'c> {
        self.0.block().expect("a function is in a module").parent()
    }

    pub fn name(self) -> String {
        self.0.get("sym_name").unwrap_or_default()
    }

    pub fn body(self) -> Block<'c> {
        self.0.blocks()[0]
    }

    pub fn inputs(self) -> Vec<Value<'c>> {
        self.body().arguments()
    }

    pub fn results(self) -> Vec<Value<'c>> {
        self.body().yielded()
    }

    pub fn add_input(self, name: &str, ty: &TensorType, location: Location<'c>) -> Value<'c> {
        let input = self.body().add_argument(ty.to_mlir(self.0.context()), location);
        self.set_input_attribute(self.body().argument_count() - 1, Self::NAME, &name.to_owned());
        input
    }

    /// Takes what another function says of its dims, inputs and results.
    pub fn copy_attributes(self, other: Self) {
        for name in [DIMS, ASSUME, INPUTS, RESULTS] {
            other.apply_staged(name);
            other.0.get::<Attribute>(name).iter().for_each(|attribute| self.0.set(name, attribute));
        }
    }

    pub fn finish(self, results: &[Value<'c>]) {
        self.body().create(None, "func.return", self.0.location(), results, &[], &[], 0);
        self.update_signature();
    }

    /// Makes the function's type agree with its inputs and returned values, after they or their attributes have
    /// changed.
    pub fn update_signature(self) {
        [DIMS, INPUTS, RESULTS].into_iter().for_each(|name| self.apply_staged(name));
        let types = |values: Vec<Value<'c>>| values.into_iter().map(Value::mlir_type).collect::<Vec<_>>();
        let signature = FunctionType::new(self.0.context(), &types(self.inputs()), &types(self.results()));
        self.0.set("function_type", &Attribute::from(TypeAttribute::new(signature.into())));
    }

    pub fn input_name(self, index: usize) -> String {
        self.input_attribute(index, Self::NAME).unwrap_or_else(|| format!("arg{index}"))
    }

    /// The bits of the input's default value.
    pub fn input_default(self, index: usize) -> Option<u64> {
        self.input_attribute::<Array>(index, Self::DEFAULT).map(|value| value.bits_at(0))
    }

    pub fn input_attribute<T: Attr<'c>>(self, index: usize, key: &str) -> Option<T> {
        self.listed_attribute(INPUTS, index, key)
    }

    pub fn result_attribute<T: Attr<'c>>(self, index: usize, key: &str) -> Option<T> {
        self.listed_attribute(RESULTS, index, key)
    }

    /// Call [`Self::update_signature`] after the last one.
    pub fn set_input_attribute(self, index: usize, key: &str, value: &impl Attr<'c>) {
        self.set_listed_attribute(INPUTS, index, key, value);
    }

    /// Call it after [`Self::finish`], and [`Self::update_signature`] after the last one.
    pub fn set_result_attribute(self, index: usize, key: &str, value: &impl Attr<'c>) {
        self.set_listed_attribute(RESULTS, index, key, value);
    }

    fn list(self, list: &str) -> Option<ArrayAttribute<'c>> {
        self.0.get::<Attribute>(list)?.try_into().ok()
    }

    fn listed_attribute<T: Attr<'c>>(self, list: &str, index: usize, key: &str) -> Option<T> {
        let applied = || staged::entry(self.list(list)?.element(index).ok()?, key);
        T::read(staged::get(self.0, &format!("{list} {index} {key}")).or_else(applied)?)
    }

    fn set_listed_attribute(self, list: &str, index: usize, key: &str, value: &impl Attr<'c>) {
        staged::set(self.0, format!("{list} {index} {key}"), value.write(self.0.context()));
        if self.list(list).is_none_or(|list| list.len() < SHORT) {
            self.apply_staged(list);
        }
    }

    /// Applies the staged edits of one attribute.
    fn apply_staged(self, name: &str) {
        let edits = staged::take(self.0, &format!("{name} "));
        if edits.is_empty() {
            return;
        }
        if name == DIMS {
            let declared = self.0.get::<Entries>(DIMS).unwrap_or_default();
            return self.0.set(DIMS, &declared.into_iter().chain(edits).collect::<Entries>());
        }
        let mut list: Vec<Entries> = self.0.get(name).unwrap_or_default();
        list.resize(if name == INPUTS { self.inputs() } else { self.results() }.len(), Entries::new());
        for (edit, value) in edits {
            if let Some((index, key)) = edit.split_once(' ')
                && let Some(entries) = index.parse().ok().and_then(|index: usize| list.get_mut(index))
            {
                entries.insert(key.to_owned(), value);
            }
        }
        self.0.set(name, &list);
    }

    /// The declared dims. A dim that is not declared is dynamic.
    pub fn dims(self) -> Result<BTreeMap<String, DimDeclaration>> {
        self.apply_staged(DIMS);
        let dims: BTreeMap<String, _> = self.optional(DIMS, "must map names to #dyn.dim<...>")?;
        match dims.keys().find(|name| !is_dim_name(name)) {
            Some(name) => Err(Diagnostic::error(format!("`{name}` cannot name a dim")).at(self.0.location())),
            None => Ok(dims),
        }
    }

    pub fn set_dims(self, dims: &BTreeMap<String, DimDeclaration>) {
        self.apply_staged(DIMS);
        self.0.set(DIMS, dims);
    }

    /// One entry of [`Self::dims`].
    pub fn dim(self, name: &str) -> Option<DimDeclaration> {
        let applied = || staged::entry(self.0.get(DIMS)?, name);
        DimDeclaration::read(staged::get(self.0, &format!("{DIMS} {name}")).or_else(applied)?)
    }

    /// Call [`Self::update_signature`] after the last one.
    pub fn set_dim(self, name: &str, dim: &DimDeclaration) {
        staged::set(self.0, format!("{DIMS} {name}"), dim.write(self.0.context()));
        if self.0.get(DIMS).is_none_or(|dims| staged::length(dims) < SHORT) {
            self.apply_staged(DIMS);
        }
    }

    /// Claims about input dims that every call must meet. They are checked before a run.
    pub fn assumptions(self) -> Result<Vec<Claim>> {
        let texts: Vec<String> = self.optional(ASSUME, "must be a list of claims in quotes")?;
        texts.iter().map(|text| crate::ops::parse_text(text).map_err(|error| error.at(self.0.location()))).collect()
    }

    pub fn set_assumptions(self, claims: &[Claim]) {
        self.0.set(ASSUME, &claims.iter().map(Claim::to_string).collect::<Vec<_>>());
    }

    fn optional<T: Attr<'c> + Default>(self, key: &str, rule: &str) -> Result<T> {
        if !self.0.has(key) {
            return Ok(T::default());
        }
        self.0.get(key).ok_or_else(|| Diagnostic::error(format!("{key} {rule}")).at(self.0.location()))
    }
}
