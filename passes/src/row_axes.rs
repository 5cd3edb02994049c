//! The attribute by which fusion marks a row group, for the memory plan and the kernels.

use dynopt_dialects::ir::Op;

/// On a group: how many leading axes of its result number the rows, or a list of that for several results. On an op
/// in it, as a flag: it has one element for each row.
pub const ROW_AXES: &str = "rows";

/// For each result of a row group, how many of its leading axes number the rows.
pub fn row_axes(group: Op<'_>) -> Option<Vec<usize>> {
    let listed = group.get::<Vec<i64>>(ROW_AXES).or_else(|| Some(vec![group.get(ROW_AXES)?]))?;
    Some(listed.into_iter().map(|axes| axes as usize).collect())
}
