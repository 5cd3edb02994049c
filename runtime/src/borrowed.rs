//! Inputs in a host's own memory.

use std::borrow::Borrow;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use crate::abi::ALIGNMENT;
use crate::{DType, ElementType, Program, Tensor, TensorError};

/// Every page size is a multiple of this.
const LEAST_PAGE: usize = 4096;

/// An input for [`Session::run`](crate::Session::run) that is read where it lies, if generated code can do that, and
/// is otherwise a copy.
#[derive(Debug)]
pub struct BorrowedTensor<'a> {
    tensor: Tensor,
    memory: PhantomData<&'a [u8]>,
}

impl BorrowedTensor<'_> {
    /// `strides` count elements, and `None` stands for row-major ones.
    ///
    /// # Safety
    ///
    /// There must be one stride for each size, and every element that they reach from `data` must stay readable and
    /// unchanged for as long as the result lives.
    pub unsafe fn new(
        element: impl Into<ElementType>,
        shape: Vec<usize>,
        strides: Option<&[isize]>,
        data: *const u8,
    ) -> Result<Self, TensorError> {
        // SAFETY: the caller vouches for the elements, and no program reads further past them.
        unsafe { Self::with_slack(ALIGNMENT, element.into(), shape, strides, data) }
    }

    /// As [`Self::new`], but it knows how far the code reads, and so need not copy an input that ends with a page.
    ///
    /// # Safety
    ///
    /// As for [`Self::new`], and the result must be given only to entries of `program`.
    pub unsafe fn for_program(
        program: &Program,
        element: impl Into<ElementType>,
        shape: Vec<usize>,
        strides: Option<&[isize]>,
        data: *const u8,
    ) -> Result<Self, TensorError> {
        let slack = if program.catalog().stays_within_inputs { 0 } else { ALIGNMENT };
        // SAFETY: the caller vouches for the elements, and the program for the slack.
        unsafe { Self::with_slack(slack, element.into(), shape, strides, data) }
    }

    /// # Safety
    ///
    /// As for [`Self::new`], and no code may read more than `slack` bytes past the end of the result.
    unsafe fn with_slack(
        slack: usize,
        element: ElementType,
        shape: Vec<usize>,
        strides: Option<&[isize]>,
        data: *const u8,
    ) -> Result<Self, TensorError> {
        let (dtype, memory) = (element.dtype(), PhantomData);
        let Some(bytes) = dtype.bytes_for(&shape).filter(|&bytes| bytes > 0) else {
            return Ok(Self { tensor: Tensor::zeros(element, shape)?, memory });
        };
        let (outer, run_bytes) = strided_axes(dtype, &shape, strides);
        let in_place =
            NonNull::new(data.cast_mut()).filter(|_| outer.is_empty() && suits_kernels(data, bytes, slack, dtype));
        if let Some(start) = in_place {
            // SAFETY: the caller vouches for the bytes, and this type gives no mutable access to the tensor.
            return Ok(Self { tensor: unsafe { Tensor::lent(element, shape, start, bytes) }, memory });
        }
        let mut tensor = Tensor::zeros(element, shape)?;
        // SAFETY: the caller vouches for every element that the axes reach.
        tensor.write(|target| unsafe { gather(target, data, &outer, run_bytes) });
        Ok(Self { tensor, memory })
    }

    /// Lets a call change `inputs[position]` in the host's own memory, if the program can and no other input lies
    /// there too. The result that stands for its new value is then empty.
    ///
    /// # Safety
    ///
    /// That memory must be writable, and nothing else may read or write it while the tensor lives.
    pub unsafe fn lend_for_writing(inputs: &mut [Self], position: usize) {
        let own = inputs[position].tensor.bytes().as_ptr_range();
        let ranges = inputs.iter().map(|input| input.tensor.bytes().as_ptr_range());
        let is_alone = ranges.filter(|other| other.start < own.end && own.start < other.end).count() == 1;
        inputs[position].tensor.is_lent_for_writing = is_alone && inputs[position].tensor.is_lent();
    }
}

impl Borrow<Tensor> for BorrowedTensor<'_> {
    fn borrow(&self) -> &Tensor {
        &self.tensor
    }
}

/// The bytes after the end are sure to be readable only if they share a page with the last element.
fn suits_kernels(data: *const u8, bytes: usize, slack: usize, dtype: DType) -> bool {
    let last = data.addr().wrapping_add(bytes - 1);
    data.addr().is_multiple_of(dtype.size()) && last % LEAST_PAGE + slack < LEAST_PAGE
}

/// The size and the stride in bytes of each axis outside the longest contiguous run, and the bytes in that run.
fn strided_axes(dtype: DType, shape: &[usize], strides: Option<&[isize]>) -> (Vec<(usize, isize)>, usize) {
    let Some(strides) = strides else { return (Vec::new(), shape.iter().product::<usize>() * dtype.size()) };
    let long = shape.iter().zip(strides).filter(|&(&size, _)| size > 1);
    let mut axes: Vec<_> = long.map(|(&size, stride)| (size, stride.wrapping_mul(dtype.size() as isize))).collect();
    let mut run_bytes = dtype.size();
    while let Some((size, _)) = axes.pop_if(|(_, stride)| *stride == run_bytes as isize) {
        run_bytes *= size;
    }
    (axes, run_bytes)
}

/// # Safety
///
/// Every run that `axes` reach from `source` must be readable, and together they must fill `target`.
unsafe fn gather(target: &mut [u8], source: *const u8, axes: &[(usize, isize)], run_bytes: usize) {
    // SAFETY: each arm reads only runs that the axes reach.
    unsafe {
        match (axes, run_bytes) {
            ([], _) => ptr::copy_nonoverlapping(source, target.as_mut_ptr(), target.len()),
            (&[(_, stride)], 1) => gather_short::<1>(target, source, stride),
            (&[(_, stride)], 2) => gather_short::<2>(target, source, stride),
            (&[(_, stride)], 4) => gather_short::<4>(target, source, stride),
            (&[(_, stride)], 8) => gather_short::<8>(target, source, stride),
            (&[(size, stride), ref inner @ ..], _) => {
                let piece_bytes = target.len() / size;
                for (position, piece) in (0..).zip(target.chunks_exact_mut(piece_bytes)) {
                    gather(piece, source.offset(position * stride), inner, run_bytes);
                }
            }
        }
    }
}

/// # Safety
///
/// As for [`gather`], with one axis and runs of `N` bytes.
unsafe fn gather_short<const N: usize>(target: &mut [u8], source: *const u8, stride: isize) {
    for (position, run) in (0..).zip(target.as_chunks_mut::<N>().0) {
        // SAFETY: the caller vouches for the run, and an array of bytes needs no alignment.
        *run = unsafe { source.offset(position * stride).cast::<[u8; N]>().read() };
    }
}
