//! The dialect's element types and the runtime's.

use dynopt_dialects::Element;
use dynopt_runtime::{DType, ElementType};

pub fn element(of: impl Into<ElementType>) -> Element {
    let of = of.into();
    Element::all().find(|&element| element_type(element) == of).expect("the dialect has each of the runtime's types")
}

pub fn element_type(element: Element) -> ElementType {
    ElementType::Plain(match element {
        Element::Bool => DType::Bool,
        Element::U8 => DType::U8,
        Element::I8 => DType::I8,
        Element::I16 => DType::I16,
        Element::I32 => DType::I32,
        Element::I64 => DType::I64,
        Element::F16 => DType::F16,
        Element::BF16 => DType::BF16,
        Element::F32 => DType::F32,
        Element::F64 => DType::F64,
        Element::U16 => return ElementType::U16,
        Element::U32 => return ElementType::U32,
        Element::U64 => return ElementType::U64,
    })
}

pub fn dtype(element: Element) -> DType {
    element_type(element).dtype()
}
