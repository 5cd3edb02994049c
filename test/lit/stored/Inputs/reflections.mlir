func.func @main() -> (tensor<3x2xf64>, tensor<1x2xf64>) {
  %a = dyn.constant dense<[[3.0, 5.0], [4.0, 10.0]]> : tensor<2x2xf64>
  %qr = dyn.qr %a : tensor<2x2xf64> -> tensor<3x2xf64>
  %b = dyn.constant dense<[[3.0, 0.0, 4.0], [0.0, -7.0, 0.0]]> : tensor<2x3xf64>
  %values = dyn.singular_values %b : tensor<2x3xf64> -> tensor<1x2xf64>
  return %qr, %values : tensor<3x2xf64>, tensor<1x2xf64>
}
