//! The actual sizes of a transfer, and where its pieces lie in memory.

use std::fmt::Display;

use dynopt_shapes::Expr;

use crate::manifest::{Pieces, Transfer};
use crate::ranks::communicator::{RowCopy, Span};
use crate::{Manifest, MemoryError, RunError};

/// A transfer as one rank sees it, with the dims as they now are.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub manifest: &'a Manifest,
    pub transfer: &'a Transfer,
    pub rank: usize,
    pub dims: &'a [i64],
}

impl View<'_> {
    pub fn source_position(&self) -> Option<usize> {
        self.transfer.sources.iter().position(|&source| source == self.rank)
    }

    pub fn destination_position(&self) -> Option<usize> {
        self.transfer.destinations.iter().position(|&destination| destination == self.rank)
    }

    /// An error at the transfer's place in the source.
    pub fn refuse(&self, problem: impl Display) -> RunError {
        let message = format!("{}: {problem}", self.transfer.primitive.name());
        RunError::Check { message, location: self.transfer.location.clone() }
    }

    pub fn evaluate<'e>(&self, sizes: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<usize>, RunError> {
        let evaluate = |size: &Expr| match size.eval(&|name| self.manifest.value_of(name, self.dims)) {
            Ok(value) => usize::try_from(value).map_err(|_| self.refuse(format_args!("size {size} comes to {value}"))),
            Err(error) => Err(self.refuse(format_args!("size {size} has no value: {error}"))),
        };
        sizes.into_iter().map(evaluate).collect()
    }
}

/// A tensor in memory, in one piece or cut along an axis.
pub struct Buffer {
    address: usize,
    element: usize,
    shape: Vec<usize>,
    split: Option<Split>,
}

#[derive(Clone)]
struct Split {
    axis: usize,
    sizes: Vec<usize>,
}

/// One rank's buffers, whose sizes agree with each other.
pub struct Layout {
    /// At a source: what it sends, with a piece for each destination.
    pub operand: Option<Buffer>,
    /// At a destination: what it receives, with a piece for each source.
    pub result: Option<Buffer>,
}

impl Layout {
    /// `told` has the sizes of the joined pieces, if shape messages gave them.
    pub fn new(view: View, told: Option<Vec<usize>>, operand: usize, result: usize) -> Result<Self, RunError> {
        let transfer = view.transfer;
        let evaluate = |pieces: &Pieces| view.evaluate(&pieces.sizes).map(|sizes| Split { axis: pieces.axis, sizes });
        let cut = transfer.cut.as_ref().map(evaluate).transpose()?;
        let source = view.source_position();
        let operand =
            source.map(|_| Buffer::new(view, operand, view.evaluate(transfer.operand.iter().flatten())?, cut.clone()));
        let operand = operand.transpose()?;
        let Some(destination) = view.destination_position() else {
            return Ok(Self { operand, result: None });
        };

        let joined = match (&transfer.joined, told) {
            (Some(pieces), Some(sizes)) if pieces.sizes.is_empty() => Some(Split { axis: pieces.axis, sizes }),
            (Some(pieces), None) if pieces.sizes.is_empty() => {
                return Err(RunError::Protocol("started a gather before its shape sync".into()));
            }
            (pieces, _) => pieces.as_ref().map(evaluate).transpose()?,
        };
        let whole = view.evaluate(transfer.whole.iter().flatten())?;
        if let (Some(operand), Some(source)) = (&operand, source) {
            let expected = piece_shape(&whole, joined.as_ref(), source);
            if operand.shape != expected {
                return Err(view.refuse(format_args!("the operand has shape {:?}, not {expected:?}", operand.shape)));
            }
        }
        cut.iter().try_for_each(|cut| cut.check_covers(view, &whole))?;
        let result = Buffer::new(view, result, piece_shape(&whole, cut.as_ref(), destination), joined)?;
        Ok(Self { operand, result: Some(result) })
    }
}

fn piece_shape(whole: &[usize], split: Option<&Split>, position: usize) -> Vec<usize> {
    let mut shape = whole.to_vec();
    if let Some(split) = split {
        shape[split.axis] = split.sizes[position];
    }
    shape
}

impl Split {
    fn check_covers(&self, view: View, shape: &[usize]) -> Result<(), RunError> {
        let Self { axis, sizes } = self;
        if sizes.iter().try_fold(0usize, |sum, &size| sum.checked_add(size)) == Some(shape[*axis]) {
            return Ok(());
        }
        Err(view.refuse(format_args!("pieces of {sizes:?} do not add up to axis {axis} of shape {shape:?}")))
    }
}

impl Buffer {
    fn new(view: View, address: usize, shape: Vec<usize>, split: Option<Split>) -> Result<Self, RunError> {
        let dtype = view.transfer.dtype;
        let bytes = dtype.bytes_for(&shape).ok_or(RunError::WorkingMemory(MemoryError::Overflow))?;
        if address == 0 && bytes > 0 {
            return Err(RunError::Protocol("started a transfer without its buffer".into()));
        }
        split.iter().try_for_each(|split| split.check_covers(view, &shape))?;
        Ok(Self { address, element: dtype.size(), shape, split })
    }

    /// The piece for the rank at `position` in its list, which is the whole tensor if that is not cut.
    pub fn piece(&self, position: usize) -> Rows {
        let bytes_from = |axis: usize| self.shape[axis..].iter().product::<usize>() * self.element;
        let Some(Split { axis, sizes }) = &self.split else {
            return Rows::from(Span { address: self.address, bytes: bytes_from(0) });
        };
        let (rows, stride) = (self.shape[..*axis].iter().product::<usize>(), bytes_from(axis + 1));
        let address = self.address + sizes[..position].iter().sum::<usize>() * stride;
        let (width, pitch) = (sizes[position] * stride, bytes_from(*axis));
        if rows <= 1 || width == 0 || width == pitch {
            return Rows::from(Span { address, bytes: rows * width });
        }
        Rows { address, width, pitch, rows }
    }
}

/// Runs of `width` bytes that start `pitch` apart. Contiguous bytes are always one run.
#[derive(Clone, Copy)]
pub struct Rows {
    address: usize,
    width: usize,
    pitch: usize,
    rows: usize,
}

impl From<Span> for Rows {
    fn from(Span { address, bytes }: Span) -> Self {
        Self { address, width: bytes, pitch: bytes, rows: 1 }
    }
}

impl Rows {
    pub fn bytes(self) -> usize {
        self.rows * self.width
    }

    pub fn as_span(self) -> Option<Span> {
        (self.rows == 1).then_some(Span { address: self.address, bytes: self.width })
    }

    /// The copy of these runs to a span of as many bytes.
    pub fn pack(self, to: Span) -> RowCopy {
        let Self { address, width, pitch, rows } = self;
        RowCopy { to: to.address, to_pitch: width, from: address, from_pitch: pitch, width, rows }
    }

    pub fn unpack(self, from: Span) -> RowCopy {
        let Self { address, width, pitch, rows } = self;
        RowCopy { to: address, to_pitch: pitch, from: from.address, from_pitch: width, width, rows }
    }
}
