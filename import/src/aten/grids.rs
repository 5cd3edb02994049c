//! Sampling at the coordinates of a grid.

use super::prelude::*;
use crate::layers::grids::{self, Blend, Outside};

pub const OPS: &[Entry] = &[
    op("grid_sampler grid_sampler_2d grid_sampler_3d", sample),
    op("affine_grid_generator", |call| {
        grids::affine_grid(call.input()?, &call.get::<Vec<Expr>>("size")?, call.get("align_corners")?)
    }),
];

fn sample<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let blend = match call.get::<i64>("interpolation_mode")? {
        0 => Blend::Linear,
        1 => Blend::Nearest,
        2 => Blend::Cubic,
        other => bail!("there is no interpolation mode {other}"),
    };
    let outside = match call.get::<i64>("padding_mode")? {
        0 => Outside::Zeros,
        1 => Outside::Border,
        2 => Outside::Reflection,
        other => bail!("there is no padding mode {other}"),
    };
    grids::sample(call.input()?, call.tensor("grid")?, blend, outside, call.get("align_corners")?)
}
