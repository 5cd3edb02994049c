// RUN: dynopt @file --fuse | FileCheck @file

!x = tensor<?x64xf32, #dyn.shape<[n, 64]>>
!order = tensor<?x64xi64, #dyn.shape<[n, 64]>>
!top = tensor<?x5xi64, #dyn.shape<[n, 5]>>
!turned = tensor<64x?xf32, #dyn.shape<[64, n]>>

// CHECK-LABEL: @top_k
// CHECK: dyn.argsort
// CHECK-NEXT: dyn.slice
// CHECK-NEXT: dyn.yield
func.func @top_k(%x: !x) -> !top {
  %order = dyn.argsort %x descending : !x -> !order
  %top = dyn.slice %order axis 1 from "0" step 1 : !order -> !top
  return %top : !top
}

// CHECK-LABEL: @all_places_are_wanted_too
// CHECK: dyn.argsort
// CHECK-NEXT: dyn.yield
func.func @all_places_are_wanted_too(%x: !x) -> (!top, !order) {
  %order = dyn.argsort %x descending : !x -> !order
  %top = dyn.slice %order axis 1 from "0" step 1 : !order -> !top
  return %top, %order : !top, !order
}

// CHECK-LABEL: @scan_along_the_first_axis
// CHECK: dyn.transpose
// CHECK-NEXT: dyn.scan
// CHECK-NEXT: dyn.transpose
// CHECK-NEXT: dyn.exp
func.func @scan_along_the_first_axis(%x: !x) -> !x {
  %rows = dyn.transpose %x [1, 0] : !x -> !turned
  %sums = dyn.scan add %rows : !turned -> !turned
  %back = dyn.transpose %sums [1, 0] : !turned -> !x
  %y = dyn.exp %back : !x
  return %y : !x
}

// Short last axes are reduced last, and long ones first.
// CHECK-LABEL: @alternating_axes
// CHECK-DAG: dyn.reduce add {{.*}} axes [0] : tensor<9x8x4xf32>
// CHECK-DAG: dyn.reduce max {{.*}} axes [2] {rows} : tensor<9x8x100xf32>
func.func @alternating_axes(%short: tensor<9x8x4xf32>, %long: tensor<9x8x100xf32>) -> (tensor<8xf32>, tensor<8xf32>) {
  %sums = dyn.reduce add %short axes [0, 2] : tensor<9x8x4xf32> -> tensor<8xf32>
  %peaks = dyn.reduce max %long axes [0, 2] : tensor<9x8x100xf32> -> tensor<8xf32>
  return %sums, %peaks : tensor<8xf32>, tensor<8xf32>
}
