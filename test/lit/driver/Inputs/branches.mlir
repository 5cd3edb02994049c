!all = tensor<?xf32, #dyn.shape<[n]>>
!some = tensor<?xf32, #dyn.shape<[u]>>
func.func @main(%x: !all) -> tensor<f32> attributes {dyn.dims = {n = #dyn.dim<min = 4>}} {
  %count = dyn.size "n - 1" : tensor<i64>
  dyn.item %count as "u" max "n" : tensor<i64>
  %first = dyn.slice %x axis 0 from "0" step 1 : !all -> !some
  %y = dyn.if holds "u > 3" -> (!some) {
    %a = dyn.exp %first : !some
    %b = dyn.tanh %a : !some
    %c = dyn.neg %b : !some
    dyn.yield %c : !some
  } else {
    dyn.yield %first : !some
  }
  %sum = dyn.reduce add %y axes [0] : !some -> tensor<f32>
  %large = dyn.abs %sum : tensor<f32>
  %limit = dyn.constant dense<1.1> : tensor<f32>
  %small = dyn.while %large : (tensor<f32>) -> tensor<f32> {
  ^bb0(%value: tensor<f32>):
    %more = dyn.gt %value, %limit : (tensor<f32>, tensor<f32>) -> tensor<i1>
    dyn.yield %more : tensor<i1>
  } do {
  ^bb0(%value: tensor<f32>):
    %root = dyn.sqrt %value : tensor<f32>
    dyn.yield %root : tensor<f32>
  }
  return %small : tensor<f32>
}
