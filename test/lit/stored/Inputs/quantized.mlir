func.func @main() -> (tensor<2x3xf32>, tensor<1x2xf32>) {
  %codes = dyn.constant dense<[[33, 3, 0, 0, 0, 0, 0, 0], [240, 8, 0, 0, 0, 0, 0, 0]]> : tensor<2x8xui8>
  %scales = dyn.constant dense<[[2.0], [0.5]]> : tensor<2x1xf32>
  %zeros = dyn.constant dense<[[1], [8]]> : tensor<2x1xui8>
  %rows = dyn.dequantize %codes, %scales, %zeros bits 4 block 16
      : (tensor<2x8xui8>, tensor<2x1xf32>, tensor<2x1xui8>) -> tensor<2x3xf32>
  %matrix = dyn.transpose %rows [1, 0] : tensor<2x3xf32> -> tensor<3x2xf32>
  %x = dyn.constant dense<[[127.0, 1.25, -2.5]]> : tensor<1x3xf32>
  %y = dyn.int8_matmul %x, %matrix block 16 : (tensor<1x3xf32>, tensor<3x2xf32>) -> tensor<1x2xf32>
  return %rows, %y : tensor<2x3xf32>, tensor<1x2xf32>
}
