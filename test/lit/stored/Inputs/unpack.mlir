!x = tensor<3x4xf32>
!column = tensor<3xf32>

func.func @main(%x: !x) -> (tensor<3x3xf32>, tensor<1x2x4xf32>, !column, !column) {
  %panels = dyn.constant dense<[[[1.0, 0.0], [0.0, 1.0], [0.0, 0.0], [0.0, 0.0]],
                                [[0.0, 0.0], [0.0, 0.0], [1.0, 0.0], [1.0, 0.0]]]> : tensor<2x4x2xf32>
  %weight = dyn.unpack %panels format(#dyn.format<f32, width = 2>) : tensor<2x4x2xf32> -> tensor<4x3xf32>
  %product = dyn.matmul %x, %weight : (!x, tensor<4x3xf32>) -> tensor<3x3xf32>

  %line = dyn.reshape %x : !x -> tensor<1x3x4xf32>
  %filter = dyn.constant dense<1.0> : tensor<2x4xf32>
  %pairs = dyn.depthwise_conv %line, %filter strides [1] dilations [1] multiplier 1
      : (tensor<1x3x4xf32>, tensor<2x4xf32>) -> tensor<1x2x4xf32>

  %least, %greatest = dyn.group %x : (!x) -> (!column, !column) {
  ^bb0(%rows: !x):
    %low = dyn.reduce min %rows axes [1] : !x -> !column
    %high = dyn.reduce max %rows axes [1] : !x -> !column
    dyn.yield %low, %high : !column, !column
  }
  return %product, %pairs, %least, %greatest : tensor<3x3xf32>, tensor<1x2x4xf32>, !column, !column
}
