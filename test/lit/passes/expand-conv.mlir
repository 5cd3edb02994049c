// RUN: dynopt @file --expand-conv | FileCheck @file

!image = tensor<?x4x9x9xf32, #dyn.shape<[n, 4, 9, 9]>>
!signal = tensor<2x4x9xf32>

// CHECK-LABEL: @dense
// CHECK-NEXT: dyn.transpose %arg0 [0, 2, 3, 1]
// CHECK-NEXT: dyn.window {{.*}} axis 1 size "3" stride 2 dilation 1
// CHECK-NEXT: dyn.window {{.*}} axis 2 size "3" stride 1 dilation 2
// CHECK-NEXT: dyn.transpose {{.*}} [0, 1, 2, 4, 5, 3]
// CHECK-NEXT: dyn.reshape {{.*}} -> tensor<?x36xf32, #dyn.shape<[20*n, 36]>>
// CHECK-NEXT: dyn.transpose %arg1 [2, 3, 1, 0]
// CHECK-NEXT: dyn.reshape {{.*}} -> tensor<36x6xf32>
// CHECK-NEXT: dyn.matmul
// CHECK-NEXT: dyn.reshape {{.*}} -> tensor<?x4x5x6xf32, #dyn.shape<[n, 4, 5, 6]>>
// CHECK-NEXT: dyn.transpose {{.*}} [0, 3, 1, 2]
func.func @dense(%x: !image, %w: tensor<6x4x3x3xf32>) -> tensor<?x6x4x5xf32> {
  %0 = dyn.conv %x, %w strides [2, 1] dilations [1, 2] groups 1 : (!image, tensor<6x4x3x3xf32>) -> tensor<?x6x4x5xf32>
  return %0 : tensor<?x6x4x5xf32>
}

// CHECK-LABEL: @grouped
// CHECK: dyn.matmul {{.*}} : (tensor<2x14x6xf32>, tensor<2x6x3xf32>) -> tensor<2x14x3xf32>
func.func @grouped(%x: !signal, %w: tensor<6x2x3xf32>) -> tensor<2x6x7xf32> {
  %0 = dyn.conv %x, %w strides [1] dilations [1] groups 2 : (!signal, tensor<6x2x3xf32>) -> tensor<2x6x7xf32>
  return %0 : tensor<2x6x7xf32>
}

// CHECK-LABEL: @depthwise
// CHECK:      dyn.depthwise_conv {{.*}} multiplier 1 : (tensor<2x9x4xf32>, tensor<3x4xf32>) -> tensor<2x7x4xf32>
// CHECK-NEXT: dyn.transpose {{.*}} [0, 2, 1]
func.func @depthwise(%x: !signal, %w: tensor<4x1x3xf32>) -> tensor<2x4x7xf32> {
  %0 = dyn.conv %x, %w strides [1] dilations [1] groups 4 : (!signal, tensor<4x1x3xf32>) -> tensor<2x4x7xf32>
  return %0 : tensor<2x4x7xf32>
}

// CHECK-LABEL: @blur
// CHECK-NOT:  dyn.transpose
// CHECK:      dyn.reduce add {{.*}} -> tensor<2x3x7xf32>
// CHECK-NEXT: return
func.func @blur(%x: tensor<2x3x9xf32>, %w: tensor<3x1x3xf32>) -> tensor<2x3x7xf32> {
  %0 = dyn.conv %x, %w strides [1] dilations [1] groups 3 : (tensor<2x3x9xf32>, tensor<3x1x3xf32>) -> tensor<2x3x7xf32>
  return %0 : tensor<2x3x7xf32>
}
