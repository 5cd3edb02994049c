// RUN: dynopt @file --split-input-file --verify-diagnostics --cpu=x86-64-v3 --fuse | FileCheck @file

// With no pairs to read, it is an ordinary product.
// CHECK-LABEL: @unpaired
// CHECK-NOT:   wide_matmul
// CHECK:       dyn.matmul
func.func @unpaired(%a: tensor<3x4xbf16>, %b: tensor<4x5xbf16>) -> tensor<3x5xf32> {
  %c = dyn.wide_matmul %a, %b : (tensor<3x4xbf16>, tensor<4x5xbf16>) -> tensor<3x5xf32>
  return %c : tensor<3x5xf32>
}

// -----

func.func @not_bf16(%a: tensor<4x4xf32>) {
  // expected-error @below {{dyn.wide_matmul works on bf16, not f32}}
  %c = dyn.wide_matmul %a, %a : (tensor<4x4xf32>, tensor<4x4xf32>) -> tensor<4x4xf32>
  return
}

// -----

func.func @not_f32(%x: tensor<1x4x4x2xf64>, %w: tensor<16x2x2xf64>) {
  // expected-error @below {{dyn.winograd works on f32, not f64}}
  %y = dyn.winograd %x, %w padding [0, 0, 0, 0] : (tensor<1x4x4x2xf64>, tensor<16x2x2xf64>) -> tensor<1x2x2x2xf64>
  return
}

// -----

func.func @two_amounts(%x: tensor<1x4x4x2xf32>, %w: tensor<16x2x2xf32>) {
  // expected-error @below {{dyn.winograd has four amounts of padding}}
  %y = dyn.winograd %x, %w padding [1, 1] : (tensor<1x4x4x2xf32>, tensor<16x2x2xf32>) -> tensor<1x4x4x2xf32>
  return
}

// -----

func.func @negative(%x: tensor<1x4x4x2xf32>, %w: tensor<16x2x2xf32>) {
  // expected-error @below {{dyn.winograd cannot pad by [-1, 1, 0, 0]}}
  %y = dyn.winograd %x, %w padding [-1, 1, 0, 0] : (tensor<1x4x4x2xf32>, tensor<16x2x2xf32>) -> tensor<1x2x2x2xf32>
  return
}

// -----

func.func @small(%x: tensor<1x1x4x2xf32>, %w: tensor<16x2x2xf32>) {
  // expected-error @below {{dyn.winograd needs an input at least as large as its kernel}}
  %y = dyn.winograd %x, %w padding [1, 0, 0, 0] : (tensor<1x1x4x2xf32>, tensor<16x2x2xf32>) -> tensor<1x0x2x2xf32>
  return
}
