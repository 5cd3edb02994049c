//! The boundary with `glue/Dialect.cpp` and `glue/Dist.cpp`.

use std::ffi::c_void;

use melior::dialect::{DialectHandle, DialectRegistry};
use melior::ir::{Attribute, AttributeLike};
use melior::{Context, StringRef, utility};
use mlir_sys::{MlirAttribute, MlirContext, MlirDialectHandle, MlirStringRef};

use super::attributes::{Attr, raw_bytes};
use crate::{DimDeclaration, Format, tensor_type};

unsafe extern "C" {
    safe fn mlirGetDialectHandle__dyn__() -> MlirDialectHandle;
    safe fn mlirGetDialectHandle__dist__() -> MlirDialectHandle;
    fn dynoptLayoutGet(context: MlirContext, replicas: i64, sums: i64, pieces: MlirAttribute) -> MlirAttribute;
    fn dynoptLayoutParts(attribute: MlirAttribute, replicas: &mut i64, sums: &mut i64) -> MlirAttribute;
    fn dynoptTextAttributeGet(context: MlirContext, kind: TextAttribute, text: MlirStringRef) -> MlirAttribute;
    fn dynoptTextAttributeBody(attribute: MlirAttribute, kind: TextAttribute) -> MlirStringRef;
}

/// A single-threaded context that knows `dyn`, `dist` and every upstream dialect.
pub fn new_context() -> Context {
    let registry = DialectRegistry::new();
    utility::register_all_dialects(&registry);
    for handle in [mlirGetDialectHandle__dyn__(), mlirGetDialectHandle__dist__()] {
        // SAFETY: the glue returns a handle to static registration hooks.
        unsafe { DialectHandle::from_raw(handle) }.insert_dialect(&registry);
    }
    let context = Context::new_with_registry(&registry, false);
    for dialect in ["dyn", "dist", "func"] {
        context.get_or_load_dialect(dialect);
    }
    context
}

/// `TextKind` in the glue.
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
pub(crate) enum TextAttribute {
    Shape,
    Dim,
    Format,
}

pub(crate) fn text_attribute<'c>(context: &'c Context, kind: TextAttribute, body: &str) -> Attribute<'c> {
    // SAFETY: the context is live, and it copies the text.
    unsafe { Attribute::from_raw(dynoptTextAttributeGet(context.to_raw(), kind, StringRef::new(body).to_raw())) }
}

pub(crate) fn text_attribute_body<'c>(attribute: Attribute<'c>, kind: TextAttribute) -> Option<&'c str> {
    // SAFETY: the glue tests the attribute's kind, and the text lives as long as the context.
    let bytes = unsafe { raw_bytes(dynoptTextAttributeBody(attribute.to_raw(), kind)) };
    str::from_utf8(bytes).ok().filter(|body| !body.is_empty())
}

pub(crate) fn layout_attribute<'c>(context: &'c Context, replicas: i64, sums: i64, pieces: &[i64]) -> Attribute<'c> {
    let pieces = Box::<[i64]>::from(pieces).write(context);
    // SAFETY: the context is live, and `pieces` is the array of i64 that the glue expects.
    unsafe { Attribute::from_raw(dynoptLayoutGet(context.to_raw(), replicas, sums, pieces.to_raw())) }
}

pub(crate) fn layout_parts(attribute: Attribute<'_>) -> Option<(i64, i64, Vec<i64>)> {
    let (mut replicas, mut sums) = (0, 0);
    // SAFETY: the glue tests the attribute's kind, and returns null or an attribute of the same context.
    let pieces = unsafe { Attribute::from_option_raw(dynoptLayoutParts(attribute.to_raw(), &mut replicas, &mut sums)) };
    Some((replicas, sums, Box::<[i64]>::read(pieces?)?.into()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dynoptRespellAttribute(
    kind: TextAttribute,
    body: MlirStringRef,
    reply: unsafe extern "C" fn(MlirStringRef, *mut c_void),
    text: *mut c_void,
) -> isize {
    // SAFETY: the parser's buffer outlives this call.
    let bytes = unsafe { raw_bytes(body) };
    let body = String::from_utf8_lossy(bytes);
    let respelled = match kind {
        TextAttribute::Shape => tensor_type::parse_shape(&body).map(|shape| tensor_type::print_shape(&shape)),
        TextAttribute::Dim => DimDeclaration::parse(&body).map(|dim| dim.to_string()).map_err(|message| (0, message)),
        TextAttribute::Format => Format::parse(&body).map(|format| format.to_string()).map_err(|message| (0, message)),
    };
    let (status, answer) = match respelled {
        Ok(body) => (-1, body),
        Err((offset, message)) => (offset.min(bytes.len()) as isize, message),
    };
    // SAFETY: the glue passed `reply` and `text` as a pair, and `reply` copies the string.
    unsafe { reply(StringRef::new(&answer).to_raw(), text) };
    status
}
