//! Matrices that are stored in panels, the layout in which matrix kernels read their right operand.

use std::fmt;

use melior::Context;
use melior::ir::Attribute;

use super::UnpackOp;
use super::definition::prelude::*;
use crate::ir::{Attr, TextAttribute, text_attribute, text_attribute_body};
use crate::reference::{DimValues, evaluate};

const MOST_IN_A_LINE: usize = 1 << 16;

/// How a matrix `[k, n]` is packed: `#dyn.format<bf16, width = 64, group = 2>`.
///
/// A panel is `width` columns, and the last is filled up with zeros. A line of a panel holds `group` rows, with each
/// column's elements together. So the panels have the shape `[ceil(n/width), k/group, width*group]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Format {
    pub element: Element,
    pub width: usize,
    pub group: usize,
}

impl Format {
    pub fn new(element: Element, width: usize, group: usize) -> Self {
        Self { element, width, group }
    }

    pub(crate) fn parse(body: &str) -> std::result::Result<Self, String> {
        let mut fields = body.split(',').map(str::trim);
        let name = fields.next().unwrap_or_default();
        let element = Element::all().find(|element| element.to_string() == name);
        let element = element.ok_or_else(|| format!("expected an element type, found `{name}`"))?;
        let mut format = Self::new(element, 0, 1);
        for field in fields {
            match field.split_once('=').map(|(key, value)| (key.trim(), value.trim().parse())) {
                Some(("width", Ok(width))) => format.width = width,
                Some(("group", Ok(group))) => format.group = group,
                _ => return Err(format!("expected `width = N` or `group = N`, found `{field}`")),
            }
        }
        match format.width.checked_mul(format.group) {
            Some(1..=MOST_IN_A_LINE) => Ok(format),
            _ => {
                Err(format!("a format needs a width, and its width times its group must be from 1 to {MOST_IN_A_LINE}"))
            }
        }
    }

    /// The panels of a batch of matrices that have this element type and whole groups of rows.
    pub fn pack(self, matrices: &Array) -> Result<Array> {
        let (batch, &[depth, columns]) = matrices.shape().split_last_chunk().expect("a matrix has two axes");
        let (count, steps, panels) =
            (batch.iter().product::<usize>(), depth / self.group, columns.div_ceil(self.width));
        let mut lines = matrices.reshaped(vec![count * steps, self.group, columns]).expect("the groups are whole");
        if self.group > 1 {
            lines = evaluate(&Kind::Transpose(vec![0, 2, 1]), &[lines], &DimValues::new())?;
        }
        let column_bytes = self.group * self.element.bytes();
        let line_bytes = self.width * column_bytes;
        let mut bytes = vec![0; count * panels * steps * line_bytes];
        for (number, row) in lines.bytes().chunks((columns * column_bytes).max(1)).enumerate() {
            let (matrix, step) = (number / steps, number % steps);
            for (panel, line) in row.chunks(line_bytes).enumerate() {
                bytes[((matrix * panels + panel) * steps + step) * line_bytes..][..line.len()].copy_from_slice(line);
            }
        }
        Ok(Array::new(self.element, [batch, &[panels, steps, self.width * self.group]].concat(), bytes))
    }

    /// As [`Self::pack`], for the transposes of these matrices. Where the panels are whole, it copies them only once.
    pub fn pack_transposed(self, transposes: &Array) -> Result<Array> {
        let (batch, &[columns, depth]) = transposes.shape().split_last_chunk().expect("a matrix has two axes");
        let swapped = |array: &Array| {
            let rank = array.shape().len();
            let order = (0..rank - 2).chain([rank - 1, rank - 2]).collect();
            evaluate(&Kind::Transpose(order), std::slice::from_ref(array), &DimValues::new())
        };
        match transposes.reshaped([batch, &[columns / self.width, self.width, depth]].concat()) {
            Some(panels) if self.group == 1 && columns % self.width == 0 => swapped(&panels),
            _ => self.pack(&swapped(transposes)?),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, width = {}", self.element, self.width)?;
        if self.group == 1 { Ok(()) } else { write!(f, ", group = {}", self.group) }
    }
}

impl<'c> Attr<'c> for Format {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        text_attribute(context, TextAttribute::Format, &self.to_string())
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        Self::parse(text_attribute_body(attribute, TextAttribute::Format)?).ok()
    }
}

impl Stored for UnpackOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { format: op.get("format")?, columns: op.result_size(op.result_rank()?.saturating_sub(1))? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.set("format", &self.format);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        vec![&mut self.columns]
    }
}

impl PureOp for UnpackOp {
    fn flags() -> Flags {
        Flags { role: Role::View, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (panels, Format { element, width, group }) = (&operands[0], self.format);
        ensure!(panels.element == element, "has a format for {element}, not {}", panels.element);
        let annotation = format!("* {{panels}} s^ {} -> * {{s*{group}}} {{columns}}", width * group);
        Ok(Rule::new(element, annotation)
            .with("panels", self.columns.ceil_div(width as i64))
            .with("columns", &self.columns)
            .needs(self.columns.at_least(0), "cannot give a negative size"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        if result.shape.contains(&0) {
            return result.fill(|_| {});
        }
        let (batch, &[panels, steps, _]) = operands[0].shape().split_last_chunk().expect("the rule asks for panels");
        let (count, Format { width, group, .. }) = (batch.iter().product::<usize>(), self.format);
        let reshape = |shape: &[usize]| Kind::Reshape(shape.iter().map(|&size| Expr::int(size as i64)).collect());
        let views = [
            reshape(&[count, panels, steps, width, group]),
            Kind::Transpose(vec![0, 2, 4, 1, 3]),
            reshape(&[count * steps * group, panels * width]),
            Kind::Slice { axis: 1, start: 0.into(), size: self.columns.clone(), step: 1 },
            reshape(&result.shape),
        ];
        views.iter().try_fold(operands[0].clone(), |array, view| evaluate(view, &[array], &DimValues::new()))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}
