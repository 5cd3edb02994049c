// RUN: dynopt @file --fold-constants | FileCheck @file

// CHECK-LABEL: @small_results_are_constants
// CHECK-NEXT: dyn.constant dense<[1, 3, 5]>
// CHECK-NEXT: return
func.func @small_results_are_constants() -> tensor<3xi64> {
  %0 = dyn.iota : tensor<3xi64>
  %1 = dyn.constant dense<[1, 2, 3]> : tensor<3xi64>
  %2 = dyn.add %0, %1 : tensor<3xi64>
  return %2 : tensor<3xi64>
}

!row = tensor<20xi8>
!literal = tensor<4x5xi8>

// CHECK-LABEL: @larger_results_are_weights
// CHECK-NEXT: dyn.weight "constant.folded" : tensor<20xi8>
// CHECK-NEXT: return
func.func @larger_results_are_weights() -> !row {
  %0 = dyn.constant dense<"0x000102030405060708090A0B0C0D0E0F10111213"> : !literal
  %1 = dyn.reshape %0 : !literal -> !row
  %2 = dyn.constant dense<3> : tensor<i8>
  %3 = dyn.broadcast %2 : tensor<i8> -> !row
  %4 = dyn.mul %1, %3 : !row
  return %4 : !row
}

// CHECK-LABEL: @a_weight_keeps_its_views_and_its_narrow_type
// CHECK-NEXT: dyn.weight {{.*}} : tensor<4x5xi8>
// CHECK-NEXT: dyn.transpose
// CHECK-NEXT: dyn.cast
func.func @a_weight_keeps_its_views_and_its_narrow_type() -> tensor<5x4xf32> {
  %0 = dyn.constant dense<"0x000102030405060708090A0B0C0D0E0F10111213"> : !literal
  %1 = dyn.neg %0 : !literal
  %2 = dyn.transpose %1 [1, 0] : !literal -> tensor<5x4xi8>
  %3 = dyn.cast %2 : tensor<5x4xi8> -> tensor<5x4xf32>
  return %3 : tensor<5x4xf32>
}

// CHECK-LABEL: @data_never_grows
// CHECK: dyn.iota
// CHECK: dyn.broadcast
// CHECK: dyn.neg
func.func @data_never_grows() -> tensor<8x1000xi64> {
  %0 = dyn.iota : tensor<1000xi64>
  %1 = dyn.broadcast %0 : tensor<1000xi64> -> tensor<8x1000xi64>
  %2 = dyn.neg %1 : tensor<8x1000xi64>
  return %2 : tensor<8x1000xi64>
}

// CHECK-LABEL: @work_is_bounded
// CHECK: dyn.reduce
func.func @work_is_bounded() -> tensor<i64> {
  %0 = dyn.iota : tensor<1000000000xi64>
  %1 = dyn.reduce add %0 axes [0] : tensor<1000000000xi64> -> tensor<i64>
  return %1 : tensor<i64>
}

// CHECK-LABEL: @a_bad_index_is_left_for_the_run
// CHECK: dyn.gather
func.func @a_bad_index_is_left_for_the_run() -> tensor<f32> {
  %0 = dyn.constant dense<[1.0, 2.0]> : tensor<2xf32>
  %1 = dyn.constant dense<2> : tensor<i64>
  %2 = dyn.gather %0[%1] : (tensor<2xf32>, tensor<i64>) -> tensor<f32>
  return %2 : tensor<f32>
}
