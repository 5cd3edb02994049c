// Every op prints as it is written here, and comes back the same from text, generic text and bytecode.
// RUN: dynopt @file > a.mlir; diff <(grep -v '^//' @file) a.mlir; dynopt a.mlir --mlir-print-op-generic | dynopt - | diff - a.mlir; dynopt a.mlir -o a.mlirbc; dynopt a.mlirbc | diff - a.mlir
module {
  func.func @sources(%arg0: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.assume = ["n != 16"], dyn.dims = {n = #dyn.dim<mul = 8, min = 8, max = 1000, example = 24>}} {
    %0 = dyn.constant dense<[1.000000e+00, 2.000000e+00]> : tensor<2xf32>
    %1 = dyn.weight "layer.bias" : tensor<2xf32>
    %2 = dyn.size "n + 1" : tensor<i64>
    %3 = dyn.iota : tensor<?xi64, #dyn.shape<[n]>>
    return
  }
  func.func @elementwise(%arg0: tensor<2xf32>, %arg1: tensor<2xi32>, %arg2: tensor<2xi1>) {
    %0 = dyn.sqrt %arg0 : tensor<2xf32>
    %1 = dyn.rsqrt %arg0 : tensor<2xf32>
    %2 = dyn.exp %arg0 : tensor<2xf32>
    %3 = dyn.expm1 %arg0 : tensor<2xf32>
    %4 = dyn.log %arg0 : tensor<2xf32>
    %5 = dyn.log1p %arg0 : tensor<2xf32>
    %6 = dyn.log2 %arg0 : tensor<2xf32>
    %7 = dyn.log10 %arg0 : tensor<2xf32>
    %8 = dyn.sin %arg0 : tensor<2xf32>
    %9 = dyn.cos %arg0 : tensor<2xf32>
    %10 = dyn.tan %arg0 : tensor<2xf32>
    %11 = dyn.asin %arg0 : tensor<2xf32>
    %12 = dyn.acos %arg0 : tensor<2xf32>
    %13 = dyn.atan %arg0 : tensor<2xf32>
    %14 = dyn.sinh %arg0 : tensor<2xf32>
    %15 = dyn.cosh %arg0 : tensor<2xf32>
    %16 = dyn.tanh %arg0 : tensor<2xf32>
    %17 = dyn.asinh %arg0 : tensor<2xf32>
    %18 = dyn.acosh %arg0 : tensor<2xf32>
    %19 = dyn.atanh %arg0 : tensor<2xf32>
    %20 = dyn.erf %arg0 : tensor<2xf32>
    %21 = dyn.erfc %arg0 : tensor<2xf32>
    %22 = dyn.lgamma %arg0 : tensor<2xf32>
    %23 = dyn.floor %arg0 : tensor<2xf32>
    %24 = dyn.ceil %arg0 : tensor<2xf32>
    %25 = dyn.trunc %arg0 : tensor<2xf32>
    %26 = dyn.round %arg0 : tensor<2xf32>
    %27 = dyn.neg %arg0 : tensor<2xf32>
    %28 = dyn.abs %arg0 : tensor<2xf32>
    %29 = dyn.add %arg0, %arg0 : tensor<2xf32>
    %30 = dyn.sub %arg0, %arg0 : tensor<2xf32>
    %31 = dyn.mul %arg0, %arg0 : tensor<2xf32>
    %32 = dyn.div %arg0, %arg0 : tensor<2xf32>
    %33 = dyn.rem %arg0, %arg0 : tensor<2xf32>
    %34 = dyn.pow %arg0, %arg0 : tensor<2xf32>
    %35 = dyn.max %arg0, %arg0 : tensor<2xf32>
    %36 = dyn.min %arg0, %arg0 : tensor<2xf32>
    %37 = dyn.atan2 %arg0, %arg0 : tensor<2xf32>
    %38 = dyn.hypot %arg0, %arg0 : tensor<2xf32>
    %39 = dyn.copysign %arg0, %arg0 : tensor<2xf32>
    %40 = dyn.nextafter %arg0, %arg0 : tensor<2xf32>
    %41 = dyn.not %arg1 : tensor<2xi32>
    %42 = dyn.and %arg1, %arg1 : tensor<2xi32>
    %43 = dyn.or %arg1, %arg1 : tensor<2xi32>
    %44 = dyn.xor %arg1, %arg1 : tensor<2xi32>
    %45 = dyn.shl %arg1, %arg1 : tensor<2xi32>
    %46 = dyn.shr %arg1, %arg1 : tensor<2xi32>
    %47 = dyn.eq %arg0, %arg0 : (tensor<2xf32>, tensor<2xf32>) -> tensor<2xi1>
    %48 = dyn.ne %arg0, %arg0 : (tensor<2xf32>, tensor<2xf32>) -> tensor<2xi1>
    %49 = dyn.lt %arg0, %arg0 : (tensor<2xf32>, tensor<2xf32>) -> tensor<2xi1>
    %50 = dyn.le %arg0, %arg0 : (tensor<2xf32>, tensor<2xf32>) -> tensor<2xi1>
    %51 = dyn.gt %arg0, %arg0 : (tensor<2xf32>, tensor<2xf32>) -> tensor<2xi1>
    %52 = dyn.ge %arg0, %arg0 : (tensor<2xf32>, tensor<2xf32>) -> tensor<2xi1>
    %53 = dyn.select %arg2, %arg0, %arg0 : (tensor<2xi1>, tensor<2xf32>, tensor<2xf32>) -> tensor<2xf32>
    %54 = dyn.cast %arg0 : tensor<2xf32> -> tensor<2xbf16>
    %55 = dyn.bitcast %arg0 : tensor<2xf32> -> tensor<2xi32>
    return
  }
  func.func @views(%arg0: tensor<?x4xf32, #dyn.shape<[n, 4]>>, %arg1: tensor<f32>) {
    %0 = dyn.broadcast %arg1 : tensor<f32> -> tensor<?x4xf32, #dyn.shape<[n, 4]>>
    %1 = dyn.reshape %arg0 : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<?x2xf32, #dyn.shape<[2*n, 2]>>
    %2 = dyn.transpose %arg0 [1, 0] : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<4x?xf32, #dyn.shape<[4, n]>>
    %3 = dyn.slice %arg0 axis 0 from "0" step 2 : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<?x4xf32, #dyn.shape<[n//2, 4]>>
    %4 = dyn.window %arg0 axis 1 size "2" stride 2 dilation 1 : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<?x2x2xf32, #dyn.shape<[n, 2, 2]>>
    %5 = dyn.pad %arg0, %arg1 axis 0 before "1" after "n" : (tensor<?x4xf32, #dyn.shape<[n, 4]>>, tensor<f32>) -> tensor<?x4xf32, #dyn.shape<[2*n + 1, 4]>>
    %6 = dyn.concat %arg0, %arg0 axis 1 : (tensor<?x4xf32, #dyn.shape<[n, 4]>>, tensor<?x4xf32, #dyn.shape<[n, 4]>>) -> tensor<?x8xf32, #dyn.shape<[n, 8]>>
    return
  }
  func.func @folds(%arg0: tensor<4x4xf32>, %arg1: tensor<1x4x9xf32>, %arg2: tensor<6x2x3xf32>, %arg3: tensor<4x4xi1>) {
    %0 = dyn.reduce add %arg0 axes [0, 1] : tensor<4x4xf32> -> tensor<f32>
    %1 = dyn.scan max %arg0 : tensor<4x4xf32> -> tensor<4x4xf32>
    %2 = dyn.argsort %arg0 : tensor<4x4xf32> -> tensor<4x4xi64>
    %3 = dyn.argsort %arg0 descending : tensor<4x4xf32> -> tensor<4x4xi64>
    %4 = dyn.matmul %arg0, %arg0 : (tensor<4x4xf32>, tensor<4x4xf32>) -> tensor<4x4xf32>
    %5 = dyn.conv %arg1, %arg2 strides [2] dilations [1] groups 2 : (tensor<1x4x9xf32>, tensor<6x2x3xf32>) -> tensor<1x6x4xf32>
    %6 = dyn.attention %arg0, %arg0, %arg0 scale 5.000000e-01 causal : (tensor<4x4xf32>, tensor<4x4xf32>, tensor<4x4xf32>) -> tensor<4x4xf32>
    %7 = dyn.attention %arg0, %arg0, %arg0, %arg3 scale 5.000000e-01 unguarded : (tensor<4x4xf32>, tensor<4x4xf32>, tensor<4x4xf32>, tensor<4x4xi1>) -> tensor<4x4xf32>
    return
  }
  func.func @indexing(%arg0: tensor<4x4xf32>, %arg1: tensor<2xi64>) {
    %0 = dyn.gather %arg0[%arg1] : (tensor<4x4xf32>, tensor<2xi64>) -> tensor<2x4xf32>
    %1 = dyn.gather %arg0[%arg1, %arg1] wrap : (tensor<4x4xf32>, tensor<2xi64>, tensor<2xi64>) -> tensor<2xf32>
    %2 = dyn.scatter %0 into %arg0[%arg1] : (tensor<2x4xf32>, tensor<4x4xf32>, tensor<2xi64>) -> tensor<4x4xf32>
    %3 = dyn.scatter %0 into %arg0[%arg1] by add wrap : (tensor<2x4xf32>, tensor<4x4xf32>, tensor<2xi64>) -> tensor<4x4xf32>
    return
  }
  func.func @checks(%arg0: tensor<?xf32, #dyn.shape<[n]>>, %arg1: tensor<i64>, %arg2: tensor<i1>) {
    dyn.item %arg1 as "u" max "n" : tensor<i64>
    dyn.assert "u % 2 == 0", "u must be even"
    dyn.require %arg2, "the flag must be set" : tensor<i1>
    %0 = dyn.custom "repeat"(%arg0) "a -> {a*times} ?" with {times = 3 : i64} : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?x?xf32, #dyn.shape<[3*n, v]>>
    return
  }
  func.func @regions(%arg0: tensor<?xf32, #dyn.shape<[n]>>, %arg1: tensor<i1>) {
    %0 = dyn.if %arg1 : tensor<i1> -> (tensor<?xf32, #dyn.shape<[n]>>) {
      dyn.yield %arg0 : tensor<?xf32, #dyn.shape<[n]>>
    } else {
      dyn.yield %arg0 : tensor<?xf32, #dyn.shape<[n]>>
    }
    dyn.if holds "n > 4" {
      dyn.yield
    } else {
      dyn.yield
    }
    %1 = dyn.while %arg1 : (tensor<i1>) -> tensor<i1> {
    ^bb0(%arg2: tensor<i1>):
      dyn.yield %arg2 : tensor<i1>
    } do {
    ^bb0(%arg2: tensor<i1>):
      %3 = dyn.not %arg2 : tensor<i1>
      dyn.yield %3 : tensor<i1>
    }
    %2 = dyn.group %arg0 : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[n]>> {
    ^bb0(%arg2: tensor<?xf32, #dyn.shape<[n]>>):
      %3 = dyn.exp %arg2 : tensor<?xf32, #dyn.shape<[n]>>
      dyn.yield %3 : tensor<?xf32, #dyn.shape<[n]>>
    }
    return
  }
}
