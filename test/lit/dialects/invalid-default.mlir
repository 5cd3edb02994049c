// RUN: dynopt @file --verify-diagnostics

// expected-error @below {{input x has a default, so both must be scalars of one type}}
func.func @main(%x: tensor<f32> {dyn.default = dense<1> : tensor<i64>}) -> tensor<f32> {
  %y = dyn.neg %x : tensor<f32>
  return %y : tensor<f32>
}
