//! Which nodes of a graph its outputs need, and an order in which they can run. A file may list them in any order.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::{Diagnostic, Result};

use super::schema::{Function, Graph, Node, Tensor, ValueInfo};

/// A graph or a function.
pub struct Body<'m> {
    /// Without those that have an initialiser.
    pub inputs: Vec<&'m str>,
    pub outputs: Vec<&'m str>,
    /// Those that are needed.
    pub initializers: Vec<&'m Tensor>,
    /// Those that are needed, each after the ones that it reads.
    pub nodes: Vec<&'m Node>,
    /// The values that those nodes read.
    pub read: HashSet<&'m str>,
    /// The values that it takes from the graphs around it.
    captured: Vec<&'m str>,
}

#[derive(Clone, Copy, PartialEq)]
enum Visit {
    NotYet,
    Open,
    Done,
}

impl<'m> Body<'m> {
    pub fn of_graph(graph: &'m Graph) -> Result<Self> {
        let names = |values: &'m [ValueInfo]| values.iter().map(|value| value.name.as_str());
        let stored: HashSet<_> = graph.initializers.iter().map(|tensor| tensor.name.as_str()).collect();
        let inputs = names(&graph.inputs).filter(|name| !stored.contains(name)).collect();
        Self::new(inputs, names(&graph.outputs).collect(), &graph.initializers, &graph.nodes)
    }

    pub fn of_function(function: &'m Function) -> Result<Self> {
        let names = |names: &'m [String]| names.iter().map(String::as_str).collect();
        Self::new(names(&function.inputs), names(&function.outputs), &[], &function.nodes)
    }

    fn new(inputs: Vec<&'m str>, outputs: Vec<&'m str>, initializers: &'m [Tensor], nodes: &'m [Node]) -> Result<Self> {
        // The node that gives each value; `None` for an input or an initialiser.
        let mut producers = HashMap::new();
        let given = inputs.iter().copied().chain(initializers.iter().map(|tensor| tensor.name.as_str()));
        let computed = nodes.iter().enumerate().flat_map(|(number, node)| {
            node.outputs.iter().filter(|name| !name.is_empty()).map(move |name| (name.as_str(), Some(number)))
        });
        for (name, producer) in given.map(|name| (name, None)).chain(computed) {
            ensure!(producers.insert(name, producer).is_none(), "the value `{name}` is defined twice");
        }
        let reads = nodes.iter().map(reads_of).collect::<Result<Vec<_>>>()?;
        let sources = |names: &[&str]| names.iter().filter_map(|name| *producers.get(name)?).collect::<Vec<usize>>();
        let needs: Vec<_> = reads.iter().map(|names| sources(names)).collect();
        let cycle =
            |number: usize| Diagnostic::error(format!("the graph has a cycle through `{}`", nodes[number].label()));
        // The first search finds what is needed, and the second keeps the file's order where it can.
        let mut needed = after_their_needs(&sources(&outputs), &needs).map_err(cycle)?;
        needed.sort_unstable();
        let order = after_their_needs(&needed, &needs).map_err(cycle)?;

        let read: HashSet<_> = order.iter().flat_map(|&number| reads[number].iter().copied()).collect();
        let wanted: HashSet<_> = read.iter().chain(&outputs).copied().collect();
        let mut captured: Vec<_> = wanted.iter().copied().filter(|name| !producers.contains_key(name)).collect();
        captured.sort_unstable();
        let initializers = initializers.iter().filter(|tensor| wanted.contains(tensor.name.as_str())).collect();
        let nodes = order.into_iter().map(|number| &nodes[number]).collect();
        Ok(Self { inputs, outputs, initializers, nodes, read, captured })
    }
}

fn reads_of(node: &Node) -> Result<Vec<&str>> {
    let mut names: Vec<_> = node.inputs.iter().map(String::as_str).filter(|name| !name.is_empty()).collect();
    for graph in node.subgraphs() {
        names.extend(Body::of_graph(graph)?.captured);
    }
    Ok(names)
}

/// The roots and all that they need, each after its needs. The error is a node on a cycle.
fn after_their_needs(roots: &[usize], needs: &[Vec<usize>]) -> std::result::Result<Vec<usize>, usize> {
    let (mut visits, mut order) = (vec![Visit::NotYet; needs.len()], Vec::new());
    let mut stack = vec![(None, roots.iter())];
    while let Some((node, pending)) = stack.last_mut() {
        match pending.next() {
            Some(&next) if visits[next] == Visit::Open => return Err(next),
            Some(&next) if visits[next] == Visit::NotYet => {
                visits[next] = Visit::Open;
                stack.push((Some(next), needs[next].iter()));
            }
            Some(_) => {}
            None => {
                if let Some(finished) = *node {
                    visits[finished] = Visit::Done;
                    order.push(finished);
                }
                stack.pop();
            }
        }
    }
    Ok(order)
}
