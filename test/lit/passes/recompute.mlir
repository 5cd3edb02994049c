// RUN: dynopt @file --recompute | FileCheck @file
// RUN: dynopt @file --compare

// The sum reads the first product, so the tanh of that is free to compute again. Nothing else needs the second.
// CHECK:      %[[FIRST:.*]] = dyn.matmul
// CHECK-NEXT: dyn.tanh %[[FIRST]]
// CHECK:      %[[KEPT:.*]] = dyn.sin
// CHECK-NOT:  dyn.sin
// CHECK:      %[[AGAIN:.*]] = dyn.tanh %[[FIRST]]
// CHECK-NEXT: dyn.mul %{{.*}}, %[[AGAIN]]
// CHECK-NEXT: dyn.mul %{{.*}}, %[[KEPT]]
!m = tensor<4x4xf32>
func.func @main(%x: !m, %w: !m {dyn.parameter, dyn.state}) -> (!m {dyn.updates = 1}) {
  %first = dyn.matmul %x, %x : (!m, !m) -> !m
  %tanh = dyn.tanh %first : !m
  %second = dyn.matmul %tanh, %x : (!m, !m) -> !m
  %sin = dyn.sin %second : !m
  %a = dyn.matmul %sin, %x : (!m, !m) -> !m
  %b = dyn.matmul %a, %x : (!m, !m) -> !m
  %c = dyn.matmul %b, %x : (!m, !m) -> !m
  %d = dyn.matmul %c, %x : (!m, !m) -> !m
  %e = dyn.mul %d, %tanh : !m
  %f = dyn.mul %e, %sin : !m
  %sum = dyn.add %f, %first : !m
  %next = dyn.sub %w, %sum : !m
  return %next : !m
}
