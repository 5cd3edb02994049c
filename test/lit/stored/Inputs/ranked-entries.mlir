module attributes {dist.policy = "data"} {
  func.func @add(%arg0: tensor<?x4xf32, #dyn.shape<[n, 4]>> {dyn.name = "x"}, %arg1: tensor<4x?xf32, #dyn.shape<[4, past]>> {dyn.name = "seen", dyn.state}, %arg2: tensor<8x4xf32> {dyn.name = "rows", dyn.state}, %arg3: tensor<i64> {dyn.name = "calls", dyn.state}) -> (tensor<4x?xf32, #dyn.shape<[4, n + past]>> {dyn.updates = 1 : i64}, tensor<8x4xf32> {dyn.updates = 2 : i64}, tensor<i64> {dyn.updates = 3 : i64}) attributes {dist.plan = "2 ranks that split n", dist.rank = 0 : i64, dyn.dims = {n = #dyn.dim<dynamic>, past = #dyn.dim<max = 8>}, dyn.entry} {
    %0 = dist.broadcast %arg1 from [0] to [0, 1] sync_shape except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<4x?xf32, #dyn.shape<[4, past]>>) -> tensor<4x?xf32, #dyn.shape<[4, past]>>
    %1 = dist.broadcast %arg0 from [0] to [0, 1] sync_shape except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<?x4xf32, #dyn.shape<[n, 4]>>) -> tensor<?x4xf32, #dyn.shape<[n, 4]>>
    %2 = dyn.transpose %1 [1, 0] : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<4x?xf32, #dyn.shape<[4, n]>>
    %3 = dyn.concat %0, %2 axis 1 : (tensor<4x?xf32, #dyn.shape<[4, past]>>, tensor<4x?xf32, #dyn.shape<[4, n]>>) -> tensor<4x?xf32, #dyn.shape<[4, n + past]>>
    %4 = dist.chunk %1 group [0, 1] cut 0 of "n" before(<R = 2, V = 1, D = [1, 1]>) after(<R = 1, V = 1, D = [2, 1]>) : (tensor<?x4xf32, #dyn.shape<[n, 4]>>) -> tensor<?x4xf32, #dyn.shape<[(n + 1)//2, 4]>>
    %5 = dyn.reduce add %4 axes [0] : tensor<?x4xf32, #dyn.shape<[(n + 1)//2, 4]>> -> tensor<4xf32>
    %6 = dist.all_reduce %5 group [0, 1] before(<R = 1, V = 2, D = [1]>) after(<R = 2, V = 1, D = [1]>) : (tensor<4xf32>) -> tensor<4xf32>
    %7 = dist.broadcast %arg2 from [0] to [0, 1] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<8x4xf32>) -> tensor<8x4xf32>
    %8 = dist.broadcast %arg3 from [0] to [0, 1] before(<R = 1, V = 1, D = []>) after(<R = 2, V = 1, D = []>) : (tensor<i64>) -> tensor<i64>
    %9 = dyn.scatter %6 into %7[%8] : (tensor<4xf32>, tensor<8x4xf32>, tensor<i64>) -> tensor<8x4xf32>
    %10 = dyn.constant dense<1> : tensor<i64>
    %11 = dyn.add %8, %10 : tensor<i64>
    return %3, %9, %11 : tensor<4x?xf32, #dyn.shape<[4, n + past]>>, tensor<8x4xf32>, tensor<i64>
  }
  func.func @add.rank1() attributes {dist.part_of = "add", dist.rank = 1 : i64, dyn.dims = {n = #dyn.dim<dynamic>, past = #dyn.dim<max = 8>}} {
    %0 = dist.broadcast from [0] to [0, 1] sync_shape except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : () -> tensor<4x?xf32, #dyn.shape<[4, past]>>
    %1 = dist.broadcast from [0] to [0, 1] sync_shape except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : () -> tensor<?x4xf32, #dyn.shape<[n, 4]>>
    %2 = dyn.transpose %1 [1, 0] : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<4x?xf32, #dyn.shape<[4, n]>>
    %3 = dyn.concat %0, %2 axis 1 : (tensor<4x?xf32, #dyn.shape<[4, past]>>, tensor<4x?xf32, #dyn.shape<[4, n]>>) -> tensor<4x?xf32, #dyn.shape<[4, n + past]>>
    %4 = dist.chunk %1 group [0, 1] cut 0 of "n" before(<R = 2, V = 1, D = [1, 1]>) after(<R = 1, V = 1, D = [2, 1]>) : (tensor<?x4xf32, #dyn.shape<[n, 4]>>) -> tensor<?x4xf32, #dyn.shape<[n//2, 4]>>
    %5 = dyn.reduce add %4 axes [0] : tensor<?x4xf32, #dyn.shape<[n//2, 4]>> -> tensor<4xf32>
    %6 = dist.all_reduce %5 group [0, 1] before(<R = 1, V = 2, D = [1]>) after(<R = 2, V = 1, D = [1]>) : (tensor<4xf32>) -> tensor<4xf32>
    %7 = dist.broadcast from [0] to [0, 1] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : () -> tensor<8x4xf32>
    %8 = dist.broadcast from [0] to [0, 1] before(<R = 1, V = 1, D = []>) after(<R = 2, V = 1, D = []>) : () -> tensor<i64>
    %9 = dyn.scatter %6 into %7[%8] : (tensor<4xf32>, tensor<8x4xf32>, tensor<i64>) -> tensor<8x4xf32>
    %10 = dyn.constant dense<1> : tensor<i64>
    %11 = dyn.add %8, %10 : tensor<i64>
    return
  }
  func.func @total(%arg0: tensor<4x?xf32, #dyn.shape<[4, past]>> {dyn.name = "seen", dyn.state}, %arg1: tensor<8x4xf32> {dyn.name = "rows", dyn.state}) -> (tensor<4xf32>, tensor<4xf32>) attributes {dist.plan = "2 ranks that split nothing", dist.rank = 0 : i64, dyn.dims = {past = #dyn.dim<dynamic>}, dyn.entry} {
    %0 = dist.broadcast %arg0 from [0] to [0, 1] sync_shape except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<4x?xf32, #dyn.shape<[4, past]>>) -> tensor<4x?xf32, #dyn.shape<[4, past]>>
    %1 = dyn.reduce add %0 axes [1] : tensor<4x?xf32, #dyn.shape<[4, past]>> -> tensor<4xf32>
    %2 = dist.broadcast %arg1 from [0] to [0, 1] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<8x4xf32>) -> tensor<8x4xf32>
    %3 = dyn.reduce add %2 axes [0] : tensor<8x4xf32> -> tensor<4xf32>
    return %1, %3 : tensor<4xf32>, tensor<4xf32>
  }
  func.func @total.rank1() attributes {dist.part_of = "total", dist.rank = 1 : i64, dyn.dims = {past = #dyn.dim<dynamic>}} {
    %0 = dist.broadcast from [0] to [0, 1] sync_shape except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : () -> tensor<4x?xf32, #dyn.shape<[4, past]>>
    %1 = dyn.reduce add %0 axes [1] : tensor<4x?xf32, #dyn.shape<[4, past]>> -> tensor<4xf32>
    %2 = dist.broadcast from [0] to [0, 1] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : () -> tensor<8x4xf32>
    %3 = dyn.reduce add %2 axes [0] : tensor<8x4xf32> -> tensor<4xf32>
    return
  }
}
