// RUN: dynopt @file --infer-shapes --split-input-file --verify-diagnostics

func.func @main(%x: tensor<4xf32>, %offsets: tensor<3xi32>) {
  // expected-error @below {{needs a vector of i64 offsets}}
  %y = dyn.ragged_reduce add %x, %offsets : (tensor<4xf32>, tensor<3xi32>) -> tensor<2xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %offsets: tensor<0xi64>) {
  // expected-error @below {{needs one more offset than there are sequences}}
  %y = dyn.ragged_reduce add %x, %offsets : (tensor<4xf32>, tensor<0xi64>) -> tensor<0xf32>
  return
}

// -----

!rows = tensor<4x2xf32>

func.func @main(%x: !rows, %offsets: tensor<3xi64>, %mask: tensor<3x4x4xi1>) {
  // expected-error @below {{needs a mask for each sequence}}
  %y = dyn.ragged_attention %x, %x, %x, %offsets, %offsets, %mask scale 1.0 : (!rows, !rows, !rows, tensor<3xi64>, tensor<3xi64>, tensor<3x4x4xi1>) -> !rows
  return
}
