//! Views that an op's kernel takes in, so that it does less or reads better.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{ConvOperands, Kind, Opcode, PadOperands};

use crate::Device;
use crate::patterns::uniform_number;

fn sole_user(op: Op<'_>) -> Option<Op<'_>> {
    if let [user] = op.results().first()?.users()[..] { Some(user) } else { None }
}

/// The view through which alone an anchor is seen, if its kernel writes that view in place of its own result: some
/// places of a sort, as top-k wants, or on a CPU a scan along an axis that is not the last.
pub(super) fn view_written_by(anchor: Op<'_>, device: Device) -> Option<Op<'_>> {
    let is_candidate = anchor.is(Opcode::Argsort) || (anchor.is(Opcode::Scan) && !device.is_gpu());
    let view = is_candidate.then(|| sole_user(anchor)).flatten()?;
    let last = anchor.result().rank() - 1;
    let suits = match view.kind()? {
        Kind::Slice { axis, step, .. } => anchor.is(Opcode::Argsort) && axis == last && step == 1,
        Kind::Transpose(order) => anchor.is(Opcode::Scan) && order[last] != last,
        _ => false,
    };
    suits.then_some(view)
}

/// Whether an op puts zeros around the pixels of an image that only a depthwise convolution reads.
pub fn pads_depthwise_input(op: Op<'_>) -> bool {
    const MOST_PADS: usize = 4;
    let adds_zero_pixels = |op: Op<'_>| {
        op.is(Opcode::Pad)
            && matches!(op.kind(), Some(Kind::Pad { axis, .. }) if axis > 0 && axis + 1 < op.result().rank())
            && uniform_number(PadOperands::of(op.operands()).fill).is_some_and(|fill| fill.to_bits() == 0)
    };
    let pads = std::iter::successors(Some(op), |&pad| sole_user(pad)).take(MOST_PADS);
    let last = pads.take_while(|&pad| adds_zero_pixels(pad)).last();
    last.and_then(|pad| Some((pad, sole_user(pad)?))).is_some_and(|(pad, user)| {
        user.is(Opcode::DepthwiseConv) && ConvOperands::of(user.operands()).input == pad.result()
    })
}
