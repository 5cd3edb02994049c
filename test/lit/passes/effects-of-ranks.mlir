// Communication stays although its result is unused, and although it repeats.
// RUN: for pass in remove-dead-code simplify canonicalize cse; do dynopt @file --$pass | grep -c dist.all_reduce | grep -x 4; done

func.func @main(%x: tensor<f32>) -> tensor<f32> attributes {dist.rank = 0} {
  %first = dist.all_reduce %x group [0, 1] : (tensor<f32>) -> tensor<f32>
  %second = dist.all_reduce %x group [0, 1] : (tensor<f32>) -> tensor<f32>
  return %x : tensor<f32>
}

func.func @rank1() attributes {dist.rank = 1} {
  %x = dyn.constant dense<1.0> : tensor<f32>
  %first = dist.all_reduce %x group [0, 1] : (tensor<f32>) -> tensor<f32>
  %second = dist.all_reduce %x group [0, 1] : (tensor<f32>) -> tensor<f32>
  return
}
