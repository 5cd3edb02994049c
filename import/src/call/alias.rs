//! In-place ops, made pure. Each tensor of the graph is a chain of views on a storage. A write undoes the chain to
//! give the storage a new value, and a later read of any alias applies its own chain to that value.

use std::cell::Cell;
use std::rc::Rc;

use dynopt_dialects::{Element, Kind, Result};

use crate::file::schema::TensorMeta;
use crate::tensor::{Tensor, inverse_order};

struct Storage<'e> {
    contents: Cell<Tensor<'e>>,
    /// How PyTorch laid it out.
    meta: Option<&'e TensorMeta>,
    /// The op because of which the strides in `meta` may not be those that eager PyTorch gives.
    doubt: Option<&'e str>,
}

#[derive(Clone)]
enum Step<'e> {
    /// A view or a gather, with its operands after the viewed one.
    Op(Kind, Vec<Tensor<'e>>),
    Reinterpret(Element),
}

#[derive(Clone)]
pub struct Place<'e> {
    storage: Rc<Storage<'e>>,
    steps: Rc<[Step<'e>]>,
    /// Some contents of the storage, and this view of them.
    seen: Rc<Cell<(Tensor<'e>, Tensor<'e>)>>,
}

impl<'e> Step<'e> {
    fn apply(&self, input: Tensor<'e>) -> Result<Tensor<'e>> {
        match self {
            Self::Op(kind, indices) => input.emit.build(kind.clone(), &[&[input], &indices[..]].concat()),
            Self::Reinterpret(element) => input.reinterpret(*element),
        }
    }

    /// `input`, changed so that this step gives `output`.
    fn undo(&self, input: Tensor<'e>, output: Tensor<'e>) -> Result<Tensor<'e>> {
        match self {
            Self::Op(Kind::Reshape(_), _) => output.reshape(&input.shape()),
            Self::Op(Kind::Transpose(order), _) => output.permute(&inverse_order(order)),
            Self::Op(Kind::Slice { axis, start, step, .. }, _) => input.with_slice(*axis, start, *step, output),
            Self::Op(..) => bail!("cannot write through a view that repeats elements"),
            Self::Reinterpret(_) => output.reinterpret(input.element())?.reshape(&input.shape()),
        }
    }

    fn may_repeat_elements(&self) -> bool {
        matches!(self, Self::Op(Kind::Broadcast(_) | Kind::Window { .. } | Kind::Gather { .. }, _))
    }
}

impl<'e> Place<'e> {
    /// A tensor with a storage of its own.
    pub fn new(tensor: Tensor<'e>, meta: Option<&'e TensorMeta>) -> Self {
        Self::with_doubt(tensor, meta, None)
    }

    pub(super) fn with_doubt(tensor: Tensor<'e>, meta: Option<&'e TensorMeta>, doubt: Option<&'e str>) -> Self {
        Self::whole(Rc::new(Storage { contents: Cell::new(tensor), meta, doubt }))
    }

    pub(super) fn doubt(&self) -> Option<&'e str> {
        self.storage.doubt
    }

    fn whole(storage: Rc<Storage<'e>>) -> Self {
        let contents = storage.contents.get();
        Self { storage, steps: Rc::new([]), seen: Rc::new(Cell::new((contents, contents))) }
    }

    /// The tensor that owns the storage.
    pub fn root(&self) -> Self {
        Self::whole(self.storage.clone())
    }

    pub fn root_meta(&self) -> Option<&'e TensorMeta> {
        self.storage.meta
    }

    /// The alias that `view` is, which view ops have just computed from [`Self::read`].
    pub fn view(&self, view: Tensor<'e>) -> Result<Self> {
        let (source, mut value) = (self.read()?.value, view.value);
        let mut added = Vec::new();
        while value != source {
            let is_view = |kind: &Kind| kind.is_view() || matches!(kind, Kind::Gather { .. });
            let producer = value.definition().filter(|(kind, _)| is_view(kind));
            let Some((kind, [viewed, indices @ ..])) = producer.as_ref().map(|(kind, operands)| (kind, &operands[..]))
            else {
                bail!("the result should be a view of the first argument, but is not")
            };
            added.push(Step::Op(kind.clone(), indices.iter().map(|&index| view.emit.wrap(index)).collect()));
            value = *viewed;
        }
        Ok(self.extended(added.into_iter().rev(), view))
    }

    /// The alias that `view` is, which [`Tensor::reinterpret`] has just computed from [`Self::read`].
    pub fn reinterpreted(&self, view: Tensor<'e>) -> Self {
        self.extended([Step::Reinterpret(view.element())], view)
    }

    fn extended(&self, added: impl IntoIterator<Item = Step<'e>>, view: Tensor<'e>) -> Self {
        let steps = self.steps.iter().cloned().chain(added).collect();
        Self { storage: self.storage.clone(), steps, seen: Rc::new(Cell::new((self.storage.contents.get(), view))) }
    }

    pub fn read(&self) -> Result<Tensor<'e>> {
        let contents = self.storage.contents.get();
        if self.seen.get().0.value != contents.value {
            let view = self.steps.iter().try_fold(contents, |input, step| step.apply(input))?;
            self.seen.set((contents, view));
        }
        Ok(self.seen.get().1)
    }

    /// Stores a value that broadcasts to this tensor, in this tensor's element type.
    pub fn write(&self, value: Tensor<'e>) -> Result<()> {
        let old = self.seen.get().1;
        let value = value.cast(old.element()).expand(&old.shape())?;
        let contents = write_through(&self.steps, self.storage.contents.get(), value)?;
        self.storage.contents.set(contents);
        if !self.steps.iter().any(Step::may_repeat_elements) {
            self.seen.set((contents, value));
        }
        Ok(())
    }
}

fn write_through<'e>(steps: &[Step<'e>], contents: Tensor<'e>, value: Tensor<'e>) -> Result<Tensor<'e>> {
    let (simple, rest) = steps.split_at(steps.iter().position(Step::may_repeat_elements).unwrap_or(steps.len()));
    let mut inputs = vec![contents];
    for step in simple {
        inputs.push(step.apply(inputs[inputs.len() - 1])?);
    }
    let mut written = value;
    if !rest.is_empty() {
        let keeps_type = rest.iter().all(|step| matches!(step, Step::Op(..)));
        ensure!(keeps_type, "cannot write through a view as another type of a view that repeats elements");
        // The same views, of each element's position, say where the new elements go.
        let base = inputs[simple.len()];
        let positions = base.emit.iota(base.count())?.reshape(&base.shape())?;
        let positions = rest.iter().try_fold(positions, |input, step| step.apply(input))?;
        written = base.flatten()?.scatter(&[positions], value, None, false)?.reshape(&base.shape())?;
    }
    simple.iter().zip(inputs).rev().try_fold(written, |output, (step, input)| step.undo(input, output))
}
