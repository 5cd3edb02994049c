// RUN: dynopt @file --plan-memory | FileCheck @file --check-prefixes=CHECK,APART
// RUN: dynopt @file --assume 'n == m' --plan-memory | FileCheck @file --check-prefixes=CHECK,SHARED
// RUN: dynopt @file --explain | FileCheck @file --check-prefix=UNBOUNDED
// RUN: dynopt @file --explain --dim 'n=max(10)' --dim 'm=max(20)' | FileCheck @file --check-prefix=BOUNDED

// The second scan takes the buffer of the first, which fits it exactly only if their sizes are equal.
// APART: dyn.group %arg0 {arena = 0 : i64, offset = "0", reserve = "{{.*}}max({{.*}})
// SHARED: dyn.group %arg0 {arena = 0 : i64, offset = "0", reserve = "64*n"}
// CHECK: dyn.group %{{.*}} {result = 0
// CHECK: dyn.group %arg1 {arena = 0 : i64, offset = "0"}
// CHECK: dyn.group %{{.*}} {result = 1

// UNBOUNDED: memory:
// UNBOUNDED-NOT: 1280
// BOUNDED: memory:
// BOUNDED: 1280

!x = tensor<?x16xf32, #dyn.shape<[n, 16]>>
!y = tensor<?x16xf32, #dyn.shape<[m, 16]>>

func.func @main(%x: !x, %y: !y) -> (!x, !y) {
  %0 = dyn.scan add %x : !x -> !x
  %1 = dyn.scan max %0 : !x -> !x
  %2 = dyn.scan add %y : !y -> !y
  %3 = dyn.scan max %2 : !y -> !y
  return %1, %3 : !x, !y
}
