//! Between a [`Transfer`] and an MLIR op's name and attributes.

use dynopt_shapes::{Expr, is_dim_name};
use melior::Context;
use melior::ir::Attribute;

use super::{Cut, Join, MAX_RANKS, Primitive, ShapeSync, Transfer};
use crate::ir::{Attr, Op, Value};
use crate::{Builder, Diagnostic, Result, TensorType, parse_text};

/// Those that a pass may add or remove.
const OPTIONAL: [&str; 7] = ["pieces", "blocks", "block", "sync_shape", "dims", "informed", "async"];

impl Transfer {
    pub fn of(op: Op<'_>) -> Result<Self> {
        read(op).map_err(|error| error.at(op.location()))
    }

    /// Makes the op, unchecked. Advance the builder's scope past it.
    pub fn create<'c>(&self, at: &Builder<'c>, operand: Option<Value<'c>>, result: Option<&TensorType>) -> Op<'c> {
        let name = format!("dist.{}", self.primitive);
        at.create_named(&name, operand.as_slice(), result, &self.attributes(at.context()))
    }

    /// Stores this in an op of the same primitive.
    pub fn store(&self, op: Op<'_>) {
        OPTIONAL.into_iter().for_each(|name| op.unset(name));
        self.attributes(op.context()).into_iter().for_each(|(name, attribute)| op.set(name, &attribute));
    }

    fn attributes<'c>(&self, context: &'c Context) -> Vec<(&'static str, Attribute<'c>)> {
        let ranks = |ranks: &[usize]| ranks.iter().map(|&rank| rank as i64).collect::<Box<[i64]>>().write(context);
        let mut attributes = match self.primitive.is_within_group() {
            true => vec![("group", ranks(&self.sources))],
            false => vec![("from", ranks(&self.sources)), ("to", ranks(&self.destinations))],
        };
        if let Some(Join { axis, pieces }) = &self.join {
            attributes.push(("join", (*axis as i64).write(context)));
            let texts: Vec<_> = pieces.iter().map(Expr::to_string).collect();
            attributes.extend((!texts.is_empty()).then(|| ("pieces", texts.write(context))));
        }
        if let Some(Cut { axis, blocks, block }) = &self.cut {
            attributes.push(("cut", (*axis as i64).write(context)));
            attributes.extend(blocks.as_ref().map(|blocks| ("blocks", blocks.to_string().write(context))));
            attributes.extend((block.as_int() != Some(1)).then(|| ("block", block.to_string().write(context))));
        }
        if let Some(ShapeSync { dims, informed }) = &self.sync {
            attributes.push(("sync_shape", ().write(context)));
            attributes.extend((!dims.is_empty()).then(|| ("dims", dims.write(context))));
            attributes.extend((!informed.is_empty()).then(|| ("informed", ranks(informed))));
        }
        attributes.extend(self.is_async.then(|| ("async", ().write(context))));
        attributes.extend(self.before.as_ref().map(|layout| ("before", layout.write(context))));
        attributes.extend(self.after.as_ref().map(|layout| ("after", layout.write(context))));
        attributes
    }
}

fn read(op: Op<'_>) -> Result<Transfer> {
    let primitive = op.name().strip_prefix("dist.").and_then(|name| name.parse::<Primitive>().ok());
    let primitive = primitive.ok_or_else(|| Diagnostic::error(format!("{} is not a primitive", op.name())))?;
    let [sources, destinations] = if primitive.is_within_group() { ["group"; 2] } else { ["from", "to"] };
    let mut transfer = Transfer::new(primitive, ranks(op, sources)?, ranks(op, destinations)?);
    if primitive.joins() {
        let pieces = op.get::<Vec<String>>("pieces").unwrap_or_default();
        let pieces = pieces.iter().map(|text| parse_text(text)).collect::<Result<_>>()?;
        transfer.join = Some(Join { axis: axis(op, "join")?, pieces });
    }
    if primitive.cuts() {
        let size = |name| op.get::<String>(name).map(|text| parse_text::<Expr>(&text)).transpose();
        let block = size("block")?.unwrap_or_else(|| Expr::int(1));
        transfer.cut = Some(Cut { axis: axis(op, "cut")?, blocks: size("blocks")?, block });
    }
    if primitive.can_sync() {
        transfer.sync = shape_sync(op)?;
    }
    (transfer.is_async, transfer.before, transfer.after) = (op.has("async"), op.get("before"), op.get("after"));
    Ok(transfer)
}

fn shape_sync(op: Op<'_>) -> Result<Option<ShapeSync>> {
    let sync = ShapeSync { dims: op.get("dims").unwrap_or_default(), informed: ranks(op, "informed")? };
    if let Some(name) = sync.dims.iter().find(|name| !is_dim_name(name)) {
        return Err(Diagnostic::error(format!("`{name}` cannot name a dim")));
    }
    if !op.has("sync_shape") && sync != ShapeSync::default() {
        return Err(Diagnostic::error("`dims` and `except` go with `sync_shape`"));
    }
    Ok(op.has("sync_shape").then_some(sync))
}

fn ranks(op: Op<'_>, name: &str) -> Result<Vec<usize>> {
    let rank = |&number: &i64| {
        let rank = usize::try_from(number).ok().filter(|&rank| rank < MAX_RANKS);
        rank.ok_or_else(|| Diagnostic::error(format!("a rank is from 0 to {}, not {number}", MAX_RANKS - 1)))
    };
    op.get::<Box<[i64]>>(name).unwrap_or_default().iter().map(rank).collect()
}

fn axis(op: Op<'_>, name: &str) -> Result<usize> {
    let axis: i64 = op.get(name).unwrap_or_default();
    usize::try_from(axis).map_err(|_| Diagnostic::error(format!("axis {axis} is negative")))
}
