//! The ops that have subgraphs.

use dynopt_dialects::{Element, Result};
use dynopt_shapes::{Claim, Comparison};

use super::{Frame, loops};
use crate::onnx::file::schema::Graph;
use crate::onnx::node::Node;
use crate::onnx::node::value::{Value, leaves_of, refilled};
use crate::onnx::ops::attention::attend_with_changes;
use crate::tensor::{Choice, Operand, Tensor};

type Handler = for<'e> fn(&Frame<'_, 'e>, &Node<'e>) -> Result<Vec<Value<'e>>>;

pub(super) const OPS: &[(&str, Handler)] = &[
    ("If", choose),
    ("Loop", loops::repeat),
    ("Scan", loops::scan),
    ("SequenceMap", map_sequence),
    ("ai.onnx.preview.FlexAttention", flex_attention),
];

fn choose<'e>(frame: &Frame<'_, 'e>, node: &Node<'e>) -> Result<Vec<Value<'e>>> {
    let (emit, condition) = (node.emit, node.known.number(node.input()?.cast(Element::Bool))?);
    let run =
        |holds| frame.run_subgraph(node.get(if holds { "then_branch" } else { "else_branch" })?, Vec::new(), None);
    let mut branches: Vec<Vec<Value<'e>>> = Vec::new();
    let choice = emit.choose(condition.clone(), |holds| {
        let results = run(holds)?;
        let is_like = |first: &Vec<Value<'e>>| first.iter().zip(&results).all(|(one, other)| one.is_like(other));
        ensure!(branches.iter().all(is_like), "branches that give sequences of different lengths are not supported");
        branches.push(results);
        Ok(leaves_of(&branches[branches.len() - 1]))
    });
    match (choice, condition) {
        (Ok(Choice::Always(holds)), _) => run(holds),
        (Ok(Choice::Open(results)), _) => Ok(refilled(&branches[0], results)),
        // PyTorch writes `squeeze(dim)` as a choice by the size, whose branches differ in rank. No program has both.
        (Err(_), Operand::Bool(Claim::Compare(comparison @ (Comparison::Eq | Comparison::Ne), a, b)))
            if branches.len() == 2 =>
        {
            emit.assert(&a.differs(b), "the branches of an If give different ranks, so only one is compiled")?;
            run(comparison == Comparison::Ne)
        }
        (Err(error), _) => Err(error),
    }
}

fn map_sequence<'e>(frame: &Frame<'_, 'e>, node: &Node<'e>) -> Result<Vec<Value<'e>>> {
    let Value::Sequence(first) = node.value(0) else { bail!("the first input must be a sequence") };
    let mut results = vec![Vec::new(); node.uses.len()];
    for position in 0..first.len() {
        let item = |input: &Value<'e>| match input {
            Value::Sequence(items) if items.len() != first.len() => bail!("the sequences differ in length"),
            Value::Sequence(items) => Ok(Value::Tensor(items[position])),
            other => Ok(other.clone()),
        };
        let (items, turn) = (node.inputs.iter().map(item), node.emit.tensor(position as i64, Element::I64));
        let outputs = frame.run_subgraph(node.get("body")?, items.collect::<Result<_>>()?, Some(turn))?;
        for (all, output) in results.iter_mut().zip(outputs) {
            all.push(output.tensor()?);
        }
    }
    Ok(results.into_iter().map(|all| Value::Sequence(all.into())).collect())
}

fn flex_attention<'e>(frame: &Frame<'_, 'e>, node: &Node<'e>) -> Result<Vec<Value<'e>>> {
    let change = |name, x: Tensor<'e>| match node.attribute::<&Graph>(name)? {
        None => Ok(x),
        Some(graph) => match &frame.run_subgraph(graph, vec![Value::Tensor(x)], None)?[..] {
            [changed] => changed.tensor(),
            _ => bail!("`{name}` must give one tensor"),
        },
    };
    let result = attend_with_changes(node, |scores| change("score_mod", scores), |shares| change("prob_mod", shares))?;
    Ok(vec![Value::Tensor(result)])
}
