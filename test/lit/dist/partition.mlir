// RUN: dynopt @file --split-input-file --ranks 2 --policy=data | FileCheck @file

!rows = tensor<?x8xf32, #dyn.shape<[n, 8]>>

// `^` is never split, and `+` gives partial sums.
// CHECK-LABEL: @main
// CHECK:       dyn.exp {{.*}}[(n + 1)//2, 8]
// CHECK:       %[[ALL:.*]] = dist.all_gather
// CHECK:       dyn.reduce max %[[ALL]]
// CHECK:       %[[PART:.*]] = dyn.reduce add {{.*}}[(n + 1)//2, 8]
// CHECK:       dist.rvgather %[[PART]]
func.func @main(%x: !rows) -> (tensor<8xf32>, tensor<8xf32>) {
  %e = dyn.exp %x : !rows
  %most = dyn.reduce max %e axes [0] : !rows -> tensor<8xf32>
  %sum = dyn.reduce add %e axes [0] : !rows -> tensor<8xf32>
  return %most, %sum : tensor<8xf32>, tensor<8xf32>
}

// -----

!flat = tensor<?xf32, #dyn.shape<[n*k]>>
!rows = tensor<?x?xf32, #dyn.shape<[n, k]>>

// A custom op is split by its annotation, and a keyword argument with its name. One with effects runs once.
// CHECK-LABEL: @main
// CHECK:       dyn.custom "rows"{{.*}}with {count = "(n + 1)//2", other = "n"}
// CHECK:       dyn.custom "log"{{.*}}[n, k]
// CHECK-LABEL: @rank1
// CHECK:       dyn.custom "rows"{{.*}}with {count = "n//2", other = "n"}
// CHECK-NOT:   "log"
// CHECK:       return
func.func @main(%x: !rows) -> !flat {
  %y = dyn.custom "rows"(%x) "count k^ -> (count k^)" with {count = "n", other = "n"} : (!rows) -> !flat
  dyn.custom "log"(%x) "n k ->" {effects} : (!rows) -> ()
  return %y : !flat
}

// -----

!a = tensor<?xi64, #dyn.shape<[n]>>
!b = tensor<?xi64, #dyn.shape<[m]>>

// A dim that no tensor brings goes as the size of an empty one. A rank repeats the checks on the dims that it knows.
// CHECK-LABEL: @rank1
// CHECK:       dist.move from [0] to [1] sync_shape : {{.*}}[0, m]
// CHECK-NEXT:  dyn.assert "m < n"
// CHECK-NEXT:  dyn.size "m"
func.func @main(%x: !a, %y: !b) -> !a attributes {dyn.assume = ["m < n"]} {
  %m = dyn.size "m" : tensor<i64>
  %all = dyn.broadcast %m : tensor<i64> -> !a
  %z = dyn.add %x, %all : !a
  return %z : !a
}
