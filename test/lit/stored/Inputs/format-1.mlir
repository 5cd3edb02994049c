!x = tensor<?x4xf32, #dyn.shape<[2*n + 1, 4]>>
!y = tensor<?x2xf32, #dyn.shape<[2*n + 1, 2]>>

func.func @main(%x: !x) -> !y attributes {dyn.dims = {n = #dyn.dim<max = 8>}} {
  %w = dyn.constant dense<[[1.0, 0.5], [2.0, 0.0], [0.0, -1.0], [4.0, 0.25]]> : tensor<4x2xf32>
  %y = dyn.matmul %x, %w : (!x, tensor<4x2xf32>) -> !y
  return %y : !y
}
