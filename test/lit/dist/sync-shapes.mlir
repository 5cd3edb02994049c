// Each primitive goes three times: with a dim that its receiver lacks, with that dim again, and with a static shape.
// RUN: dynopt @file --split-input-file --sync-shapes --verify-communication | FileCheck @file

!rows = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!fixed = tensor<6x4xf32>

// CHECK-LABEL: @move_sender
// CHECK-NEXT:  dist.move {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @move_sender(%x: !rows, %y: !fixed) attributes {dist.rank = 0} {
  dist.move %x from [0] to [1] : (!rows) -> ()
  dist.move %x from [0] to [1] : (!rows) -> ()
  dist.move %y from [0] to [1] sync_shape : (!fixed) -> ()
  return
}

// CHECK-LABEL: @move_receiver
// CHECK-NEXT:  dist.move {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @move_receiver() attributes {dist.rank = 1} {
  %first = dist.move from [0] to [1] : () -> !rows
  %again = dist.move from [0] to [1] : () -> !rows
  %fixed = dist.move from [0] to [1] : () -> !fixed
  return
}

// -----

!rows = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!fixed = tensor<6x4xf32>

// CHECK-LABEL: @broadcast_sender
// CHECK-NEXT:  dist.broadcast {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @broadcast_sender(%x: !rows, %y: !fixed) attributes {dist.rank = 0} {
  dist.broadcast %x from [0] to [1] : (!rows) -> ()
  dist.broadcast %x from [0] to [1] : (!rows) -> ()
  dist.broadcast %y from [0] to [1] : (!fixed) -> ()
  return
}

// CHECK-LABEL: @broadcast_receiver
// CHECK-NEXT:  dist.broadcast {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @broadcast_receiver() attributes {dist.rank = 1} {
  %first = dist.broadcast from [0] to [1] : () -> !rows
  %again = dist.broadcast from [0] to [1] : () -> !rows
  %fixed = dist.broadcast from [0] to [1] : () -> !fixed
  return
}

// -----

!rows = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!fixed = tensor<6x4xf32>

// CHECK-LABEL: @rdscatter_sender
// CHECK-NEXT:  dist.rdscatter {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rdscatter_sender(%x: !rows, %y: !fixed) attributes {dist.rank = 0} {
  dist.rdscatter %x from [0] to [1] cut 0 : (!rows) -> ()
  dist.rdscatter %x from [0] to [1] cut 0 : (!rows) -> ()
  dist.rdscatter %y from [0] to [1] cut 0 : (!fixed) -> ()
  return
}

// CHECK-LABEL: @rdscatter_receiver
// CHECK-NEXT:  dist.rdscatter {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rdscatter_receiver() attributes {dist.rank = 1} {
  %first = dist.rdscatter from [0] to [1] cut 0 of "n" : () -> !rows
  %again = dist.rdscatter from [0] to [1] cut 0 of "n" : () -> !rows
  %fixed = dist.rdscatter from [0] to [1] cut 0 of "6" : () -> !fixed
  return
}

// -----

!rows = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!fixed = tensor<6x4xf32>

// CHECK-LABEL: @rvscatter_sender
// CHECK-NEXT:  dist.rvscatter {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rvscatter_sender(%x: !rows, %y: !fixed) attributes {dist.rank = 0} {
  dist.rvscatter %x from [0] to [1] : (!rows) -> ()
  dist.rvscatter %x from [0] to [1] : (!rows) -> ()
  dist.rvscatter %y from [0] to [1] : (!fixed) -> ()
  return
}

// CHECK-LABEL: @rvscatter_receiver
// CHECK-NEXT:  dist.rvscatter {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rvscatter_receiver() attributes {dist.rank = 1} {
  %first = dist.rvscatter from [0] to [1] : () -> !rows
  %again = dist.rvscatter from [0] to [1] : () -> !rows
  %fixed = dist.rvscatter from [0] to [1] : () -> !fixed
  return
}

// -----

!rows = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!fixed = tensor<6x4xf32>

// CHECK-LABEL: @rdgather_sender
// CHECK-NEXT:  dist.rdgather {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rdgather_sender(%x: !rows, %y: !fixed) attributes {dist.rank = 0} {
  dist.rdgather %x from [0] to [1] join 0 : (!rows) -> ()
  dist.rdgather %x from [0] to [1] join 0 : (!rows) -> ()
  dist.rdgather %y from [0] to [1] join 0 : (!fixed) -> ()
  return
}

// CHECK-LABEL: @rdgather_receiver
// CHECK-NEXT:  dist.rdgather {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rdgather_receiver() attributes {dist.rank = 1} {
  %first = dist.rdgather from [0] to [1] join 0 : () -> !rows
  %again = dist.rdgather from [0] to [1] join 0 : () -> !rows
  %fixed = dist.rdgather from [0] to [1] join 0 : () -> !fixed
  return
}

// -----

!rows = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!fixed = tensor<6x4xf32>

// CHECK-LABEL: @rvgather_sender
// CHECK-NEXT:  dist.rvgather {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rvgather_sender(%x: !rows, %y: !fixed) attributes {dist.rank = 0} {
  dist.rvgather %x from [0] to [1] : (!rows) -> ()
  dist.rvgather %x from [0] to [1] : (!rows) -> ()
  dist.rvgather %y from [0] to [1] : (!fixed) -> ()
  return
}

// CHECK-LABEL: @rvgather_receiver
// CHECK-NEXT:  dist.rvgather {{.*}} sync_shape :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @rvgather_receiver() attributes {dist.rank = 1} {
  %first = dist.rvgather from [0] to [1] : () -> !rows
  %again = dist.rvgather from [0] to [1] : () -> !rows
  %fixed = dist.rvgather from [0] to [1] : () -> !fixed
  return
}

// -----

!odd = tensor<?xf32, #dyn.shape<[2*n + 1]>>
!half = tensor<?xf32, #dyn.shape<[n]>>
!pair = tensor<?x?xf32, #dyn.shape<[n, n]>>

// A dim that is not itself a size goes with the sizes. It reaches each rank once, by whichever way comes first.
// CHECK-LABEL: @hidden_dim
// CHECK-NEXT:  dist.move {{.*}} to [1] sync_shape dims ["n"] :
// CHECK-NEXT:  dist.broadcast {{.*}} to [1, 2] sync_shape except [1] :
// CHECK-NOT:   sync_shape
// CHECK:       return
func.func @hidden_dim(%x: !odd, %y: !half, %z: !pair) attributes {dist.rank = 0} {
  dist.move %x from [0] to [1] : (!odd) -> ()
  dist.broadcast %y from [0] to [1, 2] : (!half) -> ()
  dist.move %z from [0] to [2] : (!pair) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  %x = dist.move from [0] to [1] : () -> !odd
  %y = dist.broadcast from [0] to [1, 2] : () -> !half
  return
}
func.func @rank2() attributes {dist.rank = 2} {
  %y = dist.broadcast from [0] to [1, 2] : () -> !half
  %z = dist.move from [0] to [2] : () -> !pair
  return
}

// -----

!own = tensor<?xi64, #dyn.shape<[u]>>
!all = tensor<?xi64, #dyn.shape<[total]>>

// Each rank finds its own u, so gathering exchanges sizes. Unequal static pieces need no message.
// CHECK-LABEL: @unequal_pieces
// CHECK:       dist.all_gather {{.*}} join 0 sync_shape :
// CHECK:       dist.all_gather {{.*}} join 0 pieces ["3", "5"] :
func.func @unequal_pieces() attributes {dist.rank = 0} {
  %count = dyn.constant dense<3> : tensor<i64>
  dyn.item %count as "u" : tensor<i64>
  %own = dyn.iota : !own
  %all = dist.all_gather %own group [0, 1] join 0 : (!own) -> !all
  %fixed = dyn.iota : tensor<3xi64>
  %both = dist.all_gather %fixed group [0, 1] join 0 : (tensor<3xi64>) -> tensor<8xi64>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  %count = dyn.constant dense<5> : tensor<i64>
  dyn.item %count as "u" : tensor<i64>
  %own = dyn.iota : !own
  %all = dist.all_gather %own group [0, 1] join 0 : (!own) -> !all
  %fixed = dyn.iota : tensor<5xi64>
  %both = dist.all_gather %fixed group [0, 1] join 0 : (tensor<5xi64>) -> tensor<8xi64>
  return
}
