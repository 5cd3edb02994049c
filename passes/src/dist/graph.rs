//! A program as a policy sees it: ops in order, and the dims along which they can be split. It has no IR in it.

use dynopt_shapes::{Expr, Facts};

/// The program to be partitioned. Views, and what is computed from weights alone, are left out: they follow their
/// readers.
pub struct Graph {
    pub(super) ranks: usize,
    pub(super) nodes: Vec<NodeData>,
    pub(super) dims: Vec<DimData>,
    /// The function's inputs come first.
    pub(super) tensors: Vec<TensorData>,
    pub(super) inputs: Vec<InputData>,
    /// Those that go back to rank 0.
    pub(super) results: Vec<usize>,
    pub(super) facts: Facts,
}

pub(super) struct NodeData {
    pub name: String,
    pub module: Option<String>,
    pub slots: Vec<Slot>,
    pub reads: Vec<Read>,
    pub results: Vec<usize>,
    /// At typical sizes.
    pub flops: f64,
    pub weights: Vec<WeightUse>,
    /// A matrix product, a convolution or a custom op.
    pub is_product: bool,
    pub takes_offsets: bool,
    /// It could give different ranks different results, or its effect must happen once.
    pub runs_once: bool,
    pub phase: Phase,
}

/// An op's part in a training step. In any other program, every op is of the forward pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    /// The results depend on it.
    Forward,
    Backward,
    /// It has static shapes, and no product follows from it.
    Update,
}

/// A name of an op's annotation that may be split.
pub(super) struct Slot {
    pub name: String,
    pub dim: usize,
    pub is_summed: bool,
    /// It cuts a weight, or an input that is a parameter.
    pub cuts_parameter: bool,
    /// For each result, the axis that it cuts.
    pub results: Vec<Option<usize>>,
}

pub(super) struct Read {
    pub tensor: usize,
    /// For each slot, the tensor's axis that it cuts.
    pub axes: Vec<Option<usize>>,
}

pub(super) struct WeightUse {
    /// Equal for uses of one weight.
    pub key: String,
    pub bytes: f64,
    /// For each slot, whether it cuts the weight.
    pub is_cut: Vec<bool>,
}

pub(super) struct TensorData {
    pub typical_bytes: f64,
    pub largest_bytes: f64,
    /// Fusion is unlikely to remove it.
    pub is_stored: bool,
    /// It is a parameter that the program updates, and lies wherever the plan wants it.
    pub is_trained: bool,
}

pub(super) struct InputData {
    pub name: String,
    pub is_state: bool,
    pub dims: Vec<usize>,
}

#[derive(Clone)]
pub(super) struct DimData {
    pub blocks: Expr,
    pub typical_blocks: f64,
    /// Each op that has it, in order, with the first of its slots that does.
    pub slots: Vec<(usize, usize)>,
    /// Some op needs the whole of it.
    pub is_needed_whole: bool,
}

/// An op of a [`Graph`].
#[derive(Clone, Copy)]
pub struct Node<'g> {
    pub(super) graph: &'g Graph,
    pub(super) index: usize,
}

/// The names, in the annotations of many ops, that stand for one thing: the batch, or the heads of one layer. Ops
/// that all split it need no communication between them.
#[derive(Clone, Copy)]
pub struct Dim<'g> {
    pub(super) graph: &'g Graph,
    pub(super) index: usize,
}

impl Graph {
    /// How many ranks a plan must use.
    pub fn ranks(&self) -> usize {
        self.ranks
    }

    /// In the program's order.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = Node<'_>> {
        (0..self.nodes.len()).map(|index| Node { graph: self, index })
    }

    /// Those that some op can split.
    pub fn dims(&self) -> impl Iterator<Item = Dim<'_>> {
        (0..self.dims.len()).filter(|&index| !self.dims[index].slots.is_empty()).map(|index| self.dim(index))
    }

    /// The dim of an input's axis, if there is such an axis.
    pub fn input_dim(&self, input: &str, axis: usize) -> Option<Dim<'_>> {
        Some(self.dim(*self.inputs.iter().find(|each| each.name == input)?.dims.get(axis)?))
    }

    pub(super) fn trains(&self) -> bool {
        self.tensors[..self.inputs.len()].iter().any(|tensor| tensor.is_trained)
    }

    pub(super) fn dim(&self, index: usize) -> Dim<'_> {
        Dim { graph: self, index }
    }
}

impl<'g> Node<'g> {
    /// Such as `dyn.matmul`; for a custom op, the name that it calls.
    pub fn name(self) -> &'g str {
        &self.data().name
    }

    /// The path of the PyTorch module that it came from, such as `encoder.layer.0.output.dense`.
    pub fn module(self) -> Option<&'g str> {
        self.data().module.as_deref()
    }

    /// An estimate at typical sizes.
    pub fn flops(self) -> f64 {
        self.data().flops
    }

    /// The dim of a name of its annotation, if that may be split. The dims under `*` are `*0`, `*1` and so on.
    pub fn dim(self, name: &str) -> Option<Dim<'g>> {
        self.dims().find(|&(each, _)| each == name).map(|(_, dim)| dim)
    }

    /// The names that may be split, and their dims.
    pub fn dims(self) -> impl Iterator<Item = (&'g str, Dim<'g>)> {
        self.data().slots.iter().map(move |slot| (slot.name.as_str(), self.graph.dim(slot.dim)))
    }

    fn data(self) -> &'g NodeData {
        &self.graph.nodes[self.index]
    }
}

impl<'g> Dim<'g> {
    /// How many parts it has that stay whole, as an expression: for the heads of a layer, their number.
    pub fn size(self) -> String {
        self.data().blocks.to_string()
    }

    pub fn is_dynamic(self) -> bool {
        self.graph.facts.is_dynamic(&self.data().blocks)
    }

    /// Whether it is proved to split evenly in this many ways.
    pub fn is_multiple_of(self, ways: usize) -> bool {
        i64::try_from(ways).is_ok_and(|ways| self.graph.facts.divides(&Expr::int(ways), &self.data().blocks))
    }

    pub(super) fn data(self) -> &'g DimData {
        &self.graph.dims[self.index]
    }

    pub(super) fn slots(self) -> impl Iterator<Item = (&'g NodeData, &'g Slot)> {
        let nodes = &self.graph.nodes;
        self.data().slots.iter().map(|&(node, slot)| (&nodes[node], &nodes[node].slots[slot]))
    }
}
