// RUN: dynopt @file --ranks 2 --policy=data | FileCheck @file --check-prefix=DATA
// RUN: dynopt @file --ranks 2 --policy=tensor | FileCheck @file --check-prefix=TENSOR
// RUN: dynopt @file --ranks 2 --policy=pipeline --micro-batches 4 | FileCheck @file --check-prefix=PIPELINE
// RUN: dynopt @file --ranks 2 --inputs=local | FileCheck @file --check-prefix=LOCAL
// RUN: dynopt @file --ranks 2 --policy=pipeline --explain | grep "2 stages"
// RUN: dynopt @dir/Inputs/picked-rows.mlir --ranks 2 --inputs=local | FileCheck @file --check-prefix=PICKED
// RUN: not dynopt @file --ranks 2 --inputs=local --policy=tensor 2>&1 | grep "needs the data policy"

// The large gradient travels while the backward pass goes on, and the small ones share a bucket.
// DATA-LABEL: func.func @rank1
// DATA: dist.all_reduce async {{.*}}tensor<256x256xf32>
// DATA: dyn.matmul
// DATA: dyn.concat
// DATA: dist.all_reduce async {{.*}}tensor<2048xf32>
// DATA-NOT: dist.all_reduce

// TENSOR-LABEL: func.func @rank1
// TENSOR-SAME: tensor<4x128xf32> {dist.piece = array<i64: 4, 256, 0, 128>

// The first stage has at most two micro-batches under way.
// PIPELINE-LABEL: func.func @main
// PIPELINE: dyn.sin
// PIPELINE: dyn.sin
// PIPELINE-NOT: dyn.sin
// PIPELINE: dyn.cos
// PIPELINE-NOT: dyn.cos
// PIPELINE: dyn.sin
// PIPELINE-LABEL: func.func @rank1

// LOCAL: func.func @rank1(%arg0: tensor<?x4xf32, {{.*}} attributes {dist.local

// A count that sizes a rank's own rows stays its own, and a sum over those rows is one over the batch.
// PICKED-NOT: dist.all_reduce
// PICKED: dyn.item
// PICKED: dist.all_reduce {{.*}}tensor<f32>

!x = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!h = tensor<?x256xf32, #dyn.shape<[n, 256]>>
!ht = tensor<256x?xf32, #dyn.shape<[256, n]>>
!xt = tensor<4x?xf32, #dyn.shape<[4, n]>>
!up = tensor<4x256xf32>
!mix = tensor<256x256xf32>
!down = tensor<256x4xf32>

func.func @main(%x: !x, %up: !up {dyn.parameter, dyn.state}, %mix: !mix {dyn.parameter, dyn.state},
    %down: !down {dyn.parameter, dyn.state})
    -> (tensor<f32>, !up {dyn.updates = 1}, !mix {dyn.updates = 2}, !down {dyn.updates = 3}) {
  %a = dyn.matmul %x, %up : (!x, !up) -> !h
  %b = dyn.sin %a : !h
  %c = dyn.matmul %b, %mix : (!h, !mix) -> !h
  %y = dyn.matmul %c, %down : (!h, !down) -> !x
  %squares = dyn.mul %y, %y : !x
  %loss = dyn.reduce add %squares axes [0, 1] : !x -> tensor<f32>

  %ct = dyn.transpose %c [1, 0] : !h -> !ht
  %of_down = dyn.matmul %ct, %y : (!ht, !x) -> !down
  %downt = dyn.transpose %down [1, 0] : !down -> !up
  %of_c = dyn.matmul %y, %downt : (!x, !up) -> !h
  %bt = dyn.transpose %b [1, 0] : !h -> !ht
  %of_mix = dyn.matmul %bt, %of_c : (!ht, !h) -> !mix
  %mixt = dyn.transpose %mix [1, 0] : !mix -> !mix
  %of_b = dyn.matmul %of_c, %mixt : (!h, !mix) -> !h
  %slope = dyn.cos %a : !h
  %of_a = dyn.mul %of_b, %slope : !h
  %xt = dyn.transpose %x [1, 0] : !x -> !xt
  %of_up = dyn.matmul %xt, %of_a : (!xt, !h) -> !up

  %new_up = dyn.sub %up, %of_up : !up
  %new_mix = dyn.sub %mix, %of_mix : !mix
  %new_down = dyn.sub %down, %of_down : !down
  return %loss, %new_up, %new_mix, %new_down : tensor<f32>, !up, !mix, !down
}
