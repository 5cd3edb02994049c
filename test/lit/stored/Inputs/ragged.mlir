!rows = tensor<?x4xf32, #dyn.shape<[n, 4]>>

func.func @main(%x: !rows) -> (tensor<2x4xf32>, !rows) {
  %offsets = dyn.constant dense<[0, 1, 3]> : tensor<3xi64>
  %sums = dyn.ragged_reduce add %x, %offsets : (!rows, tensor<3xi64>) -> tensor<2x4xf32>
  %means = dyn.ragged_attention %x, %x, %x, %offsets, %offsets scale 0.0 causal : (!rows, !rows, !rows, tensor<3xi64>, tensor<3xi64>) -> !rows
  return %sums, %means : tensor<2x4xf32>, !rows
}
