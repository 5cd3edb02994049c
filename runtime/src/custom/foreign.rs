//! Custom ops in C. The structs are those of `dynopt.h`, which says what their fields mean.
//!
//! A function reaches the runtime only through its [`Call`], so a plugin links to nothing.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::{ptr, slice};

use super::{AnyError, CustomCall, CustomOp, Keyword, ResultType};
use crate::{DType, DeviceTensor, ElementType, Tensor};

/// In the order of their numbers in C, which start at 1.
fn types() -> impl Iterator<Item = (i32, ElementType)> {
    use DType::*;
    let plain = [Bool, U8, I8, I16, I32, I64, F16, BF16, F32, F64].map(ElementType::Plain);
    (1..).zip(plain.into_iter().chain([ElementType::U16, ElementType::U32, ElementType::U64]))
}

pub fn dtype_number(element: ElementType) -> i32 {
    types().find_map(|(number, listed)| (listed == element).then_some(number)).unwrap_or(0)
}

pub fn numbered_dtype(number: i32) -> Option<ElementType> {
    types().find_map(|(listed, element)| (listed == number).then_some(element))
}

/// `dynopt_tensor`
#[repr(C)]
#[derive(Clone, Copy)]
pub struct View {
    pub dtype: i32,
    pub rank: usize,
    pub shape: *const i64,
    pub data: *const c_void,
    pub bytes: usize,
}

impl View {
    pub fn of(tensor: &Tensor) -> Self {
        // Every size of a tensor fits in an `isize`, which has the width of an `i64` wherever we run.
        const { assert!(size_of::<usize>() == size_of::<i64>()) };
        let (shape, data, bytes) = (tensor.shape(), tensor.bytes().as_ptr().cast(), tensor.bytes().len());
        Self {
            dtype: dtype_number(tensor.element_type()),
            rank: shape.len(),
            shape: shape.as_ptr().cast(),
            data,
            bytes,
        }
    }

    /// Its data is a device pointer.
    pub fn on_device(tensor: &DeviceTensor) -> Self {
        let (dtype, shape) = (tensor.element_type(), tensor.shape());
        let (data, bytes) =
            (ptr::without_provenance(tensor.address() as usize), tensor.0.element_count() * dtype.size());
        Self { dtype: dtype_number(dtype), rank: shape.len(), shape: shape.as_ptr().cast(), data, bytes }
    }

    /// A type with no data. -1 stands for a size that is not known.
    pub fn of_type(dtype: ElementType, shape: &[i64]) -> Self {
        Self { dtype: dtype_number(dtype), rank: shape.len(), shape: shape.as_ptr(), data: ptr::null(), bytes: 0 }
    }
}

/// `dynopt_keyword`
#[repr(C)]
struct CKeyword {
    name: *const c_char,
    kind: i32,
    count: usize,
    ints: *const i64,
    floats: *const f64,
    text: *const c_char,
}

/// `dynopt_call`
#[repr(C)]
pub struct Call {
    input_count: usize,
    inputs: *const View,
    keyword_count: usize,
    keywords: *const CKeyword,
    result_count: usize,
    results: *const View,
    allocate: unsafe extern "C" fn(call: *const Call, result: usize, shape: *const i64) -> *mut c_void,
    fail: unsafe extern "C" fn(call: *const Call, message: *const c_char) -> c_int,
    progress: *const RefCell<Progress>,
}

type Function = unsafe extern "C" fn(call: *const Call, user_data: *mut c_void) -> c_int;

/// `dynopt_op`
#[repr(C)]
pub struct Op {
    name: *const c_char,
    annotation: *const c_char,
    has_effects: c_int,
    function: Option<Function>,
    user_data: *mut c_void,
}

impl Op {
    /// # Safety
    ///
    /// The strings must be null or end with a NUL. For as long as the op lives, any thread must be able to call the
    /// function with the user's data.
    pub unsafe fn to_custom_op(&self) -> Result<CustomOp, &'static str> {
        // SAFETY: the caller vouches for the strings.
        let text = |text: *const c_char| (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_str());
        let name = text(self.name).ok_or("a custom op has no name")?.map_err(|_| "a custom op's name is not UTF-8")?;
        let mut op = CustomOp::new(name).effects(self.has_effects != 0);
        if let Some(annotation) = text(self.annotation) {
            op = op.annotation(annotation.map_err(|_| "a custom op's annotation is not UTF-8")?);
        }
        let Some(function) = self.function else { return Ok(op) };
        let user_data = self.user_data.expose_provenance();
        // SAFETY: the caller vouches for the function and its data.
        Ok(op
            .function(move |call| unsafe { call_foreign(function, ptr::with_exposed_provenance_mut(user_data), call) }))
    }
}

/// What the function has done so far.
struct Progress {
    expected: Vec<ResultType>,
    results: Vec<Option<Tensor>>,
    failure: Option<String>,
}

/// # Safety
///
/// `function` must keep to the header's rules.
unsafe fn call_foreign(function: Function, user_data: *mut c_void, given: CustomCall) -> Result<Vec<Tensor>, AnyError> {
    let inputs: Vec<_> = given.inputs.iter().map(View::of).collect();
    let sizes = |ty: &ResultType| ty.shape.iter().map(|size| size.map_or(-1, |size| size as i64)).collect();
    let shapes: Vec<Vec<i64>> = given.results.iter().map(sizes).collect();
    let types: Vec<_> =
        given.results.iter().zip(&shapes).map(|(ty, shape)| View::of_type(ty.dtype.into(), shape)).collect();
    let mut strings = Vec::new();
    let keywords = given.keywords.iter().map(|(name, value)| CKeyword::of(name, value, &mut strings));
    let keywords = keywords.collect::<Result<Vec<_>, _>>()?;
    let results = types.iter().map(|_| None).collect();
    let progress = RefCell::new(Progress { expected: given.results, results, failure: None });
    let call = Call {
        input_count: inputs.len(),
        inputs: inputs.as_ptr(),
        keyword_count: keywords.len(),
        keywords: keywords.as_ptr(),
        result_count: types.len(),
        results: types.as_ptr(),
        allocate,
        fail,
        progress: &progress,
    };
    // SAFETY: the caller vouches for the function, and all that `call` points to outlives it.
    let status = unsafe { function(&call, user_data) };

    let Progress { results, failure, .. } = progress.into_inner();
    if let Some(failure) = failure.or_else(|| (status != 0).then(|| format!("it returned {status}"))) {
        return Err(failure.into());
    }
    let finished = |(number, result): (usize, Option<Tensor>)| {
        let mut result = result.ok_or_else(|| format!("it did not allocate result {number}"))?;
        // This makes every bool 0 or 1.
        result.write(|_| ());
        Ok(result)
    };
    results.into_iter().enumerate().map(finished).collect()
}

impl CKeyword {
    /// It points into `value` and `strings`.
    fn of(name: &str, value: &Keyword, strings: &mut Vec<CString>) -> Result<Self, String> {
        let mut keep = |text: &str| {
            strings.push(CString::new(text).map_err(|_| format!("argument {name:?} has a NUL, which C cannot take"))?);
            Ok::<_, String>(strings[strings.len() - 1].as_ptr())
        };
        let (ints, floats, text) = (ptr::null(), ptr::null(), ptr::null());
        let none = Self { name: keep(name)?, kind: 0, count: 0, ints, floats, text };
        Ok(match value {
            Keyword::None => none,
            Keyword::Bool(value) => Self { kind: 1, count: 1, ints: if *value { &1 } else { &0 }, ..none },
            Keyword::Int(value) => Self { kind: 2, count: 1, ints: value, ..none },
            Keyword::Float(value) => Self { kind: 3, count: 1, floats: value, ..none },
            Keyword::Text(value) => Self { kind: 4, count: value.len(), text: keep(value)?, ..none },
            Keyword::Ints(values) => Self { kind: 5, count: values.len(), ints: values.as_ptr(), ..none },
            Keyword::Floats(values) => Self { kind: 6, count: values.len(), floats: values.as_ptr(), ..none },
        })
    }
}

impl Progress {
    /// # Safety
    ///
    /// `shape` must be null, or have a size for each axis of the result.
    unsafe fn allocate(&mut self, result: usize, shape: *const i64) -> Result<*mut u8, String> {
        let ty =
            self.expected.get(result).ok_or_else(|| format!("it asked for result {result}, which does not exist"))?;
        if self.results[result].is_some() {
            return Err(format!("it allocated result {result} twice"));
        }
        let shape = if shape.is_null() {
            let known: Option<_> = ty.shape.iter().copied().collect();
            known.ok_or_else(|| format!("it gave no shape for result {result}, which is {ty}"))?
        } else {
            // SAFETY: the caller vouches for the shape.
            let sizes = unsafe { slice::from_raw_parts(shape, ty.shape.len()) };
            let valid: Result<_, _> = sizes.iter().map(|&size| usize::try_from(size)).collect();
            valid.map_err(|_| format!("it gave result {result} the shape {sizes:?}"))?
        };
        let tensor = Tensor::zeros(ty.dtype, shape).map_err(|error| error.to_string())?;
        Ok(self.results[result].insert(tensor).as_mut_ptr())
    }
}

/// # Safety
///
/// `call` must be null, or the one that is in progress on this thread.
unsafe fn progress_of<'a>(call: *const Call) -> Option<std::cell::RefMut<'a, Progress>> {
    // SAFETY: the caller vouches for the call, which `call_foreign` made with its progress.
    unsafe { (*call.as_ref()?.progress).try_borrow_mut().ok() }
}

unsafe extern "C" fn allocate(call: *const Call, result: usize, shape: *const i64) -> *mut c_void {
    // SAFETY: the header asks for the current call.
    let Some(mut progress) = (unsafe { progress_of(call) }) else { return ptr::null_mut() };
    // SAFETY: the header asks for a shape of the result's rank.
    match unsafe { progress.allocate(result, shape) } {
        Ok(data) => data.cast(),
        Err(failure) => {
            progress.failure.get_or_insert(failure);
            ptr::null_mut()
        }
    }
}

unsafe extern "C" fn fail(call: *const Call, message: *const c_char) -> c_int {
    // SAFETY: the header asks for the current call, and for null or a string.
    unsafe {
        let message = if message.is_null() { c"it gave no reason" } else { CStr::from_ptr(message) };
        if let Some(mut progress) = progress_of(call) {
            progress.failure.get_or_insert_with(|| message.to_string_lossy().into_owned());
        }
    }
    1
}
