// RUN: dynopt @file --simplify | FileCheck @file

!x = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!t = tensor<4x?xf32, #dyn.shape<[4, n]>>
!flat = tensor<?xf32, #dyn.shape<[4*n]>>
!positions = tensor<?xi64, #dyn.shape<[n]>>
!flags = tensor<?xi1, #dyn.shape<[n]>>

// CHECK-LABEL: @views_cancel
// CHECK-NEXT: return %arg0
func.func @views_cancel(%x: !x) -> !x {
  %0 = dyn.transpose %x [1, 0] : !x -> !t
  %1 = dyn.reshape %0 : !t -> !flat
  %2 = dyn.reshape %1 : !flat -> !t
  %3 = dyn.transpose %2 [1, 0] : !t -> !x
  %4 = dyn.slice %3 axis 0 from "0" step 1 : !x -> !x
  %5 = dyn.cast %4 : !x -> tensor<?x4xf64>
  %6 = dyn.cast %5 : tensor<?x4xf64> -> !x
  return %6 : !x
}

// CHECK-LABEL: @moving_a_unit_axis_is_a_reshape
// CHECK-NEXT: dyn.reshape %arg0
func.func @moving_a_unit_axis_is_a_reshape(%x: tensor<2x1x3xf32>) -> tensor<1x2x3xf32> {
  %0 = dyn.transpose %x [1, 0, 2] : tensor<2x1x3xf32> -> tensor<1x2x3xf32>
  return %0 : tensor<1x2x3xf32>
}

// Adding 0.0 changes -0.0, multiplying by 0.0 keeps a NaN, and a narrower type rounds.
// CHECK-LABEL: @float_identities
// CHECK: dyn.add %arg0,
// CHECK-NEXT: dyn.mul
// CHECK-NEXT: dyn.cast
// CHECK-NEXT: dyn.cast
func.func @float_identities(%x: tensor<4xf32>) -> tensor<4xf32> {
  %one = dyn.constant dense<1.0> : tensor<4xf32>
  %zero = dyn.constant dense<0.0> : tensor<4xf32>
  %0 = dyn.mul %one, %x : tensor<4xf32>
  %1 = dyn.sub %0, %zero : tensor<4xf32>
  %2 = dyn.add %1, %zero : tensor<4xf32>
  %3 = dyn.mul %2, %zero : tensor<4xf32>
  %4 = dyn.cast %3 : tensor<4xf32> -> tensor<4xf16>
  %5 = dyn.cast %4 : tensor<4xf16> -> tensor<4xf32>
  return %5 : tensor<4xf32>
}

// CHECK-LABEL: @positions_are_decided
// CHECK-NEXT: return %arg0, %arg1
func.func @positions_are_decided(%x: !x, %mask: !flags) -> (!x, !flags) {
  %iota = dyn.iota : !positions
  %n = dyn.size "n" : tensor<i64>
  %limit = dyn.broadcast %n : tensor<i64> -> !positions
  %within = dyn.lt %iota, %limit : (!positions, !positions) -> !flags
  %both = dyn.and %within, %mask : !flags
  %rows = dyn.gather %x[%iota] : (!x, !positions) -> !x
  return %rows, %both : !x, !flags
}

// CHECK-LABEL: @a_gather_that_may_fail_stays
// CHECK: dyn.gather
func.func @a_gather_that_may_fail_stays(%x: !x, %table: tensor<8x4xf32>) -> !x {
  %iota = dyn.iota : !positions
  %rows = dyn.gather %table[%iota] : (tensor<8x4xf32>, !positions) -> !x
  return %rows : !x
}

// CHECK-LABEL: @work_comes_before_a_broadcast
// CHECK-NEXT: %[[ROOT:.*]] = dyn.sqrt %arg1 : tensor<4xf32>
// CHECK-NEXT: %[[WIDE:.*]] = dyn.broadcast %[[ROOT]]
// CHECK-NEXT: dyn.div %arg0, %[[WIDE]]
func.func @work_comes_before_a_broadcast(%x: !x, %variance: tensor<4xf32>) -> !x {
  %0 = dyn.broadcast %variance : tensor<4xf32> -> !x
  %1 = dyn.sqrt %0 : !x
  %2 = dyn.div %x, %1 : !x
  return %2 : !x
}

!batches = tensor<?x3x4xf32, #dyn.shape<[2*n, 3, 4]>>
!copies = tensor<?x2x4x4xf32, #dyn.shape<[n, 2, 4, 4]>>

// CHECK-LABEL: @a_shared_matrix_makes_one_product
// CHECK-NEXT: %[[ROWS:.*]] = dyn.reshape %arg0 {{.*}} -> tensor<?x4xf32, #dyn.shape<[6*n, 4]>>
// CHECK-NEXT: dyn.matmul %[[ROWS]], %arg1
// CHECK-NEXT: dyn.reshape
// CHECK-NEXT: return
func.func @a_shared_matrix_makes_one_product(%x: !batches, %w: tensor<4x4xf32>) -> !batches {
  %0 = dyn.broadcast %w : tensor<4x4xf32> -> !copies
  %1 = dyn.reshape %0 : !copies -> tensor<?x4x4xf32, #dyn.shape<[2*n, 4, 4]>>
  %2 = dyn.matmul %x, %1 : (!batches, tensor<?x4x4xf32, #dyn.shape<[2*n, 4, 4]>>) -> !batches
  return %2 : !batches
}

// A branch reuses what came before it, but nothing outside it reuses its ops.
// CHECK-LABEL: @duplicates_respect_regions
// CHECK-NEXT: %[[EXP:.*]] = dyn.exp
// CHECK-NEXT: dyn.if
// CHECK-NEXT:   dyn.sin %[[EXP]]
// CHECK:      } else {
// CHECK-NEXT:   dyn.sin %[[EXP]]
// CHECK:      dyn.sin %[[EXP]]
func.func @duplicates_respect_regions(%x: !x, %c: tensor<i1>) -> (!x, !x) {
  %0 = dyn.exp %x : !x
  %1 = dyn.if %c : tensor<i1> -> (!x) {
    %a = dyn.exp %x : !x
    %b = dyn.sin %a : !x
    dyn.yield %b : !x
  } else {
    %b = dyn.sin %0 : !x
    dyn.yield %b : !x
  }
  %2 = dyn.sin %0 : !x
  return %1, %2 : !x, !x
}
