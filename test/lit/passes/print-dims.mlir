// RUN: dynopt @file --print-dims --verify-diagnostics

!x = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!y = tensor<?x4xf32, #dyn.shape<[m, 4]>>

func.func @main(
    // expected-remark @below {{x: f32[n, 4] is dynamic: axis 0 from x[0]}}
    %x: !x,
    // expected-remark @below {{y: f32[m, 4] is dynamic: axis 0 from y[0]}}
    %y: !y,
    // expected-remark @below {{fixed: f32[3] is static}}
    %fixed: tensor<?xf32, #dyn.shape<[k]>>,
    // expected-remark @below {{count: i64[] is a dynamic scalar}}
    %count: tensor<i64>) attributes {dyn.dims = {k = #dyn.dim<static = 3>}} {
  // expected-remark @below {{is dynamic: axis 0 from y[0], x[0]}}
  %both = dyn.concat %x, %y axis 0 : (!x, !y) -> tensor<?x4xf32>
  // expected-remark @below {{f32[4] is static}}
  %sums = dyn.reduce add %both axes [0] : tensor<?x4xf32> -> tensor<4xf32>

  // expected-remark @below {{i64[] is a dynamic scalar}}
  %n = dyn.size "n" : tensor<i64>
  // expected-remark @below {{i64[] is a static scalar}}
  %k = dyn.size "k" : tensor<i64>
  // expected-remark @below {{i64[] is a static scalar}}
  %square = dyn.mul %k, %k : tensor<i64>
  // expected-remark @below {{i64[] is a dynamic scalar}}
  %mixed = dyn.mul %k, %n : tensor<i64>
  // expected-remark @below {{f32[] is a dynamic scalar}}
  %of_a_tensor = dyn.reduce add %sums axes [0] : tensor<4xf32> -> tensor<f32>

  dyn.item %count as "u" : tensor<i64>
  // expected-remark @below {{i64[u, n] is dynamic: axis 0 from data (u); axis 1 from x[0]}}
  %grid = dyn.broadcast %k : tensor<i64> -> tensor<?x?xi64, #dyn.shape<[u, n]>>
  return
}
