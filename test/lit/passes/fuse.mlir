// RUN: dynopt @file --fuse --cpu=x86-64-v4 --split-input-file --verify-diagnostics | FileCheck @file

!x = tensor<?x64xf32, #dyn.shape<[n, 64]>>
!row = tensor<?xf32, #dyn.shape<[n]>>
!column = tensor<?x1xf32, #dyn.shape<[n, 1]>>

// CHECK-LABEL: @softmax
// CHECK: dyn.group %arg0 {rows = 1
// CHECK-NOT: dyn.group
// CHECK: return
func.func @softmax(%x: !x) -> !x {
  %peak = dyn.reduce max %x axes [1] : !x -> !row
  %0 = dyn.reshape %peak : !row -> !column
  %1 = dyn.broadcast %0 : !column -> !x
  %2 = dyn.sub %x, %1 : !x
  %weights = dyn.exp %2 : !x
  %sum = dyn.reduce add %weights axes [1] : !x -> !row
  %3 = dyn.reshape %sum : !row -> !column
  %4 = dyn.broadcast %3 : !column -> !x
  %y = dyn.div %weights, %4 : !x
  return %y : !x
}

// The residual sum stays with the product, though the reduction could have taken it.
// CHECK-LABEL: @epilogue
// CHECK: dyn.matmul
// CHECK-NEXT: dyn.tanh
// CHECK-NEXT: dyn.add
// CHECK-NEXT: dyn.yield
// CHECK: dyn.group
// CHECK: dyn.reduce
func.func @epilogue(%x: !x, %w: tensor<64x64xf32>) -> !row {
  %0 = dyn.matmul %x, %w : (!x, tensor<64x64xf32>) -> !x
  %1 = dyn.tanh %0 : !x
  %2 = dyn.add %1, %x : !x
  %3 = dyn.reduce add %2 axes [1] : !x -> !row
  return %3 : !row
}

// CHECK-LABEL: @work_is_not_repeated_under_a_broadcast
// CHECK: dyn.exp
// CHECK-NEXT: dyn.yield
// CHECK: dyn.broadcast
func.func @work_is_not_repeated_under_a_broadcast(%x: !x, %b: tensor<64xf32>) -> !x {
  %0 = dyn.exp %b : tensor<64xf32>
  %1 = dyn.broadcast %0 : tensor<64xf32> -> !x
  %2 = dyn.add %x, %1 : !x
  return %2 : !x
}

// CHECK-LABEL: @views_go_to_every_reader
// CHECK: dyn.group %arg0
// CHECK: dyn.slice
// CHECK-NEXT: dyn.exp
// CHECK: dyn.group %arg0
// CHECK: dyn.slice
// CHECK-NEXT: dyn.neg
func.func @views_go_to_every_reader(%x: !x) -> (!column, !column) {
  %0 = dyn.slice %x axis 1 from "3" step 1 : !x -> !column
  %1 = dyn.exp %0 : !column
  %2 = dyn.neg %0 : !column
  return %1, %2 : !column, !column
}

// CHECK-LABEL: @each_result_has_its_own_buffer
// CHECK-DAG: %[[FIRST:[0-9]+]] = dyn.group %arg0
// CHECK-DAG: %[[SECOND:[0-9]+]] = dyn.group %[[FIRST]]
// CHECK: return %[[FIRST]], %[[SECOND]]
func.func @each_result_has_its_own_buffer(%x: !x) -> (!x, !x) {
  %0 = dyn.neg %x : !x
  return %0, %0 : !x, !x
}

// -----

func.func @main(%x: tensor<1x1x4xf32>, %w: tensor<1x1x2xf32>) -> tensor<1x1x3xf32> {
  // expected-error @below {{dyn.conv must be expanded before fusion}}
  %0 = dyn.conv %x, %w strides [1] dilations [1] groups 1 : (tensor<1x1x4xf32>, tensor<1x1x2xf32>) -> tensor<1x1x3xf32>
  return %0 : tensor<1x1x3xf32>
}
