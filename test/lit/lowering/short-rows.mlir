// Rows that may be short or long have a kernel for each case. A constraint that decides it leaves one.

// RUN: dynopt @file --lower-to-loops | FileCheck @file
// CHECK-COUNT-2: llvm.func @reduce_0

// RUN: dynopt @file --lower-to-loops --dim 'n=min(128)' | FileCheck @file --check-prefix=ONE
// RUN: dynopt @file --lower-to-loops --dim 'n=max(127)' | FileCheck @file --check-prefix=ONE
// ONE: llvm.func @reduce_0
// ONE-NOT: llvm.func @reduce_0

func.func @main(%x: tensor<?x?xf32, #dyn.shape<[m, n]>>) -> tensor<?xf32, #dyn.shape<[m]>> {
  %0 = dyn.reduce add %x axes [1] : tensor<?x?xf32, #dyn.shape<[m, n]>> -> tensor<?xf32, #dyn.shape<[m]>>
  return %0 : tensor<?xf32, #dyn.shape<[m]>>
}
