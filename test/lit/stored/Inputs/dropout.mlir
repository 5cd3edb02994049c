!one = tensor<1x1xf32>
!two = tensor<2x1xf32>
func.func @main() -> (!one, tensor<5x1xf32>) {
  %query = dyn.constant dense<[[0.0]]> : !one
  %rows = dyn.constant dense<[[1.0], [3.0]]> : !two
  %gradient = dyn.constant dense<[[4.0]]> : !one
  %seeds = dyn.constant dense<[0]> : tensor<1xi64>
  %y = dyn.dropout_attention %query, %rows, %rows, %seeds scale 0.5 rate 0.5 : (!one, !two, !two, tensor<1xi64>) -> !one
  %gradients = dyn.dropout_attention_gradient %query, %rows, %rows, %gradient, %seeds scale 0.5 rate 0.5 :
      (!one, !two, !two, !one, tensor<1xi64>) -> tensor<5x1xf32>
  return %y, %gradients : !one, tensor<5x1xf32>
}
