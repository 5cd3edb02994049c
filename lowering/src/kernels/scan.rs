//! Scans. As in PyTorch, a running f32 total is kept in f64.

use dynopt_dialects::Element;

pub(super) fn total_type(element: Element) -> Element {
    if element.is_float() { Element::F64 } else { element }
}
