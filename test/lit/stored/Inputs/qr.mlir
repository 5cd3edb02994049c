func.func @main() -> tensor<3x2xf64> {
  %a = dyn.constant dense<[[3.0, 5.0], [4.0, 10.0]]> : tensor<2x2xf64>
  %qr = dyn.qr %a : tensor<2x2xf64> -> tensor<3x2xf64>
  return %qr : tensor<3x2xf64>
}
