// RUN: dynopt @file --expand-conv --sink-transposes --fuse --cpu=x86-64-v4 | FileCheck @file

!image = tensor<?x3x?x?xf32, #dyn.shape<[n, 3, h + 2, w + 2]>>

// The image is stored with its channels last, and its windows are never stored.
// CHECK-LABEL: @dense
// CHECK: dyn.yield {{.*}}[n, h + 2, w + 2, 3]
// CHECK: dyn.window
// CHECK-NOT: dyn.yield
// CHECK: dyn.matmul
func.func @dense(%x: !image, %w: tensor<16x3x3x3xf32>) -> tensor<?x16x?x?xf32> {
  %y = dyn.conv %x, %w strides [1, 1] dilations [1, 1] groups 1 : (!image, tensor<16x3x3x3xf32>) -> tensor<?x16x?x?xf32>
  return %y : tensor<?x16x?x?xf32>
}
