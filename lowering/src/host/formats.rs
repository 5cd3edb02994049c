//! Says in words how each weight is stored, for those who inspect an artifact.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{DequantizeOperands, Kind, Opcode};

/// Judges by the first op that reads the weight, or a view of it.
pub fn format_of(weight: Value<'_>) -> String {
    let (element, mut view, mut layout) = (weight.element(), weight, "");
    while let Some(&user) = view.users().first() {
        if user.is(Opcode::Group) {
            let mut inputs = user.operands().into_iter().zip(user.blocks()[0].arguments());
            let Some((_, argument)) = inputs.find(|&(operand, _)| operand == view) else { break };
            view = argument;
            continue;
        }
        match user.kind() {
            Some(Kind::Unpack { .. }) => layout = " in panels",
            Some(Kind::Transpose(_) | Kind::Reshape(_) | Kind::Slice { .. }) => {}
            Some(Kind::Gather { .. }) if user.operand(0) == view => {}
            Some(Kind::Dequantize { bits, block, .. }) => {
                return match DequantizeOperands::of(user.operands()) {
                    operands if operands.codes == view => format!("int{bits} in blocks of {block}"),
                    operands if operands.scales == view => format!("{element} scales"),
                    _ => "zero points".to_owned(),
                };
            }
            _ => break,
        }
        view = user.result();
    }
    format!("{element}{layout}")
}
