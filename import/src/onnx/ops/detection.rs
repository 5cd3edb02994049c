//! The ops of object detectors.

use super::prelude::*;
use crate::layers::detection::{RoiAlign, survivors};
use crate::layers::selection::{first_in_order, nonzero_coordinates};

pub const OPS: &[Entry] = &[op("NonMaxSuppression", suppress), op("RoiAlign", roi_align)];

fn suppress<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (emit, [boxes, scores]) = (node.emit, node.tensors()?);
    let scalar = |input| node.optional(input)?.map(|x| x.reshape(&[])).transpose();
    let [batch, _, _] = scores.sizes()?;
    let (first, second) = (boxes.narrow(2, 0, 2)?, boxes.narrow(2, 2, 2)?);
    let corners = match node.or("center_point_box", false)? {
        true => [first - second / 2, first + second / 2],
        false => [first.minimum(second), first.maximum(second)],
    };
    let ranked = first_in_order(scores, 2, true, None)?;
    let (scores, order) = (ranked[0], ranked[1]);
    let boxes = emit.concat(&corners, 2)?.gather(&[emit.iota(batch)?.along(0, 3)?, order], false)?;
    let candidates = scalar(4)?.map_or(scores.eq(scores), |least| scores.gt(least));
    let overlap = scalar(3)?.map_or(0.0.into(), Operand::from);
    let kept =
        nonzero_coordinates(survivors(boxes, candidates, &overlap, &scalar(2)?.map_or(0.into(), Operand::from))?)?;
    emit.stack(&[kept[0], kept[1], order.gather(&kept, false)?], 1)
}

fn roi_align<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let [x, boxes, images] = node.tensors()?;
    let transformation =
        node.or("coordinate_transformation_mode", if node.version < 16 { "" } else { "half_pixel" })?;
    let align = RoiAlign {
        size: [node.positive("output_height", Some(1))?, node.positive("output_width", Some(1))?].map(Expr::int),
        scale: node.or("spatial_scale", 1.0)?,
        samples: node.or("sampling_ratio", 0)?,
        is_centred: transformation == "half_pixel",
        takes_greatest: match node.or("mode", "avg")? {
            mode @ ("avg" | "max") => mode == "max",
            other => bail!("there is no mode called {other}"),
        },
    };
    align.apply(x, boxes, images)
}
