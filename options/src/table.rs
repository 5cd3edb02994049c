//! Every option of a compile.
//!
//! An entry is its help, its name and its type (see `value.rs`). The fields in braces are those of [`Declaration`],
//! and any of them may be left out.

use crate::declaration::{Allowed, Declaration, Stage};
use crate::macros::declare_options;

declare_options! {
    /// Where the kernels run: `cpu`, or an NVIDIA GPU such as `sm_80`.
    target: Text { default: "cpu", example: "sm_80" }

    /// The CPU to compile for, by its LLVM name, such as `x86-64-v3`. With several, separated by commas, each machine runs
    /// the best that it suits. `portable` is a list for nearly every machine of this architecture.
    cpu: Text { default: "native", example: "x86-64-v3", placeholder: "NAME", for_torch_compile: true }

    /// How f32 matrix products and convolutions are computed. `direct` rules out Winograd convolutions. `bf16` rounds
    /// the weights, and on a CPU with `avx512_bf16` the other operand too. On a GPU from sm_80 on, `bf16` and `tf32`
    /// round both operands for the tensor cores, in attention too. `int8` rounds both to 8 bits, and so quantises the
    /// weights.
    products: Text {
        default: "f32",
        allowed: Allowed::OneOf(&["f32", "direct", "bf16", "tf32", "int8"]),
        example: "bf16",
        placeholder: "HOW",
        for_torch_compile: true,
    }

    /// Stores the weights of products and embeddings in 8 or 4 bits, with a scale for every 32.
    quantize: Text {
        default: "none",
        allowed: Allowed::OneOf(&["none", "int8", "int4"]),
        example: "int8",
        placeholder: "FORMAT",
        for_torch_compile: true,
    }

    /// Keeps a weight from being quantised. Give its name, or some parts of that, in which `*` stands for any text.
    keep_float: Texts { example: "lm_head", placeholder: "NAME" }

    /// Adds a constraint, such as `and(mul(8),max(512))`, to a dim or to an input's axis, such as `input_ids[1]`.
    dim: Pairs { example: "x[0]=max(64)", placeholder: "NAME=CONSTRAINT", python_name: "dims", stage: Stage::Read }

    /// Adds a claim that every call must meet, such as `x[0] == y[0]`.
    assume: Texts { example: "x[0] == y[0]", placeholder: "CLAIM", stage: Stage::Read }

    /// Keeps an input from call to call, and makes a result its next value, as in `past_*=present_*`, where `*` stands
    /// for the same text in both names. Such state starts empty, and may grow.
    state: Pairs { example: "past=present", placeholder: "INPUT=RESULT", stage: Stage::Read }

    /// Names an input that is a mask of positions. Results at positions where it is 0 are not wanted, and are zeros.
    padding: Text { example: "attention_mask", placeholder: "INPUT", stage: Stage::Read }

    /// Makes the weights inputs of the artifact, instead of storing them in it.
    weights_as_inputs: Switch { stage: Stage::Read }

    /// Drops an export's guards that only keep a size from being 0 or 1. If the model's own code takes another path at
    /// such a size, its result there is wrong.
    ignore_size_one_guards: Switch { stage: Stage::Read }

    /// Lets a PyTorch model have random ops, such as dropout. They draw dynopt's own numbers from this seed, and new
    /// ones in each call. An ONNX model needs no seed.
    seed: Count { example: "0", placeholder: "N", for_torch_compile: true, stage: Stage::Read }

    /// Partitions the program across this many processes, to be run with `mpirun -n N dynrun`.
    ranks: Count { allowed: Allowed::Range(1, 1024), example: "2", placeholder: "N", heading: "Several ranks" }

    /// What to split across the ranks: the batch (`data`), the weights (`tensor`), the layers (`pipeline`), or whatever
    /// a cost model finds fastest (`auto`).
    policy: Text {
        default: "auto",
        allowed: Allowed::OneOf(&["auto", "data", "tensor", "pipeline"]),
        example: "tensor",
        requires: "ranks",
        heading: "Several ranks",
    }

    /// In how many parts the batch goes through the stages of a pipeline. Without it, there are 4 to 8.
    micro_batches: Count {
        allowed: Allowed::Range(1, 64),
        example: "4",
        placeholder: "N",
        requires: "ranks",
        heading: "Several ranks",
    }

    /// Who brings the inputs: rank 0 the `whole` batch, or each rank a `local` one of any shape, under the `data` policy.
    inputs: Text {
        default: "whole",
        allowed: Allowed::OneOf(&["whole", "local"]),
        example: "local",
        placeholder: "WHOSE",
        requires: "ranks",
        heading: "Several ranks",
    }

    /// In training, ranks that split the batch also split each matrix of parameters and its optimiser state.
    shard_optimizer: Switch { requires: "ranks", heading: "Several ranks" }

    /// Refuses a plan that is estimated to need more bytes than this on one rank, at the largest sizes. The command, C
    /// and Python also take text such as `16GiB`.
    memory_limit: Bytes { example: "1000000000", placeholder: "BYTES", requires: "ranks", heading: "Several ranks" }
}
