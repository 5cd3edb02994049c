// RUN: split-file @file parts && dynopt parts/bad.mlir --split-input-file --verify-diagnostics
// RUN: dynopt parts/good.mlir --interpret | FileCheck @file
// RUN: dynopt parts/good.mlir -o good.dynx && dynrun good.dynx | FileCheck @file

// CHECK: [4, 3] = [0, 2, 8, 1, 3, 9, ...] min 0, max 13, mean 5.8333

//--- good.mlir
func.func @main() -> tensor<4x3xi64> {
  %0 = dyn.iota : tensor<16xi64>
  %panels = dyn.reshape %0 : tensor<16xi64> -> tensor<2x2x4xi64>
  %matrix = dyn.unpack %panels format(#dyn.format<i64, width = 2, group = 2>) : tensor<2x2x4xi64> -> tensor<4x3xi64>
  return %matrix : tensor<4x3xi64>
}

//--- bad.mlir
func.func @too_few_panels(%p: tensor<1x2x4xf32>) {
  // expected-error @below {{dyn.unpack cannot take [1, 2, 4]}}
  %m = dyn.unpack %p format(#dyn.format<f32, width = 4>) : tensor<1x2x4xf32> -> tensor<2x5xf32>
  return
}

// -----

func.func @other_element(%p: tensor<1x2x4xf32>) {
  // expected-error @below {{dyn.unpack has a format for bf16, not f32}}
  %m = dyn.unpack %p format(#dyn.format<bf16, width = 4>) : tensor<1x2x4xf32> -> tensor<2x4xf32>
  return
}

// -----

func.func @no_width(%p: tensor<1x2x4xf32>) {
  // expected-error @below {{a format needs a width}}
  %m = dyn.unpack %p format(#dyn.format<f32, group = 2>) : tensor<1x2x4xf32> -> tensor<2x4xf32>
  return
}

// -----

func.func @no_format(%p: tensor<1x2x4xf32>) {
  // expected-error @below {{dyn.unpack has an unusable `format`}}
  %m = dyn.unpack %p format(4) : tensor<1x2x4xf32> -> tensor<2x4xf32>
  return
}

// -----

func.func @other_channels(%x: tensor<1x5x4xf32>, %w: tensor<3x6xf32>) {
  // expected-error @below {{dyn.depthwise_conv cannot take [1, 5, 4], [3, 6]}}
  %y = dyn.depthwise_conv %x, %w strides [1] dilations [1] multiplier 2
      : (tensor<1x5x4xf32>, tensor<3x6xf32>) -> tensor<1x3x6xf32>
  return
}

// -----

func.func @no_result() {
  // expected-error @below {{dyn.group needs a result}}
  dyn.group : () -> () {
    dyn.yield
  }
  return
}
