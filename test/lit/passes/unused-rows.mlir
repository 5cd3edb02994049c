// RUN: dynopt @file --simplify --narrow-rows --remove-padding | FileCheck @file
// RUN: sed 's/mixed(/main(/' @file | dynopt - --explain | FileCheck @file --check-prefix=MIXED
// RUN: sed 's/whole(/main(/' @file | dynopt - --explain | FileCheck @file --check-prefix=WHOLE
// RUN: sed 's/whole(/main(/' @file | dynopt - --padding=mask --explain | FileCheck @file --check-prefix=UNWANTED
// RUN: (dynopt @file --padding=tokens 2>&1 || true) | grep -F 'there is no such input; the inputs are x, mask'

!rows = tensor<?x?x2xf32, #dyn.shape<[b, s, 2]>>
!flat = tensor<?x2xf32, #dyn.shape<[b*s, 2]>>
!pooled = tensor<?x2xf32, #dyn.shape<[b, 2]>>
!first = tensor<?x1x2xf32, #dyn.shape<[b, 1, 2]>>
!mask = tensor<?x?xi1, #dyn.shape<[b, s]>>
!column = tensor<?x?x1xi1, #dyn.shape<[b, s, 1]>>
!gate = tensor<?x?x2xi1, #dyn.shape<[b, s, 2]>>
!keys = tensor<?x1x?xi1, #dyn.shape<[b, 1, s]>>
!scores = tensor<?x?x?xi1, #dyn.shape<[b, s, s]>>

// Nothing is padded again on the way to the sums.
// CHECK-LABEL: @pooled
// CHECK:       dyn.item %{{.*}} as "u0" max "b*s"
// CHECK:       dyn.matmul {{.*}} -> tensor<?x2xf32, #dyn.shape<[u0, 2]>>
// CHECK-NOT:   -> tensor<?x?x2xf32
// CHECK:       dyn.ragged_reduce add
func.func @pooled(%x: !rows, %mask: !mask, %w: tensor<2x2xf32>) -> !pooled {
  %flat = dyn.reshape %x : !rows -> !flat
  %product = dyn.matmul %flat, %w : (!flat, tensor<2x2xf32>) -> !flat
  %rows = dyn.reshape %product : !flat -> !rows
  %column = dyn.reshape %mask : !mask -> !column
  %gate = dyn.broadcast %column : !column -> !gate
  %factor = dyn.cast %gate : !gate -> !rows
  %real = dyn.mul %rows, %factor : !rows
  %sums = dyn.reduce add %real axes [1] : !rows -> !pooled
  return %sums : !pooled
}

// The last product has one row for each sequence. The first has the keys, and that one query.
// CHECK-LABEL: @first
// CHECK:       dyn.matmul {{.*}} -> tensor<?x2xf32, #dyn.shape<[u0, 2]>>
// CHECK:       dyn.ragged_attention {{.*}} -> tensor<1x?x2xf32, #dyn.shape<[1, b, 2]>>
// CHECK:       dyn.matmul {{.*}} -> tensor<?x2xf32, #dyn.shape<[b, 2]>>
func.func @first(%x: !rows, %mask: !mask, %w: tensor<2x2xf32>) -> !first attributes {dyn.dims = {s = #dyn.dim<min = 1>}} {
  %flat = dyn.reshape %x : !rows -> !flat
  %product = dyn.matmul %flat, %w : (!flat, tensor<2x2xf32>) -> !flat
  %rows = dyn.reshape %product : !flat -> !rows
  %keys = dyn.reshape %mask : !mask -> !keys
  %sees = dyn.broadcast %keys : !keys -> !scores
  %attended = dyn.attention %rows, %rows, %rows, %sees scale 1.0 : (!rows, !rows, !rows, !scores) -> !rows
  %joined = dyn.reshape %attended : !rows -> !flat
  %last = dyn.matmul %joined, %w : (!flat, tensor<2x2xf32>) -> !flat
  %result = dyn.reshape %last : !flat -> !rows
  %first = dyn.slice %result axis 1 from "0" step 1 : !rows -> !first
  return %first : !first
}

// CHECK-LABEL: @mixed
// CHECK-NOT:   dyn.item
// MIXED:       kept for dyn.reduce: it mixes rows
func.func @mixed(%x: !rows, %mask: !mask, %w: tensor<2x2xf32>) -> !pooled {
  %flat = dyn.reshape %x : !rows -> !flat
  %product = dyn.matmul %flat, %w : (!flat, tensor<2x2xf32>) -> !flat
  %rows = dyn.reshape %product : !flat -> !rows
  %keys = dyn.reshape %mask : !mask -> !keys
  %sees = dyn.broadcast %keys : !keys -> !scores
  %attended = dyn.attention %rows, %rows, %rows, %sees scale 1.0 : (!rows, !rows, !rows, !scores) -> !rows
  %sums = dyn.reduce add %attended axes [1] : !rows -> !pooled
  return %sums : !pooled
}

// CHECK-LABEL: @whole
// CHECK-NOT:   dyn.item
// WHOLE:       kept for func.return: a result has padded positions. If they are not wanted, name the mask with --padding
// UNWANTED:    packed for dyn.select: 1 product runs on u0 of b*s rows, chosen by mask
func.func @whole(%x: !rows, %mask: !mask, %w: tensor<2x2xf32>) -> !rows {
  %flat = dyn.reshape %x : !rows -> !flat
  %product = dyn.matmul %flat, %w : (!flat, tensor<2x2xf32>) -> !flat
  %rows = dyn.reshape %product : !flat -> !rows
  %keys = dyn.reshape %mask : !mask -> !keys
  %sees = dyn.broadcast %keys : !keys -> !scores
  %attended = dyn.attention %rows, %rows, %rows, %sees scale 1.0 : (!rows, !rows, !rows, !scores) -> !rows
  return %attended : !rows
}
