// RUN: split-file @file parts && cp parts/* .
// RUN: dynopt places.mlir --canonicalize-sizes --validate-shapes | FileCheck places.mlir
// RUN: dynopt plan.mlir --fuse --plan-memory | FileCheck plan.mlir --check-prefix=PLAN
// RUN: dynopt host.mlir --lower-to-loops | FileCheck host.mlir --check-prefix=TWICE
// RUN: dynopt host.mlir --canonicalize-sizes --lower-to-loops | FileCheck host.mlir --check-prefix=ONCE
// RUN: dynopt plan.mlir --compare

//--- places.mlir
!flat = tensor<?xf32, #dyn.shape<[c]>>
!grid = tensor<?x?xf32, #dyn.shape<[a, b]>>
!product = tensor<?xf32, #dyn.shape<[a*b]>>

// CHECK-LABEL: @after_its_check
// CHECK: dyn.size "a*b//2"
// CHECK: dyn.assert "c == a*b"
// CHECK: dyn.size "c//2"
// CHECK: dyn.reshape {{.*}} -> tensor<?xf32, #dyn.shape<[c]>>
func.func @after_its_check(%x: !flat, %y: !grid) -> !product {
  %before = dyn.size "a*b//2" : tensor<i64>
  dyn.assert "c == a*b", "equal"
  %after = dyn.size "a*b//2" : tensor<i64>
  %0 = dyn.reshape %y : !grid -> !product
  return %0 : !product
}

// CHECK-LABEL: @inside_its_branch
// CHECK: dyn.size "c//2"
// CHECK: else
// CHECK: dyn.size "a*b//2"
// CHECK: }
// CHECK: dyn.size "a*b//2"
func.func @inside_its_branch(%x: !flat, %y: !grid) {
  dyn.if holds "c == a*b" {
    %0 = dyn.size "a*b//2" : tensor<i64>
    dyn.yield
  } else {
    %0 = dyn.size "a*b//2" : tensor<i64>
    dyn.yield
  }
  %1 = dyn.size "a*b//2" : tensor<i64>
  return
}

// The body may never run.
// CHECK-LABEL: @inside_its_loop
// CHECK: dyn.size "c//2"
// CHECK: }
// CHECK: dyn.size "a*b//2"
func.func @inside_its_loop(%x: !flat, %y: !grid, %flag: tensor<i1>) {
  %0 = dyn.while %flag : (tensor<i1>) -> tensor<i1> {
  ^bb0(%goes_on: tensor<i1>):
    dyn.yield %goes_on : tensor<i1>
  } do {
  ^bb0(%goes_on: tensor<i1>):
    dyn.assert "c == a*b", "equal"
    %1 = dyn.size "a*b//2" : tensor<i64>
    %2 = dyn.not %goes_on : tensor<i1>
    dyn.yield %2 : tensor<i1>
  }
  %3 = dyn.size "a*b//2" : tensor<i64>
  return
}

//--- plan.mlir
!flat = tensor<?xf32, #dyn.shape<[c]>>
!grid = tensor<?x?xf32, #dyn.shape<[a, b]>>

// The two scans have different shapes, and share a buffer whose size is written once.
// PLAN: {arena = 0 : i64, offset = "0", reserve = "64*((c + 15)//16)"}
// PLAN: {arena = 0 : i64, offset = "0"}
func.func @main(%x: !flat, %y: !grid) -> (tensor<f32>, tensor<f32>) attributes {
    dyn.assume = ["c == a*b"],
    dyn.dims = {a = #dyn.dim<example = 3>, b = #dyn.dim<example = 7>, c = #dyn.dim<example = 21>}} {
  %0 = dyn.scan add %y : !grid -> !grid
  %1 = dyn.reduce max %0 axes [0, 1] : !grid -> tensor<f32>
  %2 = dyn.scan add %x : !flat -> !flat
  %3 = dyn.reduce max %2 axes [0] : !flat -> tensor<f32>
  return %1, %3 : tensor<f32>, tensor<f32>
}

//--- host.mlir
!one = tensor<?xi64, #dyn.shape<[(n + 1)//3 + (n + 2)//3]>>
!other = tensor<?xi64, #dyn.shape<[n - n//3]>>

// TWICE: llvm.func @dynopt_main
// TWICE-COUNT-3: arith.remsi {{.*}}, %c3_i64
// ONCE: llvm.func @dynopt_main
// ONCE: arith.remsi {{.*}}, %c3_i64
// ONCE-NOT: arith.remsi {{.*}}, %c3_i64
// ONCE: llvm.return
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) -> (!one, !other) {
  %0 = dyn.iota : !one
  %1 = dyn.iota : !other
  return %0, %1 : !one, !other
}
