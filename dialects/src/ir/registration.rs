//! The boundary with `glue/Dialect.cpp`.

use std::ffi::c_void;

use melior::dialect::{DialectHandle, DialectRegistry};
use melior::ir::{Attribute, AttributeLike};
use melior::{Context, StringRef, utility};
use mlir_sys::{MlirAttribute, MlirContext, MlirDialectHandle, MlirStringRef};

use super::attributes::raw_bytes;
use crate::{function, tensor_type};

unsafe extern "C" {
    safe fn mlirGetDialectHandle__dyn__() -> MlirDialectHandle;
    fn dynoptTextAttributeGet(context: MlirContext, is_shape: bool, text: MlirStringRef) -> MlirAttribute;
    fn dynoptTextAttributeBody(attribute: MlirAttribute, is_shape: bool) -> MlirStringRef;
}

/// A single-threaded context that knows `dyn` and every upstream dialect.
pub fn new_context() -> Context {
    let registry = DialectRegistry::new();
    utility::register_all_dialects(&registry);
    // SAFETY: the glue returns a handle to static registration hooks.
    unsafe { DialectHandle::from_raw(mlirGetDialectHandle__dyn__()) }.insert_dialect(&registry);
    let context = Context::new_with_registry(&registry, false);
    for dialect in ["dyn", "func"] {
        context.get_or_load_dialect(dialect);
    }
    context
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TextAttribute {
    Shape,
    Dim,
}

pub(crate) fn text_attribute<'c>(context: &'c Context, kind: TextAttribute, body: &str) -> Attribute<'c> {
    let is_shape = kind == TextAttribute::Shape;
    // SAFETY: the context is live, and it copies the text.
    unsafe { Attribute::from_raw(dynoptTextAttributeGet(context.to_raw(), is_shape, StringRef::new(body).to_raw())) }
}

pub(crate) fn text_attribute_body<'c>(attribute: Attribute<'c>, kind: TextAttribute) -> Option<&'c str> {
    // SAFETY: the glue tests the attribute's kind, and the text lives as long as the context.
    let bytes = unsafe { raw_bytes(dynoptTextAttributeBody(attribute.to_raw(), kind == TextAttribute::Shape)) };
    str::from_utf8(bytes).ok().filter(|body| !body.is_empty())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dynoptRespellAttribute(
    is_shape: bool,
    body: MlirStringRef,
    reply: unsafe extern "C" fn(MlirStringRef, *mut c_void),
    text: *mut c_void,
) -> isize {
    // SAFETY: the parser's buffer outlives this call.
    let bytes = unsafe { raw_bytes(body) };
    let body = String::from_utf8_lossy(bytes);
    let respelled = if is_shape {
        tensor_type::parse_shape(&body).map(|shape| tensor_type::print_shape(&shape))
    } else {
        function::DimDeclaration::parse(&body).map(|dim| dim.to_string()).map_err(|message| (0, message))
    };
    let (status, answer) = match respelled {
        Ok(body) => (-1, body),
        Err((offset, message)) => (offset.min(bytes.len()) as isize, message),
    };
    // SAFETY: the glue passed `reply` and `text` as a pair, and `reply` copies the string.
    unsafe { reply(StringRef::new(&answer).to_raw(), text) };
    status
}
