!x = tensor<3x4xf32>

func.func @main(%x: !x) -> (tensor<1x1x2x1xf32>, tensor<3x1xf32>) {
  %image = dyn.reshape %x : !x -> tensor<1x3x4x1xf32>
  %filter = dyn.constant dense<1.0> : tensor<16x1x1xf32>
  %convolved = dyn.winograd %image, %filter padding [0, 0, 0, 0]
      : (tensor<1x3x4x1xf32>, tensor<16x1x1xf32>) -> tensor<1x1x2x1xf32>
  %rounded = dyn.cast %x : !x -> tensor<3x4xbf16>
  %ones = dyn.constant dense<1.0> : tensor<4x1xbf16>
  %sums = dyn.wide_matmul %rounded, %ones : (tensor<3x4xbf16>, tensor<4x1xbf16>) -> tensor<3x1xf32>
  return %convolved, %sums : tensor<1x1x2x1xf32>, tensor<3x1xf32>
}
