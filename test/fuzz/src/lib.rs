//! A fuzz target for each reader that we wrote. A target may get any bytes, and panics only on a fault of ours.

mod files;
mod models;
mod texts;

use std::path::Path;

pub type Target = fn(&[u8]);

pub const TARGETS: &[(&str, Target)] = &[
    ("onnx", models::onnx),
    ("pt2", models::pt2),
    ("guards", models::guards),
    ("arrays", files::arrays),
    ("dynx", files::artifact),
    ("sizes", texts::sizes),
    ("annotations", texts::annotations),
];

/// For the readers that take only a path.
fn with_file(bytes: &[u8], read: impl FnOnce(&Path)) {
    let file = tempfile::NamedTempFile::new().expect("a temporary file can be made");
    std::fs::write(&file, bytes).expect("a temporary file can be written");
    read(file.path());
}
