//! torchvision's ops for object detectors.

use super::prelude::*;
use crate::layers::detection::{RoiAlign, deformed_convolution, survivors};
use crate::layers::pooling::Window;
use crate::layers::selection::{order, true_positions};

pub const OPS: &[Entry] = &[
    op("torchvision.nms.default", |call| {
        let ranking = order(call.tensor("scores")?, true)?;
        let (boxes, all) =
            (call.tensor("dets")?.gather(&[ranking], false)?, call.emit.full(&ranking.shape(), true, Element::Bool)?);
        let kept = survivors(boxes, all, &call.operand("iou_threshold")?, &ranking.count().into())?;
        ranking.gather(&[true_positions(kept)?], false)
    }),
    op("torchvision.roi_align.default", |call| {
        let align = RoiAlign {
            size: [call.get("pooled_height")?, call.get("pooled_width")?],
            scale: call.get("spatial_scale")?,
            samples: call.get("sampling_ratio")?,
            is_centred: call.get("aligned")?,
            takes_greatest: false,
        };
        let rois = call.tensor("rois")?;
        align.apply(call.input()?, rois.narrow(1, 1, 4)?, rois.at(1, 0)?.cast(Element::I64))
    }),
    op("torchvision.deform_conv2d.default", |call| {
        let (x, filter) = (call.input()?, call.tensor("weight")?);
        let window = |axis: usize, side: &str| {
            let (setting, size) = (|name| call.get::<i64>(&format!("{name}_{side}")), filter.size(axis));
            Ok(Window {
                size,
                stride: setting("stride")?,
                dilation: setting("dilation")?,
                padding: [setting("pad")?; 2].map(Expr::int),
            })
        };
        let mask = if call.get("use_mask")? { Some(call.tensor("mask")?) } else { None };
        let (windows, groups) = ([window(2, "h")?, window(3, "w")?], [call.get("groups")?, call.get("offset_groups")?]);
        let y = deformed_convolution(x, filter, call.tensor("offset")?, mask, &windows, groups)?;
        Ok((y + call.tensor("bias")?.along(1, 4)?).cast(x.element()))
    }),
];
