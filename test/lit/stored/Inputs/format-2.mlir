module attributes {dist.plan = "2 ranks that split 2*n + 1", dist.policy = "data"} {
  func.func @main(%arg0: tensor<?x4xf32, #dyn.shape<[2*n + 1, 4]>> {dyn.name = "x"}) -> tensor<?x2xf32, #dyn.shape<[2*n + 1, 2]>> attributes {dist.rank = 0 : i64, dyn.dims = {n = #dyn.dim<max = 8>}} {
    %0 = dist.rdscatter %arg0 from [0] to [0, 1] cut 0 of "2*n + 1" sync_shape dims ["n"] except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 1, V = 1, D = [2, 1]>) : (tensor<?x4xf32, #dyn.shape<[2*n + 1, 4]>>) -> tensor<?x4xf32, #dyn.shape<[n + 1, 4]>>
    %1 = dyn.constant dense<[[1.000000e+00, 5.000000e-01], [2.000000e+00, 0.000000e+00], [0.000000e+00, -1.000000e+00], [4.000000e+00, 2.500000e-01]]> : tensor<4x2xf32>
    %2 = dyn.matmul %0, %1 : (tensor<?x4xf32, #dyn.shape<[n + 1, 4]>>, tensor<4x2xf32>) -> tensor<?x2xf32, #dyn.shape<[n + 1, 2]>>
    %3 = dist.rdgather %2 from [0, 1] to [0] join 0 pieces ["n + 1", "n"] before(<R = 1, V = 1, D = [2, 1]>) after(<R = 1, V = 1, D = [1, 1]>) : (tensor<?x2xf32, #dyn.shape<[n + 1, 2]>>) -> tensor<?x2xf32, #dyn.shape<[2*n + 1, 2]>>
    return %3 : tensor<?x2xf32, #dyn.shape<[2*n + 1, 2]>>
  }
  func.func @rank1() attributes {dist.rank = 1 : i64, dyn.dims = {n = #dyn.dim<max = 8>}} {
    %0 = dist.rdscatter from [0] to [0, 1] cut 0 of "2*n + 1" sync_shape dims ["n"] except [0] before(<R = 1, V = 1, D = [1, 1]>) after(<R = 1, V = 1, D = [2, 1]>) : () -> tensor<?x4xf32, #dyn.shape<[n, 4]>>
    %1 = dyn.constant dense<[[1.000000e+00, 5.000000e-01], [2.000000e+00, 0.000000e+00], [0.000000e+00, -1.000000e+00], [4.000000e+00, 2.500000e-01]]> : tensor<4x2xf32>
    %2 = dyn.matmul %0, %1 : (tensor<?x4xf32, #dyn.shape<[n, 4]>>, tensor<4x2xf32>) -> tensor<?x2xf32, #dyn.shape<[n, 2]>>
    %3 = dist.rdgather async %2 from [0, 1] to [0] join 0 before(<R = 1, V = 1, D = [2, 1]>) after(<R = 1, V = 1, D = [1, 1]>) : (tensor<?x2xf32, #dyn.shape<[n, 2]>>) -> tensor<?x2xf32, #dyn.shape<[n, 2]>>
    dist.wait %3 : (tensor<?x2xf32, #dyn.shape<[n, 2]>>) -> ()
    return
  }
}
