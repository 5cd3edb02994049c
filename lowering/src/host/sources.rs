//! Source lines, as a manifest names them.

use dynopt_dialects::SourcePoint;
use dynopt_dialects::ir::Op;

pub fn source_of(op: Op<'_>) -> Option<String> {
    SourcePoint::of(op.location()).as_ref().map(without_folders)
}

/// An artifact travels, so it keeps no folder of this machine: only the path within a Python package, or the file's name.
pub fn without_folders(point: &SourcePoint) -> String {
    let path = point.file.as_str();
    let in_package = ["/site-packages/", "/dist-packages/"].into_iter().find_map(|folder| path.rsplit_once(folder));
    let is_outside = path.starts_with('/') || path.starts_with("../");
    let file = in_package.or_else(|| path.rsplit_once('/').filter(|_| is_outside)).map_or(path, |(_, rest)| rest);
    SourcePoint { file: file.to_owned(), ..*point }.to_string()
}
