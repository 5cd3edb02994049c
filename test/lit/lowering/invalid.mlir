// RUN: dynopt @file --lower-to-loops --split-input-file --verify-diagnostics

func.func @main(%x: tensor<4xf16>) -> tensor<4xf16> {
  // expected-error @below {{dyn.exp computes on half floats}}
  %0 = dyn.exp %x : tensor<4xf16>
  return %0 : tensor<4xf16>
}
