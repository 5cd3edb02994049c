//! The crate as a host uses it.

mod building;
mod bytecode;
mod cache;
mod cancelling;
mod compiling;
mod custom_ops;
mod entries;
mod finding;
mod hosts;
mod onnx;
mod policies;
mod released;
mod user_passes;

use std::num::NonZeroUsize;

use dynopt::{Compiler, Options, Runner, Source, Tensor};

/// `x * w`, for rows of two.
const SCALE: &str = r#"
!rows = tensor<?x2xf32, #dyn.shape<[n, 2]>>
func.func @main(%x: !rows) -> !rows attributes {dyn.dims = {n = #dyn.dim<max = 64, example = 16>}} {
  %w = dyn.weight "w" : tensor<2xf32>
  %all = dyn.broadcast %w : tensor<2xf32> -> !rows
  %y = dyn.mul %x, %all : !rows
  return %y : !rows
}"#;

fn floats(shape: &[usize], values: &[f32]) -> Tensor {
    Tensor::from_slice(shape, values).unwrap()
}

fn scale_by(factors: [f32; 2]) -> Source {
    Source::text(SCALE).weight("w", &floats(&[2], &factors))
}

fn uncached(options: Options) -> Compiler {
    Compiler::new(options).cache(None)
}

fn runner(source: &Source) -> Runner {
    let program = uncached(Options::default()).compile(source).unwrap().load().unwrap();
    Runner::new(&program, NonZeroUsize::MIN).unwrap()
}
