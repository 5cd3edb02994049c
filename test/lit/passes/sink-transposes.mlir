// RUN: dynopt @file --sink-transposes | FileCheck @file

!last = tensor<2x8x4xf32>
!first = tensor<2x4x8xf32>

// CHECK-LABEL: @between_convolutions
// CHECK-NOT: dyn.transpose
// CHECK: dyn.mul %arg0, {{.*}} : tensor<2x8x4xf32>
// CHECK-NEXT: dyn.pad {{.*}} axis 1
// CHECK-NEXT: dyn.window {{.*}} axis 1
// CHECK-NEXT: dyn.reduce max {{.*}} axes [3] : tensor<2x5x4x2xf32>
// CHECK-NEXT: return
func.func @between_convolutions(%x: !last, %scale: tensor<4x1xf32>, %fill: tensor<f32>) -> tensor<2x5x4xf32> {
  %0 = dyn.transpose %x [0, 2, 1] : !last -> !first
  %1 = dyn.broadcast %scale : tensor<4x1xf32> -> !first
  %2 = dyn.mul %0, %1 : !first
  %3 = dyn.pad %2, %fill axis 2 before "1" after "1" : (!first, tensor<f32>) -> tensor<2x4x10xf32>
  %4 = dyn.window %3 axis 2 size "2" stride 2 dilation 1 : tensor<2x4x10xf32> -> tensor<2x4x5x2xf32>
  %5 = dyn.reduce max %4 axes [3] : tensor<2x4x5x2xf32> -> tensor<2x4x5xf32>
  %6 = dyn.transpose %5 [0, 2, 1] : tensor<2x4x5xf32> -> tensor<2x5x4xf32>
  return %6 : tensor<2x5x4xf32>
}

// CHECK-LABEL: @patches_become_tokens
// CHECK-NEXT: dyn.reshape %arg0
// CHECK-NEXT: return
func.func @patches_become_tokens(%x: tensor<2x2x4x4xf32>) -> !last {
  %0 = dyn.transpose %x [0, 3, 1, 2] : tensor<2x2x4x4xf32> -> tensor<2x4x2x4xf32>
  %1 = dyn.reshape %0 : tensor<2x4x2x4xf32> -> !first
  %2 = dyn.transpose %1 [0, 2, 1] : !first -> !last
  return %2 : !last
}

// CHECK-LABEL: @another_operand_turns_only_if_a_transpose_cancels
// CHECK-NEXT: dyn.transpose %arg0
// CHECK-NEXT: dyn.add {{.*}} : tensor<2x4x8xf32>
// CHECK-NEXT: dyn.transpose %arg1
// CHECK-NEXT: dyn.mul %arg0, {{.*}} : tensor<2x8x4xf32>
// CHECK-NEXT: return
func.func @another_operand_turns_only_if_a_transpose_cancels(%x: !last, %y: !first) -> (!first, !last) {
  %0 = dyn.transpose %x [0, 2, 1] : !last -> !first
  %1 = dyn.add %0, %y : !first
  %2 = dyn.mul %0, %y : !first
  %3 = dyn.transpose %2 [0, 2, 1] : !first -> !last
  return %1, %3 : !first, !last
}

// CHECK-LABEL: @heads_stay
// CHECK-NEXT: dyn.transpose
// CHECK-NEXT: dyn.neg
func.func @heads_stay(%x: !last) -> tensor<8x2x4xf32> {
  %0 = dyn.transpose %x [1, 0, 2] : !last -> tensor<8x2x4xf32>
  %1 = dyn.neg %0 : tensor<8x2x4xf32>
  return %1 : tensor<8x2x4xf32>
}
