// RUN: dynopt @file --explain | FileCheck @file --check-prefixes=CHECK,OPEN
// RUN: dynopt @file --explain --dim 'x[0]=and(mul(4),max(1024))' -o out.dynx | FileCheck @file --check-prefixes=CHECK,BOUND; test -s out.dynx

// CHECK: inputs:
// CHECK-NEXT: x: f32[n, 64]
// CHECK: results:
// CHECK-NEXT: out0: f32[n, 64]
// CHECK: dims:
// OPEN-NEXT: n: dynamic, from x[0]
// BOUND-NEXT: n: and(mul(4),max(1024)), from x[0]
// CHECK-NEXT: u: dynamic, from data
// CHECK: checks left for run time:
// OPEN-NEXT: 4 == 0: in fours (not implied by the constraints)
// OPEN-NEXT: explain.mlir:[[#@LINE+20]]
// CHECK-NEXT: u meets its constraint (depends on data)
// CHECK: u <= n: few enough (depends on data)
// CHECK: kernels:
// CHECK: matmul exp -> f32[n, 64]
// CHECK-NEXT: explain.mlir:[[#@LINE+18]], [[#@LINE+19]]
// CHECK: memory:
// OPEN-NEXT: working: no worst case, for want of a max on n
// BOUND-NEXT: working: at worst {{[0-9]+}} bytes
// CHECK-NEXT: *n{{.*}} bytes
// OPEN-NEXT: results: no worst case
// BOUND-NEXT: results: at worst 262144 bytes
// CHECK-NEXT: 256*n bytes

!x = tensor<?x64xf32, #dyn.shape<[n, 64]>>
!w = tensor<64x64xf32>

func.func @main(%x: !x, %w: !w, %count: tensor<i64>)
    -> !x {
  // Each of these shows in the report.
  dyn.assert "n % 4 == 0", "in fours"
  dyn.item %count as "u" : tensor<i64>
  dyn.assert "u <= n", "few enough"
  %product = dyn.matmul %x, %w : (!x, !w) -> !x
  %exp = dyn.exp %product : !x
  %again = dyn.matmul %exp, %w : (!x, !w) -> !x
  return %again : !x
}
