//! Attributes as plain Rust values.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use melior::Context;
use melior::ir::attribute::{
    ArrayAttribute, DenseElementsAttribute, DenseI64ArrayAttribute, DictionaryAttribute, FloatAttribute,
    IntegerAttribute, StringAttribute,
};
use melior::ir::{Attribute, AttributeLike, Identifier, Type};
use mlir_sys as sys;

use crate::{Array, Element, TensorType};

/// A Rust value that is stored as an MLIR attribute.
pub trait Attr<'c>: Sized {
    fn write(&self, context: &'c Context) -> Attribute<'c>;
    /// `None` if the attribute is of another kind.
    fn read(attribute: Attribute<'c>) -> Option<Self>;
}

/// # Safety
/// `text` must be null, or point to bytes that live for `'a`.
pub(super) unsafe fn raw_bytes<'a>(text: sys::MlirStringRef) -> &'a [u8] {
    if text.data.is_null() {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(text.data.cast(), text.length) }
}

impl<'c> Attr<'c> for Attribute<'c> {
    fn write(&self, _: &'c Context) -> Attribute<'c> {
        *self
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        Some(attribute)
    }
}

/// The unit attribute, which is a flag.
impl<'c> Attr<'c> for () {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        Attribute::unit(context)
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        attribute.is_unit().then_some(())
    }
}

impl<'c> Attr<'c> for i64 {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        IntegerAttribute::new(Element::I64.to_mlir(context), *self).into()
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        let integer = IntegerAttribute::try_from(attribute).ok()?;
        Element::from_mlir(integer.r#type()).filter(|element| element.is_integer()).map(|_| integer.value())
    }
}

impl<'c> Attr<'c> for f64 {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        FloatAttribute::new(context, Type::float64(context), *self).into()
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        FloatAttribute::try_from(attribute).ok().map(|float| float.value())
    }
}

/// A string attribute, whose bytes need not be UTF-8.
impl<'c> Attr<'c> for PathBuf {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        let bytes = self.as_os_str().as_bytes();
        let text = sys::MlirStringRef { data: bytes.as_ptr().cast(), length: bytes.len() };
        // SAFETY: the context is live, and it copies the bytes.
        unsafe { Attribute::from_raw(sys::mlirStringAttrGet(context.to_raw(), text)) }
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        // SAFETY: the attribute is a string, whose bytes the context owns.
        let bytes =
            attribute.is_string().then(|| unsafe { raw_bytes(sys::mlirStringAttrGetValue(attribute.to_raw())) });
        bytes.map(|bytes| OsStr::from_bytes(bytes).into())
    }
}

impl<'c> Attr<'c> for String {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        StringAttribute::new(context, self).into()
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        // SAFETY: the attribute is a string, whose bytes the context owns.
        let bytes =
            attribute.is_string().then(|| unsafe { raw_bytes(sys::mlirStringAttrGetValue(attribute.to_raw())) })?;
        Some(String::from_utf8_lossy(bytes).into_owned())
    }
}

impl<'c> Attr<'c> for Box<[i64]> {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        DenseI64ArrayAttribute::new(context, self).into()
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        let array = DenseI64ArrayAttribute::try_from(attribute).ok()?;
        (0..array.len()).map(|index| array.element(index).ok()).collect()
    }
}

impl<'c, T: Attr<'c>> Attr<'c> for Vec<T> {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        let elements: Vec<_> = self.iter().map(|element| element.write(context)).collect();
        ArrayAttribute::new(context, &elements).into()
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        if !attribute.is_array() {
            return None;
        }
        let raw = attribute.to_raw();
        // SAFETY: the attribute is an array, and every index is below its length.
        unsafe {
            let indices = 0..sys::mlirArrayAttrGetNumElements(raw);
            indices.map(|index| T::read(Attribute::from_raw(sys::mlirArrayAttrGetElement(raw, index)))).collect()
        }
    }
}

impl<'c, T: Attr<'c>> Attr<'c> for BTreeMap<String, T> {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        let entries: Vec<_> =
            self.iter().map(|(name, value)| (Identifier::new(context, name), value.write(context))).collect();
        DictionaryAttribute::new(context, &entries).into()
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        let dictionary = DictionaryAttribute::try_from(attribute).ok()?;
        let entry = |index| {
            let (name, value) = dictionary.element(index).ok()?;
            Some((name.as_string_ref().as_str().ok()?.to_owned(), T::read(value)?))
        };
        (0..dictionary.len()).map(entry).collect()
    }
}

/// A splat is read as its one element, so that a huge one costs nothing.
impl<'c> Attr<'c> for Array {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        let ty = TensorType::of_array(self).to_mlir(context);
        if self.element() == Element::Bool {
            let flags: Vec<i32> = self.bytes().iter().map(|&flag| flag.into()).collect();
            return DenseElementsAttribute::bool_values(ty, &flags).into();
        }
        DenseElementsAttribute::raw_buffer(ty, self.bytes()).into()
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        let dense = DenseElementsAttribute::try_from(attribute).ok()?;
        let ty = TensorType::from_mlir(dense.r#type()).ok()?;
        let shape = if dense.is_splat() && !dense.is_empty() { Vec::new() } else { ty.static_shape()? };
        let count: usize = shape.iter().product();
        let bytes = if ty.element == Element::Bool {
            // SAFETY: the elements are i1, and every index is below their count.
            let flag = |index| unsafe { sys::mlirDenseElementsAttrGetBoolValue(attribute.to_raw(), index as isize) };
            (0..count).map(|index| flag(index).into()).collect()
        } else {
            let text = sys::MlirStringRef { data: dense.raw_data().cast(), length: count * ty.element.bytes() };
            // SAFETY: a dense attribute stores every element, or one if it is a splat.
            unsafe { raw_bytes(text) }.to_vec()
        };
        Some(Self::new(ty.element, shape, bytes))
    }
}
