// RUN: dynopt @file --unfuse | FileCheck @file
// Grouped IR compiles, and so does each stage that a compile goes through.
// RUN: for pass in unfuse fuse plan-memory lower-to-loops lower-to-llvm; do dynopt @file --$pass -o stage.mlir; dynopt stage.mlir -o stage.dynx; done

// CHECK-LABEL: @main
// CHECK-NEXT: %[[EXP:.*]] = dyn.exp %arg0
// CHECK-NEXT: %[[SUM:.*]] = dyn.add %[[EXP]], %arg0
// CHECK-NEXT: return %[[SUM]]
func.func @main(%x: tensor<4xf32>) -> tensor<4xf32> {
  %r = dyn.group %x : (tensor<4xf32>) -> tensor<4xf32> {
  ^bb0(%a: tensor<4xf32>):
    %exp = dyn.exp %a : tensor<4xf32>
    %sum = dyn.add %exp, %a : tensor<4xf32>
    dyn.yield %sum : tensor<4xf32>
  }
  return %r : tensor<4xf32>
}
