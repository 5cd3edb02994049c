func.func @main(%scale: tensor<f32> {dyn.parameter, dyn.state}) -> (tensor<i64>, tensor<5x1xf32>, tensor<f32> {dyn.updates = 0}) {
  %zero = dyn.constant dense<0> : tensor<i64>
  %bits = dyn.random %zero, %zero : tensor<i64>
  %query = dyn.constant dense<[[0.0]]> : tensor<1x1xf32>
  %rows = dyn.constant dense<[[1.0], [3.0]]> : tensor<2x1xf32>
  %gradient = dyn.constant dense<[[4.0]]> : tensor<1x1xf32>
  %gradients = dyn.attention_gradient %query, %rows, %rows, %gradient scale 0.5 :
      (tensor<1x1xf32>, tensor<2x1xf32>, tensor<2x1xf32>, tensor<1x1xf32>) -> tensor<5x1xf32>
  %next = dyn.exp %scale : tensor<f32>
  return %bits, %gradients, %next : tensor<i64>, tensor<5x1xf32>, tensor<f32>
}
