//! What melior's `Location` lacks.

use melior::ir::{Attribute, Location};
use mlir_sys as sys;

use super::Attr;

/// The locations that a fused location joins; none for any other kind.
pub fn fused_parts(location: Location<'_>) -> Vec<Location<'_>> {
    if !location.is_fused() {
        return Vec::new();
    }
    let mut parts = vec![location.to_raw(); location.fused_num_locations()];
    // SAFETY: the location is fused, and `parts` has room for all that it joins.
    unsafe {
        sys::mlirLocationFusedGetLocations(location.to_raw(), parts.as_mut_ptr());
        parts.into_iter().map(|part| Location::from_raw(part)).collect()
    }
}

/// The metadata of a fused location, if that is a string.
pub(crate) fn fused_tag(location: Location<'_>) -> Option<String> {
    // SAFETY: the location is fused.
    let raw = location.is_fused().then(|| unsafe { sys::mlirLocationFusedGetMetadata(location.to_raw()) })?;
    // SAFETY: a non-null attribute belongs to the location's context.
    (!raw.ptr.is_null()).then(|| unsafe { Attribute::from_raw(raw) }).and_then(String::read)
}

/// Joins one or more locations, with no metadata. One alone is given back as it is.
pub(crate) fn plain_fused<'c>(parts: &[Location<'c>]) -> Location<'c> {
    let raw: Vec<_> = parts.iter().map(|part| part.to_raw()).collect();
    let no_metadata = sys::MlirAttribute { ptr: std::ptr::null() };
    // SAFETY: the parts are live and share a context, and the metadata may be null.
    unsafe {
        let context = sys::mlirLocationGetContext(raw[0]);
        Location::from_raw(sys::mlirLocationFusedGet(context, raw.len() as isize, raw.as_ptr(), no_metadata))
    }
}

/// The name of a named location.
pub(crate) fn location_name(location: Location<'_>) -> String {
    assert!(location.is_name());
    // SAFETY: the location is a name, whose bytes the context owns.
    let bytes = unsafe {
        super::attributes::raw_bytes(sys::mlirIdentifierStr(sys::mlirLocationNameGetName(location.to_raw())))
    };
    String::from_utf8_lossy(bytes).into_owned()
}

/// A number that only equal locations of one context share.
pub fn location_id(location: Location<'_>) -> usize {
    location.to_raw().ptr as usize
}
