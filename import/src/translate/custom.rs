//! Ops of other libraries, which the user has declared and the host will implement.

use dynopt_dialects::{Argument, Custom, Diagnostic, Result};
use dynopt_shapes::annotation::Operand as Annotated;
use dynopt_shapes::{Annotation, Expr};

use super::Frame;
use crate::call::{Arg, FromArg, Place};
use crate::file::schema::{Node, SymInt, TensorMeta};
use crate::options::CustomOp;
use crate::tensor::{Emitter, Operand, Tensor};

/// The last declaration that names the node's op: as `lib::op` or `lib.op`, with or without its overload.
pub fn find<'a>(declared: &'a [CustomOp], node: &Node) -> Option<&'a CustomOp> {
    let called = node.target.strip_prefix("torch.ops.").filter(|name| !name.starts_with("higher_order."))?;
    let is_called = |op: &&CustomOp| {
        let name = op.name.replace("::", ".");
        name == called || called.rsplit_once('.').is_some_and(|(without_overload, _)| without_overload == name)
    };
    declared.iter().rfind(is_called)
}

/// How to compile a call of an op that is not one of ATen's.
pub fn advice(node: &Node) -> Option<String> {
    if node.target.contains("._functorch.") {
        return Some("to turn vmap and its kin into plain ops, call run_decompositions({}) on the export".to_owned());
    }
    let (library, rest) = node.target.strip_prefix("torch.ops.")?.split_once('.')?;
    let name = rest.split('.').next().filter(|_| !["aten", "higher_order", "prims"].contains(&library))?;
    let op = format!("{library}::{name}");
    Some(format!(
        "to implement it yourself, declare it with Options::custom_op(&CustomOp::new({op:?}).annotation(\"ANNOTATION\"))"
    ))
}

/// A call's arguments, split into tensors and the rest.
#[derive(Default)]
struct Arguments<'e> {
    tensors: Vec<Tensor<'e>>,
    /// For each argument in order, with lists of tensors spread out, whether it is a tensor.
    is_tensor: Vec<bool>,
    custom: Custom,
}

pub(super) fn call<'e>(frame: &Frame<'e>, op: &CustomOp, node: &'e Node, given: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let emit = frame.emit;
    let meta = |name| {
        frame.graph.tensor_values.get(name).ok_or_else(|| Diagnostic::error("a custom op must give only tensors"))
    };
    let metas = node.result_names().into_iter().map(meta).collect::<Result<Vec<_>>>()?;
    // The file does not say which arguments an op writes, but these are the signs that it does.
    let is_in_place = node.op_name().split('.').nth(1).is_some_and(|name| name.ends_with('_'))
        || node.inputs.iter().any(|input| input.name == "out");
    ensure!(!is_in_place, "a custom op cannot change its arguments: make it return new tensors");
    ensure!(
        op.has_effects || !metas.is_empty(),
        "this custom op returns nothing, and cannot change its arguments: make it return new tensors, or declare that it has effects"
    );

    let mut arguments = Arguments::default();
    for (input, value) in node.inputs.iter().zip(given) {
        let in_argument = |error: Diagnostic| Diagnostic {
            message: format!("argument `{}`: {}", input.name, error.message),
            ..error
        };
        arguments.add(&input.name, value, emit).map_err(in_argument)?;
    }
    let annotation = match &op.annotation {
        Some(annotation) => over_tensors(annotation, &arguments.is_tensor),
        None => arguments.assumed_annotation(&metas, emit),
    };
    let custom = Custom { callee: op.name.clone(), annotation, effects: op.has_effects, ..arguments.custom };
    let types = metas.iter().map(|meta| Ok((meta.element()?, meta.sizes.len()))).collect::<Result<Vec<_>>>()?;
    let operands: Vec<_> = arguments.tensors.iter().map(|tensor| tensor.value).collect();
    let results = emit.builder().custom(custom, &operands, &types)?;

    let mut results =
        results.into_iter().zip(metas).map(|(value, meta)| Arg::Tensor(Place::new(emit.wrap(value), Some(meta))));
    let mut outputs = Vec::new();
    for output in &node.outputs {
        match output {
            crate::file::schema::Argument::None(_) => outputs.push(Arg::None),
            named => outputs.extend(results.by_ref().take(named.names().len())),
        }
    }
    Ok(outputs)
}

impl<'e> Arguments<'e> {
    fn add(&mut self, name: &str, value: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<()> {
        let is_tensor = |value: &Arg<'e>| matches!(value, Arg::Tensor(_));
        let is_int = |value: &Arg<'e>| matches!(value, Arg::Number(number) if number.element().is_integer());
        let is_float = |value: &Arg<'e>| matches!(value, Arg::Number(number) if number.element().is_float());
        let int = |value: &Arg<'e>| emit.signed_size_of(&Operand::from_arg(value, emit)?);
        if is_tensor(value) || matches!(value, Arg::List(items) if items.iter().any(is_tensor)) {
            let tensors = Vec::<Tensor<'e>>::from_arg(value, emit)?;
            if !is_tensor(value) {
                self.custom.kwargs.insert(name.to_owned(), Expr::int(tensors.len() as i64));
            }
            self.is_tensor.extend(tensors.iter().map(|_| true));
            self.tensors.extend(tensors);
            return Ok(());
        }
        self.is_tensor.push(false);
        let argument = match value {
            _ if is_int(value) => return int(value).map(|int| drop(self.custom.kwargs.insert(name.to_owned(), int))),
            _ if is_float(value) => Argument::Float(f64::from_arg(value, emit)?),
            Arg::None => Argument::None,
            Arg::Number(_) => Argument::Bool(bool::from_arg(value, emit)?),
            Arg::Text(text) => Argument::Text((*text).to_owned()),
            Arg::List(items) if items.iter().all(is_int) => {
                Argument::Ints(items.iter().map(int).collect::<Result<_>>()?)
            }
            Arg::List(items) if items.iter().all(is_float) => Argument::Floats(Vec::from_arg(value, emit)?),
            _ => bail!("a custom op takes only tensors, numbers, strings, None, and lists of tensors, ints or floats"),
        };
        self.custom.arguments.insert(name.to_owned(), argument);
        Ok(())
    }

    /// With no annotation, results have the example's sizes if every input is static. Otherwise the op decides all.
    fn assumed_annotation(&self, results: &[&TensorMeta], emit: &Emitter<'e>) -> String {
        let shapes = self.tensors.iter().flat_map(|tensor| tensor.shape());
        let mut sizes = shapes.chain(dynopt_dialects::Kind::Custom(self.custom.clone()).sizes());
        let is_static = sizes.all(|size| emit.simplify(&size).as_int().is_some());
        let size = |size: &SymInt| match size {
            SymInt::Int(size) if is_static => size.to_string(),
            _ => "?".to_owned(),
        };
        let result = |meta: &&TensorMeta| match &meta.sizes[..] {
            [] => "1".to_owned(),
            sizes => sizes.iter().map(size).collect::<Vec<_>>().join(" "),
        };
        let results: Vec<_> = results.iter().map(result).collect();
        format!("{} -> {}", vec!["?"; self.tensors.len()].join(", "), results.join(", "))
    }
}

/// An annotation may list only the tensors, or have a `?` for each other argument too. This gives the first form.
fn over_tensors(text: &str, is_tensor: &[bool]) -> String {
    let Ok(alternatives) = Annotation::parse_alternatives(text) else { return text.to_owned() };
    let tensors = is_tensor.iter().filter(|&&is_tensor| is_tensor).count();
    let spelled = |operands: Vec<&Annotated>| {
        operands.iter().map(|operand| text[operand.span.clone()].trim()).collect::<Vec<_>>().join(", ")
    };
    let shortened = |annotation: &Annotation| {
        let all = annotation.inputs();
        let is_needed = |&(position, operand): &(usize, &Annotated)| {
            operand.axes.is_some() || is_tensor.get(position) == Some(&true)
        };
        let needed: Vec<_> = all.iter().enumerate().filter(is_needed).map(|(_, operand)| operand).collect();
        let inputs = if needed.len() == tensors { needed } else { all.iter().collect() };
        format!("{} -> {}", spelled(inputs), spelled(annotation.outputs().iter().collect()))
    };
    alternatives.iter().map(shortened).collect::<Vec<_>>().join("; ")
}
