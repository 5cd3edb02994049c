// Two entries, with state that grows, state that is overwritten, and state that is updated element by element.
!x = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!columns = tensor<4x?xf32, #dyn.shape<[4, n]>>
!past = tensor<4x?xf32, #dyn.shape<[4, past]>>
!rows = tensor<8x4xf32>

func.func @add(%x: !x, %seen: !past {dyn.state}, %rows: !rows {dyn.state}, %calls: tensor<i64> {dyn.state})
    -> (tensor<4x?xf32> {dyn.updates = 1}, !rows {dyn.updates = 2}, tensor<i64> {dyn.updates = 3})
    attributes {dyn.entry, dyn.dims = {past = #dyn.dim<max = 8>}} {
  %columns = dyn.transpose %x [1, 0] : !x -> !columns
  %joined = dyn.concat %seen, %columns axis 1 : (!past, !columns) -> tensor<4x?xf32>
  %sum = dyn.reduce add %x axes [0] : !x -> tensor<4xf32>
  %written = dyn.scatter %sum into %rows[%calls] : (tensor<4xf32>, !rows, tensor<i64>) -> !rows
  %one = dyn.constant dense<1> : tensor<i64>
  %next = dyn.add %calls, %one : tensor<i64>
  return %joined, %written, %next : tensor<4x?xf32>, !rows, tensor<i64>
}

func.func @total(%seen: !past {dyn.state}, %rows: !rows {dyn.state}) -> (tensor<4xf32>, tensor<4xf32>)
    attributes {dyn.entry} {
  %of_seen = dyn.reduce add %seen axes [1] : !past -> tensor<4xf32>
  %of_rows = dyn.reduce add %rows axes [0] : !rows -> tensor<4xf32>
  return %of_seen, %of_rows : tensor<4xf32>, tensor<4xf32>
}
