// A multiple of the tile's rows needs no shorter tile on the CPU, and no test of a row on a GPU.

// RUN: dynopt @file --lower-to-loops --cpu=x86-64-v4 | FileCheck @file --check-prefix=ANY
// ANY: llvm.func @tile_f32_1x64
// ANY: llvm.func @tile_f32_6x64
// RUN: dynopt @file --lower-to-loops --cpu=x86-64-v4 --dim 'n=mul(6)' | FileCheck @file --check-prefix=WHOLE --implicit-check-not='tile_f32_{{[1-5]}}x'
// WHOLE: llvm.func @tile_f32_6x64

// RUN: dynopt @file --emit=ptx --target=sm_90 --dim 'n=max(4096)' | grep -c setp > any
// RUN: dynopt @file --emit=ptx --target=sm_90 --dim 'n=and(mul(64),max(4096))' | grep -c setp > whole
// RUN: test "$(cat whole)" -lt "$(cat any)"

!x = tensor<?x64xf32, #dyn.shape<[n, 64]>>

func.func @main(%x: !x, %w: tensor<64x64xf32>) -> !x {
  %0 = dyn.matmul %x, %w : (!x, tensor<64x64xf32>) -> !x
  return %0 : !x
}
