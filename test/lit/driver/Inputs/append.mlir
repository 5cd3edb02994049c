!rows = tensor<?x4xf32>

func.func @main(%x: !rows, %past_0: !rows) -> (tensor<f32> {dyn.name = "sum"}, !rows {dyn.name = "present_0"}) {
  %joined = dyn.concat %past_0, %x axis 0 : (!rows, !rows) -> !rows
  %sum = dyn.reduce add %joined axes [0, 1] : !rows -> tensor<f32>
  return %sum, %joined : tensor<f32>, !rows
}
