// A last panel with 9 columns computes one vector of them, and not four.

// RUN: dynopt @file --lower-to-loops --cpu=x86-64-v4 | FileCheck @file
// CHECK-DAG: llvm.func @tile_f32_6x16_of_64
// CHECK-DAG: llvm.func @tile_f32_6x64_of_64

func.func @main(%x: tensor<6x8xf32>, %w: tensor<8x201xf32>) -> tensor<6x201xf32> {
  %0 = dyn.matmul %x, %w : (tensor<6x8xf32>, tensor<8x201xf32>) -> tensor<6x201xf32>
  return %0 : tensor<6x201xf32>
}
