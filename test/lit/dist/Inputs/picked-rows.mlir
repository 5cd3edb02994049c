!flags = tensor<?xi64, #dyn.shape<[n]>>
!all = tensor<?xf32, #dyn.shape<[n]>>
!some = tensor<?xf32, #dyn.shape<[u]>>

func.func @main(%x: !all, %flags: !flags) -> tensor<f32> {
  %count = dyn.reduce add %flags axes [0] : !flags -> tensor<i64>
  dyn.item %count as "u" max "n" : tensor<i64>
  %rows = dyn.iota : tensor<?xi64, #dyn.shape<[u]>>
  %picked = dyn.gather %x[%rows] : (!all, tensor<?xi64, #dyn.shape<[u]>>) -> !some
  %sum = dyn.reduce add %picked axes [0] : !some -> tensor<f32>
  return %sum : tensor<f32>
}
