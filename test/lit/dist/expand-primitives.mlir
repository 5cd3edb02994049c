// RUN: dynopt @file --expand-primitives | FileCheck @file

!x = tensor<?xf16, #dyn.shape<[n]>>

// CHECK-LABEL: @main
// CHECK-NEXT:  dist.move
// CHECK-NEXT:  %[[WIDE:.*]] = dyn.cast %arg0 {{.*}} -> tensor<?xf32
// CHECK-NEXT:  dist.all_reduce async %[[WIDE]]
// CHECK-NEXT:  dist.wait
// CHECK-NEXT:  %[[SUM:.*]] = dyn.cast {{.*}} -> tensor<?xf16
// CHECK-NEXT:  return %[[SUM]]
func.func @main(%x: !x) -> !x attributes {dist.rank = 0} {
  dist.move %x from [0] to [1] : (!x) -> ()
  %part = dist.vchunk %x group [0, 1] : (!x) -> !x
  %started = dist.all_reduce async %part group [0, 1] : (!x) -> !x
  %sum = dist.wait %started : (!x) -> !x
  return %sum : !x
}

// CHECK-LABEL: @rank1
// CHECK:       dyn.slice {{.*}} axis 0 from {{.*}}[n//2]
// CHECK:       dyn.constant dense<0.0
// CHECK-NOT:   chunk
func.func @rank1() attributes {dist.rank = 1} {
  %x = dist.move from [0] to [1] : () -> !x
  %piece = dist.chunk %x group [0, 1] cut 0 : (!x) -> tensor<?xf16>
  %part = dist.vchunk %x group [0, 1] : (!x) -> !x
  %sum = dist.all_reduce %part group [0, 1] : (!x) -> !x
  return
}
