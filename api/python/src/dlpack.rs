//! DLPack capsules, in both directions and in both of their forms.

use std::borrow::Borrow;
use std::ffi::{CStr, c_void};
use std::ptr::{self, NonNull};
use std::slice;

use dynopt_runtime::{BorrowedTensor, DType, DeviceTensor, ElementType, ErrorCode, Placed, Program, Tensor};
use pyo3::exceptions::PyBufferError;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyDict};

use crate::error::{raised, with_code};

const CPU: i32 = 1;
const CUDA: i32 = 2;
/// Memory that CUDA has pinned is ordinary memory too.
const PINNED: i32 = 3;
const MAJOR_VERSION: u32 = 1;

const TYPE_CODES: [(ElementType, u8); 13] = [
    (ElementType::Plain(DType::I8), 0),
    (ElementType::Plain(DType::I16), 0),
    (ElementType::Plain(DType::I32), 0),
    (ElementType::Plain(DType::I64), 0),
    (ElementType::Plain(DType::U8), 1),
    (ElementType::U16, 1),
    (ElementType::U32, 1),
    (ElementType::U64, 1),
    (ElementType::Plain(DType::F16), 2),
    (ElementType::Plain(DType::F32), 2),
    (ElementType::Plain(DType::F64), 2),
    (ElementType::Plain(DType::BF16), 4),
    (ElementType::Plain(DType::Bool), 6),
];

/// `DLTensor`.
#[repr(C)]
struct Description {
    data: *mut u8,
    device_type: i32,
    device_id: i32,
    rank: i32,
    type_code: u8,
    bits: u8,
    lanes: u16,
    shape: *const i64,
    strides: *const i64,
    byte_offset: u64,
}

/// `DLManagedTensor`.
#[repr(C)]
struct Plain {
    description: Description,
    context: *mut c_void,
    deleter: Option<unsafe extern "C" fn(*mut Self)>,
}

/// `DLManagedTensorVersioned`.
#[repr(C)]
struct Versioned {
    version: [u32; 2],
    context: *mut c_void,
    deleter: Option<unsafe extern "C" fn(*mut Self)>,
    flags: u64,
    description: Description,
}

trait Managed: Sized {
    /// What a capsule of this form is called until a consumer takes it over.
    const NAME: &CStr;

    fn new(description: Description) -> Self;
}

impl Managed for Plain {
    const NAME: &CStr = c"dltensor";

    fn new(description: Description) -> Self {
        Self { description, context: ptr::null_mut(), deleter: Some(delete) }
    }
}

impl Managed for Versioned {
    const NAME: &CStr = c"dltensor_versioned";

    fn new(description: Description) -> Self {
        Self { version: [MAJOR_VERSION, 0], context: ptr::null_mut(), deleter: Some(delete), flags: 0, description }
    }
}

/// The elements that a capsule describes. The capsule is not consumed, so it keeps them alive and then frees them.
pub struct Lent<'a> {
    dtype: ElementType,
    shape: &'a [i64],
    strides: Option<&'a [i64]>,
    data: *const u8,
    is_on_gpu: bool,
}

/// An input of a call whose results stay on a GPU.
pub enum Input<'a> {
    Host(BorrowedTensor<'a>),
    Device(DeviceTensor),
}

impl Input<'_> {
    pub fn placed(&self) -> Placed<'_> {
        match self {
            Self::Host(tensor) => Placed::Host(tensor.borrow()),
            Self::Device(tensor) => Placed::Device(tensor),
        }
    }
}

fn refused(why: &str) -> PyErr {
    with_code(ErrorCode::InputType, format!("cannot read a tensor that {why}"))
}

// SAFETY: the elements are only read, and need no Python thread state.
unsafe impl Sync for Lent<'_> {}

impl<'a> Lent<'a> {
    pub fn of(capsule: &'a Bound<'_, PyCapsule>) -> PyResult<Self> {
        // SAFETY: a capsule's name says what it points to, which lives as long as the capsule does.
        let description = unsafe {
            if capsule.is_valid_checked(Some(Plain::NAME)) {
                &capsule.pointer_checked(Some(Plain::NAME))?.cast::<Plain>().as_ref().description
            } else {
                let managed = capsule.pointer_checked(Some(Versioned::NAME))?.cast::<Versioned>().as_ptr();
                if (*managed).version[0] != MAJOR_VERSION {
                    return Err(refused("has another major version of DLPack"));
                }
                &(*managed).description
            }
        };
        if ![CPU, PINNED, CUDA].contains(&description.device_type) {
            return Err(refused("is in the memory of neither the CPU nor an NVIDIA GPU"));
        }
        let &Description { type_code, bits, lanes, rank, .. } = description;
        let is_it = |&(dtype, code): &(ElementType, u8)| (code, 8 * dtype.size(), 1) == (type_code, bits.into(), lanes);
        let Some((dtype, _)) = TYPE_CODES.into_iter().find(is_it) else {
            return Err(refused("is complex or float8"));
        };
        let per_axis = |numbers: *const i64| match usize::try_from(rank).ok()? {
            0 => Some(&[][..]),
            // SAFETY: DLPack gives one number for each axis, or null.
            rank => (!numbers.is_null()).then(|| unsafe { slice::from_raw_parts(numbers, rank) }),
        };
        let shape = per_axis(description.shape).filter(|shape| shape.iter().all(|&size| size >= 0));
        let shape = shape.ok_or_else(|| refused("has no valid shape"))?;
        if description.data.is_null() && !shape.contains(&0) {
            return Err(refused("has no memory"));
        }
        let data = description.data.wrapping_add(description.byte_offset as usize);
        Ok(Self {
            dtype,
            shape,
            strides: per_axis(description.strides),
            data,
            is_on_gpu: description.device_type == CUDA,
        })
    }

    pub fn input(&self) -> PyResult<Input<'a>> {
        if !self.is_on_gpu {
            return self.tensor().map(Input::Host);
        }
        let row_major =
            |axis: usize| self.shape[axis + 1..].iter().fold(1, |stride: i64, &size| stride.wrapping_mul(size));
        let is_in_order = |(axis, &stride): (usize, &i64)| self.shape[axis] == 1 || stride == row_major(axis);
        if !self.shape.contains(&0) && !self.strides.unwrap_or_default().iter().enumerate().all(is_in_order) {
            return Err(refused("is on a GPU and is not contiguous"));
        }
        let shape = self.shape.iter().map(|&size| size as usize).collect();
        // SAFETY: as in `tensor`.
        unsafe { DeviceTensor::from_raw(self.dtype, shape, self.data.addr() as u64) }.map(Input::Device).map_err(raised)
    }

    /// Copies the elements only if generated code cannot read them where they are.
    pub fn tensor(&self) -> PyResult<BorrowedTensor<'a>> {
        // SAFETY: it is for no one program.
        unsafe { self.tensor_for(None) }
    }

    /// # Safety
    ///
    /// If there is a `program`, no other may be given the result.
    pub unsafe fn tensor_for(&self, program: Option<&Program>) -> PyResult<BorrowedTensor<'a>> {
        if self.is_on_gpu {
            return Err(refused("is not in the CPU's memory"));
        }
        let shape = self.shape.iter().map(|&size| size as usize).collect();
        let strides = self.strides.map(|strides| strides.iter().map(|&stride| stride as isize).collect::<Vec<_>>());
        // SAFETY: the capsule keeps the elements alive. As with any op of NumPy or PyTorch, no other thread may
        // change them meanwhile.
        let tensor = unsafe {
            match program {
                Some(program) => BorrowedTensor::for_program(program, self.dtype, shape, strides.as_deref(), self.data),
                None => BorrowedTensor::new(self.dtype, shape, strides.as_deref(), self.data),
            }
        };
        tensor.map_err(raised)
    }
}

/// A result, which one consumer may take over.
#[pyclass(module = "dynopt._native")]
pub struct Exported {
    elements: Option<Elements>,
    /// DLPack's type of device, and its number.
    device: (i32, i32),
}

enum Elements {
    Host(Tensor),
    Device(DeviceTensor),
}

impl From<Tensor> for Exported {
    fn from(tensor: Tensor) -> Self {
        Self { elements: Some(Elements::Host(tensor)), device: (CPU, 0) }
    }
}

#[pymethods]
impl Exported {
    /// A capsule of the plain form, with the axes in another order if `axes` lists one.
    #[pyo3(signature = (axes=None))]
    fn capsule<'py>(&mut self, py: Python<'py>, axes: Option<Vec<usize>>) -> PyResult<Bound<'py, PyCapsule>> {
        hand_over::<Plain>(py, self.take()?, self.device, axes)
    }

    /// NumPy makes an array that can be written only from the versioned form. It has no bfloat16.
    #[pyo3(signature = (*, stream=None, max_version=None, **_others))]
    fn __dlpack__<'py>(
        &mut self,
        py: Python<'py>,
        stream: Option<isize>,
        max_version: Option<(u32, u32)>,
        _others: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let mut tensor = self.take()?;
        match &mut tensor {
            Elements::Host(tensor) if tensor.dtype() == DType::BF16 => {
                *tensor = tensor.convert(DType::F32).map_err(|error| with_code(ErrorCode::OutOfMemory, error))?;
            }
            Elements::Host(_) => {}
            // The call has finished, so the consumer's stream has nothing to wait for.
            Elements::Device(tensor) => tensor.used_on(stream.unwrap_or(0).cast_unsigned()),
        }
        match max_version {
            Some((MAJOR_VERSION.., _)) => hand_over::<Versioned>(py, tensor, self.device, None),
            _ => hand_over::<Plain>(py, tensor, self.device, None),
        }
    }

    fn __dlpack_device__(&self) -> (i32, i32) {
        self.device
    }
}

impl Exported {
    pub fn on_gpu(tensor: DeviceTensor, gpu: u32) -> Self {
        Self { elements: Some(Elements::Device(tensor)), device: (CUDA, gpu as i32) }
    }

    fn take(&mut self) -> PyResult<Elements> {
        self.elements.take().ok_or_else(|| PyBufferError::new_err("the tensor has been taken over already"))
    }
}

/// What a capsule of ours points to. A pointer to `managed` is one to the whole.
#[repr(C)]
struct Owner<M> {
    managed: M,
    _tensor: Elements,
    _shape: Vec<i64>,
    _strides: Vec<i64>,
}

fn hand_over<M: Managed>(
    py: Python<'_>,
    mut tensor: Elements,
    (device_type, device_id): (i32, i32),
    axes: Option<Vec<usize>>,
) -> PyResult<Bound<'_, PyCapsule>> {
    let (data, dtype, sizes) = match &mut tensor {
        Elements::Host(tensor) => (tensor.as_mut_ptr(), tensor.element_type(), tensor.shape()),
        Elements::Device(tensor) => {
            (ptr::without_provenance_mut(tensor.address() as usize), tensor.element_type(), tensor.shape())
        }
    };
    let axes = axes.unwrap_or_else(|| (0..sizes.len()).collect());
    if axes.len() != sizes.len() || !(0..sizes.len()).all(|axis| axes.contains(&axis)) {
        return Err(with_code(ErrorCode::Misuse, format!("{axes:?} is no order of {} axes", sizes.len())));
    }
    let stride = |&axis: &usize| sizes[axis + 1..].iter().map(|&size| size.max(1) as i64).product();
    let shape: Vec<i64> = axes.iter().map(|&axis| sizes[axis] as i64).collect();
    let strides: Vec<i64> = axes.iter().map(stride).collect();
    let (_, type_code) = TYPE_CODES.into_iter().find(|&(known, _)| known == dtype).expect("each type has a code");
    let managed = M::new(Description {
        data: if sizes.contains(&0) { ptr::null_mut() } else { data },
        device_type,
        device_id,
        rank: shape.len() as i32,
        type_code,
        bits: 8 * dtype.size() as u8,
        lanes: 1,
        shape: shape.as_ptr(),
        strides: strides.as_ptr(),
        byte_offset: 0,
    });
    let owner = Box::leak(Box::new(Owner { managed, _tensor: tensor, _shape: shape, _strides: strides }));
    // SAFETY: the owner lives until its consumer, or else the capsule, deletes it.
    unsafe { PyCapsule::new_with_pointer_and_destructor(py, NonNull::from(owner).cast(), M::NAME, Some(discard::<M>)) }
}

/// # Safety
///
/// `managed` must come from [`hand_over`], and is dangling afterwards.
unsafe extern "C" fn delete<M>(managed: *mut M) {
    // SAFETY: it is the first field of a leaked box.
    drop(unsafe { Box::from_raw(managed.cast::<Owner<M>>()) });
}

/// # Safety
///
/// `capsule` must come from [`hand_over`], and be about to go.
unsafe extern "C" fn discard<M: Managed>(capsule: *mut pyo3::ffi::PyObject) {
    // SAFETY: a consumer renames the capsule, so under its first name it still owns the tensor.
    unsafe {
        if pyo3::ffi::PyCapsule_IsValid(capsule, M::NAME.as_ptr()) != 0 {
            delete(pyo3::ffi::PyCapsule_GetPointer(capsule, M::NAME.as_ptr()).cast::<M>());
        }
    }
}
