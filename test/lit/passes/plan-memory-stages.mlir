// RUN: dynopt @file --plan-memory | FileCheck @file

!x = tensor<?x16xf32, #dyn.shape<[n, 16]>>
!part = tensor<?x16xf32, #dyn.shape<[u, 16]>>

// CHECK-LABEL: @elementwise_work_overwrites_its_input
// CHECK: dyn.group %arg0 {result = 0
// CHECK: dyn.group %0 {overwrites = 0
func.func @elementwise_work_overwrites_its_input(%x: !x) -> !x {
  %0 = dyn.attention %x, %x, %x scale 1.0 : (!x, !x, !x) -> !x
  %1 = dyn.neg %0 : !x
  return %1 : !x
}

// CHECK-LABEL: @a_reversed_read_does_not
// CHECK-NOT: overwrites
// CHECK: return
func.func @a_reversed_read_does_not(%x: !x) -> !x {
  %0 = dyn.scan add %x : !x -> !x
  %1 = dyn.slice %0 axis 1 from "15" step -1 : !x -> !x
  %2 = dyn.add %0, %1 : !x
  return %2 : !x
}

// CHECK-LABEL: @a_data_dependent_size_starts_an_arena
// CHECK: {arena = 0 : i64, offset = "0", reserve = "64*n"}
// CHECK: dyn.item
// CHECK: {arena = 1 : i64, offset = "0", reserve = "64*u"}
func.func @a_data_dependent_size_starts_an_arena(%x: !x, %count: tensor<i64>) -> !part {
  %0 = dyn.scan add %x : !x -> !x
  dyn.item %count as "u" max "n" : tensor<i64>
  %1 = dyn.slice %0 axis 0 from "0" step 1 : !x -> !part
  %2 = dyn.scan add %1 : !part -> !part
  %3 = dyn.scan max %2 : !part -> !part
  return %3 : !part
}
