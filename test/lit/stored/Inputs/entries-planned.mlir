module {
  func.func @add(%arg0: tensor<?x4xf32, #dyn.shape<[n, 4]>> {dyn.name = "x"}, %arg1: tensor<?x4xf32, #dyn.shape<[past, 4]>> {dyn.name = "seen", dyn.outer_axis = 1 : i64, dyn.state}, %arg2: tensor<8x4xf32> {dyn.name = "rows", dyn.state}, %arg3: tensor<i64> {dyn.name = "calls", dyn.state}) -> (tensor<?x4xf32, #dyn.shape<[n + past, 4]>> {dyn.copied = "", dyn.updates = 1 : i64}, tensor<8x4xf32> {dyn.copied = "", dyn.updates = 2 : i64}, tensor<i64> {dyn.copied = "", dyn.updates = 3 : i64}) attributes {dyn.dims = {n = #dyn.dim<dynamic>, past = #dyn.dim<max = 8>}, dyn.entry} {
    %0 = dyn.concat %arg1, %arg0 axis 0 {result = 0 : i64} : (tensor<?x4xf32, #dyn.shape<[past, 4]>>, tensor<?x4xf32, #dyn.shape<[n, 4]>>) -> tensor<?x4xf32, #dyn.shape<[n + past, 4]>>
    %1 = dyn.group %arg0 {arena = 0 : i64, offset = "0", reserve = "128"} : (tensor<?x4xf32, #dyn.shape<[n, 4]>>) -> tensor<4xf32> {
    ^bb0(%arg4: tensor<?x4xf32, #dyn.shape<[n, 4]>>):
      %6 = dyn.reduce add %arg4 axes [0] : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<4xf32>
      dyn.yield %6 : tensor<4xf32>
    }
    %2 = dyn.group %arg2, %arg3 {arena = 0 : i64, offset = "64"} : (tensor<8x4xf32>, tensor<i64>) -> tensor<4xf32> {
    ^bb0(%arg4: tensor<8x4xf32>, %arg5: tensor<i64>):
      %6 = dyn.gather %arg4[%arg5] : (tensor<8x4xf32>, tensor<i64>) -> tensor<4xf32>
      dyn.yield %6 : tensor<4xf32>
    }
    %3 = dyn.group %arg2, %2, %arg3 {overwrites = 0 : i64, runs = "on_failure"} : (tensor<8x4xf32>, tensor<4xf32>, tensor<i64>) -> tensor<8x4xf32> {
    ^bb0(%arg4: tensor<8x4xf32>, %arg5: tensor<4xf32>, %arg6: tensor<i64>):
      %6 = dyn.scatter %arg5 into %arg4[%arg6] : (tensor<4xf32>, tensor<8x4xf32>, tensor<i64>) -> tensor<8x4xf32>
      dyn.yield %6 : tensor<8x4xf32>
    }
    %4 = dyn.group %1, %3, %arg3 {overwrites = 1 : i64} : (tensor<4xf32>, tensor<8x4xf32>, tensor<i64>) -> tensor<8x4xf32> {
    ^bb0(%arg4: tensor<4xf32>, %arg5: tensor<8x4xf32>, %arg6: tensor<i64>):
      %6 = dyn.scatter %arg4 into %arg5[%arg6] : (tensor<4xf32>, tensor<8x4xf32>, tensor<i64>) -> tensor<8x4xf32>
      dyn.yield %6 : tensor<8x4xf32>
    }
    %5 = dyn.group %arg3 {overwrites = 0 : i64, runs = "on_success"} : (tensor<i64>) -> tensor<i64> {
    ^bb0(%arg4: tensor<i64>):
      %6 = dyn.constant dense<1> : tensor<i64>
      %7 = dyn.add %arg4, %6 : tensor<i64>
      dyn.yield %7 : tensor<i64>
    }
    return %0, %4, %5 : tensor<?x4xf32, #dyn.shape<[n + past, 4]>>, tensor<8x4xf32>, tensor<i64>
  }
  func.func @total(%arg0: tensor<?x4xf32, #dyn.shape<[past, 4]>> {dyn.name = "seen", dyn.outer_axis = 1 : i64, dyn.state}, %arg1: tensor<8x4xf32> {dyn.name = "rows", dyn.state}) -> (tensor<4xf32>, tensor<4xf32>) attributes {dyn.dims = {past = #dyn.dim<dynamic>}, dyn.entry} {
    %0 = dyn.group %arg0 {result = 0 : i64, rows = 1 : i64} : (tensor<?x4xf32, #dyn.shape<[past, 4]>>) -> tensor<4xf32> {
    ^bb0(%arg2: tensor<?x4xf32, #dyn.shape<[past, 4]>>):
      %2 = dyn.transpose %arg2 [1, 0] : tensor<?x4xf32, #dyn.shape<[past, 4]>> -> tensor<4x?xf32, #dyn.shape<[4, past]>>
      %3 = dyn.reduce add %2 axes [1] {rows} : tensor<4x?xf32, #dyn.shape<[4, past]>> -> tensor<4xf32>
      dyn.yield %3 : tensor<4xf32>
    }
    %1 = dyn.group %arg1 {result = 1 : i64} : (tensor<8x4xf32>) -> tensor<4xf32> {
    ^bb0(%arg2: tensor<8x4xf32>):
      %2 = dyn.reduce add %arg2 axes [0] : tensor<8x4xf32> -> tensor<4xf32>
      dyn.yield %2 : tensor<4xf32>
    }
    return %0, %1 : tensor<4xf32>, tensor<4xf32>
  }
}
