// RUN: dynopt @file --fuse --cpu=x86-64-v4 | FileCheck @file --implicit-check-not=dyn.group
// RUN: dynopt @file --plan-memory -o planned.mlir && dynopt planned.mlir --unfuse --verify-each | not grep dyn.group

!x = tensor<?x64xf32, #dyn.shape<[n, 64]>>
!row = tensor<?xf32, #dyn.shape<[n]>>
!column = tensor<?x1xf32, #dyn.shape<[n, 1]>>
!v = tensor<64xf32>

// CHECK-LABEL: @mean_variance_and_norm
// CHECK: :3 = dyn.group %arg0 {rows = [1, 1, 1]}
// CHECK: dyn.yield
// CHECK: dyn.reshape
func.func @mean_variance_and_norm(%x: !x) -> (!column, !row, !x) {
  %sum = dyn.reduce add %x axes [1] : !x -> !row
  %kept = dyn.reshape %sum : !row -> !column
  %0 = dyn.broadcast %kept : !column -> !x
  %centred = dyn.sub %x, %0 : !x
  %1 = dyn.mul %centred, %centred : !x
  %squares = dyn.reduce add %1 axes [1] : !x -> !row
  %2 = dyn.reshape %squares : !row -> !column
  %3 = dyn.broadcast %2 : !column -> !x
  %y = dyn.div %centred, %3 : !x
  return %kept, %squares, %y : !column, !row, !x
}

// CHECK-LABEL: @sort_with_indices
// CHECK: :2 = dyn.group %arg0
func.func @sort_with_indices(%x: !v) -> (!v, tensor<64xi64>) {
  %order = dyn.argsort %x : !v -> tensor<64xi64>
  %sorted = dyn.gather %x[%order] : (!v, tensor<64xi64>) -> !v
  return %sorted, %order : !v, tensor<64xi64>
}

// CHECK-LABEL: @gradients_of_a_product
// CHECK: :2 = dyn.group
func.func @gradients_of_a_product(%g: !x, %a: !x, %b: !x) -> (!x, !x) {
  %0 = dyn.mul %g, %b : !x
  %1 = dyn.mul %g, %a : !x
  return %0, %1 : !x, !x
}

// CHECK-LABEL: @gradients_of_a_gain_and_a_bias
// CHECK: :2 = dyn.group
func.func @gradients_of_a_gain_and_a_bias(%g: !x, %x: !x) -> (!v, !v) {
  %0 = dyn.mul %g, %x : !x
  %gain = dyn.reduce add %0 axes [0] : !x -> !v
  %bias = dyn.reduce add %g axes [0] : !x -> !v
  return %gain, %bias : !v, !v
}

// The first is needed before the second can run.
// CHECK-LABEL: @read_between
// CHECK-COUNT-3: dyn.group
func.func @read_between(%x: !x) -> !x {
  %0 = dyn.exp %x : !x
  %1 = dyn.attention %0, %0, %0 scale 1.0 : (!x, !x, !x) -> !x
  %2 = dyn.add %0, %1 : !x
  return %2 : !x
}

// Each element needs another row's sum.
// CHECK-LABEL: @other_rows
// CHECK-COUNT-2: dyn.group
func.func @other_rows(%x: tensor<64x64xf32>) -> (!v, tensor<64x64xf32>) {
  %sums = dyn.reduce add %x axes [1] : tensor<64x64xf32> -> !v
  %0 = dyn.broadcast %sums : !v -> tensor<64x64xf32>
  %1 = dyn.sub %x, %0 : tensor<64x64xf32>
  return %sums, %1 : !v, tensor<64x64xf32>
}

// CHECK-LABEL: @mean_and_variance_of_columns
// CHECK: :2 = dyn.group %arg0 :
func.func @mean_and_variance_of_columns(%x: !x) -> (!v, !v) {
  %0 = dyn.size "n" : tensor<i64>
  %1 = dyn.cast %0 : tensor<i64> -> tensor<f32>
  %count = dyn.broadcast %1 : tensor<f32> -> !v
  %sum = dyn.reduce add %x axes [0] : !x -> !v
  %mean = dyn.div %sum, %count : !v
  %2 = dyn.broadcast %mean : !v -> !x
  %centred = dyn.sub %x, %2 : !x
  %3 = dyn.mul %centred, %centred : !x
  %squares = dyn.reduce add %3 axes [0] : !x -> !v
  %variance = dyn.div %squares, %count : !v
  return %mean, %variance : !v, !v
}
