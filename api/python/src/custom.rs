//! Python functions as custom ops.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use dynopt_runtime::{CustomCall, CustomError, ErrorCode, Keyword, RunError, Tensor};
use dynopt_shapes::{Annotation, Expr, Facts};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyDict};

use crate::dlpack::{Exported, Lent};
use crate::error::{raised, with_code};

#[pyclass(frozen, module = "dynopt._native")]
pub struct CustomOp(dynopt_runtime::CustomOp);

#[pymethods]
impl CustomOp {
    /// `function` takes the tensors and the keyword arguments, and gives a list of capsules.
    #[new]
    fn new(name: String, annotation: String, effects: bool, function: Py<PyAny>) -> PyResult<Self> {
        parse(&annotation)?;
        let function = move |call: CustomCall| Ok(Python::attach(|py| invoke(function.bind(py), call))?);
        Ok(Self(dynopt_runtime::CustomOp::new(name).annotation(annotation).effects(effects).function(function)))
    }
}

pub fn definitions(ops: &[PyRef<'_, CustomOp>]) -> Vec<dynopt_runtime::CustomOp> {
    ops.iter().map(|op| op.0.clone()).collect()
}

fn invoke(function: &Bound<'_, PyAny>, call: CustomCall) -> PyResult<Vec<Tensor>> {
    let py = function.py();
    let keywords = PyDict::new(py);
    for (name, value) in call.keywords {
        keywords.set_item(name, to_python(py, value)?)?;
    }
    let inputs: Vec<_> = call.inputs.into_iter().map(Exported::from).collect();
    let results: Vec<Bound<'_, PyCapsule>> = function.call1((inputs, keywords))?.extract()?;
    let copy = |capsule| {
        let lent = Lent::of(capsule)?.tensor()?;
        let tensor: &Tensor = lent.borrow();
        Tensor::from_bytes(tensor.dtype(), tensor.shape().to_vec(), tensor.bytes()).map_err(raised)
    };
    results.iter().map(copy).collect()
}

fn to_python(py: Python<'_>, keyword: Keyword) -> PyResult<Py<PyAny>> {
    match keyword {
        Keyword::None => Ok(py.None()),
        Keyword::Bool(value) => value.into_py_any(py),
        Keyword::Int(value) => value.into_py_any(py),
        Keyword::Float(value) => value.into_py_any(py),
        Keyword::Text(value) => value.into_py_any(py),
        Keyword::Ints(values) => values.into_py_any(py),
        Keyword::Floats(values) => values.into_py_any(py),
        other => Err(with_code(ErrorCode::Unsupported, format!("a Python op cannot take {other:?}"))),
    }
}

/// What a Python op raised goes on as it is.
pub fn reraised(py: Python<'_>, error: RunError) -> PyErr {
    match &error {
        RunError::Custom { cause: CustomError::Failed(cause), .. } if let Some(own) = cause.downcast_ref::<PyErr>() => {
            own.clone_ref(py)
        }
        _ => raised(error),
    }
}

fn parse(annotation: &str) -> PyResult<Vec<Annotation>> {
    Annotation::parse_alternatives(annotation).map_err(|error| in_annotation(annotation, error))
}

fn in_annotation(annotation: &str, error: impl std::fmt::Display) -> PyErr {
    with_code(ErrorCode::InvalidOption, format!("annotation `{annotation}`: {error}"))
}

/// The shapes that an annotation gives. Sizes are expressions; `None` is what only the running op can tell.
#[pyfunction]
pub fn infer_shapes(
    annotation: &str,
    shapes: Vec<Option<Vec<String>>>,
    keywords: BTreeMap<String, String>,
) -> PyResult<Vec<Option<Vec<Option<String>>>>> {
    let size = |text: &String| text.parse::<Expr>().map_err(|error| in_annotation(annotation, error));
    let shapes = shapes.iter().map(|shape| shape.as_ref().map(|shape| shape.iter().map(size).collect()).transpose());
    let shapes = shapes.collect::<PyResult<Vec<_>>>()?;
    let keywords = keywords.iter().map(|(name, text)| Ok((name.clone(), size(text)?))).collect::<PyResult<_>>()?;
    let inference = Annotation::infer_first(&parse(annotation)?, &shapes, &keywords, &Facts::default())
        .map_err(|error| in_annotation(annotation, error))?;
    let as_text = |shape: Vec<Option<Expr>>| shape.iter().map(|size| size.as_ref().map(Expr::to_string)).collect();
    Ok(inference.outputs.into_iter().map(|shape| shape.map(as_text)).collect())
}
