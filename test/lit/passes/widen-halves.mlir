// RUN: dynopt @file --widen-halves | FileCheck @file

!h = tensor<4x4xf16>

// CHECK-LABEL: @each_op_rounds
// CHECK:      %[[A:.*]] = dyn.cast %arg0 : tensor<4x4xf16> -> tensor<4x4xf32>
// CHECK-NEXT: %[[EXP:.*]] = dyn.exp %[[A]] : tensor<4x4xf32>
// CHECK-NEXT: %[[ROUNDED:.*]] = dyn.cast %[[EXP]] : tensor<4x4xf32> -> tensor<4x4xf16>
// CHECK-NEXT: dyn.cast %[[ROUNDED]]
// CHECK:      dyn.matmul {{.*}} -> tensor<4x4xf32>
// CHECK:      dyn.lt {{.*}} : (tensor<4x4xf32>, tensor<4x4xf32>) -> tensor<4x4xi1>
// CHECK-NEXT: return
func.func @each_op_rounds(%x: !h) -> tensor<4x4xi1> {
  %0 = dyn.exp %x : !h
  %1 = dyn.matmul %0, %x : (!h, !h) -> !h
  %2 = dyn.lt %1, %x : (!h, !h) -> tensor<4x4xi1>
  return %2 : tensor<4x4xi1>
}

// CHECK-LABEL: @moving_needs_no_cast
// CHECK-NOT: dyn.cast
// CHECK:     dyn.scatter {{.*}} -> tensor<4x4xf16>
// CHECK:     dyn.scatter {{.*}} by add {{.*}} -> tensor<4x4xf32>
func.func @moving_needs_no_cast(%x: !h, %c: tensor<4x4xi1>, %i: tensor<4xi64>) -> !h {
  %0 = dyn.transpose %x [1, 0] : !h -> !h
  %1 = dyn.select %c, %0, %x : (tensor<4x4xi1>, !h, !h) -> !h
  %2 = dyn.scatter %1 into %x[%i] : (!h, !h, tensor<4xi64>) -> !h
  %3 = dyn.scatter %2 into %x[%i] by add : (!h, !h, tensor<4xi64>) -> !h
  return %3 : !h
}
