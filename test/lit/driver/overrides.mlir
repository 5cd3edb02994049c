// RUN: dynopt @file --dim 'n=mul(2)' --dim 'x[0]=min(2)' --dim ' y[-1] = max(9) ' --dim 'y_0=min(1)' --dim 'u=max(5)' | FileCheck @file --check-prefix=ADDS
// ADDS: n = #dyn.dim<mul = 2, min = 2, max = 64, example = 6>
// ADDS-SAME: u = #dyn.dim<max = 5>
// ADDS-SAME: y_0 = #dyn.dim<min = 1>, y_1 = #dyn.dim<max = 9>

// An example that a flag rules out is dropped.
// RUN: dynopt @file --dim 'n=mul(4)' --assume 'm > 5' | FileCheck @file --check-prefix=EXAMPLE
// EXAMPLE: m = #dyn.dim<dynamic>, n = #dyn.dim<mul = 4, max = 64>

// RUN: dynopt @file --dim 'x[0]=static' --dim 'x[1]=static' --dim 'x[2]=static' --infer-shapes | FileCheck @file --check-prefix=STATIC
// STATIC: %arg0: tensor<6x7x4xf32>

// RUN: dynopt @file --dim 'x[1]=and(mul(3),max(99))' --assume 'x[0] + x[2] == y[-2]' | FileCheck @file --check-prefix=DERIVED
// DERIVED: dyn.assume = ["2*m + 1 <= 99", "(2*m + 1){{ ?}}%{{ ?}}3 == 0", "n + 4 == y_0"]

// RUN: dynopt @file --dim 'x[2]=dynamic' 2>&1 | FileCheck @file --check-prefix=FIXED
// FIXED: warning: --dim 'x[2]=dynamic': the program fixes x[2] at 4

// RUN: for flag in 'k=min(1)' 'z[0]=min(1)' 'x[3]=min(1)' 'x[-4]=min(1)' 'n=odd' 'n=min(65)' 'x[2]=mul(3)' 'n=and(static,mul(4))' 'y[0]=static' 'w[0]=static' 'x[1]=mul(2)'; do not dynopt @file --dim "$flag"; done 2>&1 | FileCheck @file --check-prefix=DIM
// DIM: error: --dim 'k=min(1)': there is no dim called k
// DIM-NEXT: the dims are j, m, n, u, y_0, y_1
// DIM: there is no input called z
// DIM-NEXT: the inputs are x, y, w, count
// DIM: x has rank 3, and no axis 3
// DIM: x has rank 3, and no axis -4
// DIM: error: --dim 'n=odd':
// DIM: ^
// DIM: error: --dim 'n=min(65)': no size
// DIM: x[2] is 4, but it must be a multiple of 3
// DIM: the example size of n is 6, but it must be a multiple of 4
// DIM: y_0 is static, but has no declared or example size
// DIM: w[0] is j + 1, which has no example size to be fixed to
// DIM: error: --dim 'x[1]=mul(2)': {{.*}} can never hold

// RUN: for claim in 'n >' 'k > 1' 'n > 64' 'u > 1'; do not dynopt @file --assume "$claim"; done 2>&1 | FileCheck @file --check-prefix=ASSUME
// ASSUME: error: --assume 'n >': expected
// ASSUME: there is no dim called k
// ASSUME: n > 64 can never hold
// ASSUME: u is known only once the program runs

// RUN: echo 'module {}' | not dynopt - --dim 'n=min(1)' 2>&1 | FileCheck @file --check-prefix=EMPTY
// EMPTY: there is no function over dyn tensors

func.func @main(%x: tensor<?x?x4xf32, #dyn.shape<[n, 2*m + 1, 4]>>, %y: tensor<?x?xf32>, %w: tensor<?xf32, #dyn.shape<[j + 1]>>, %count: tensor<i64>)
    attributes {dyn.dims = {n = #dyn.dim<max = 64, example = 6>, m = #dyn.dim<example = 3>}} {
  dyn.item %count as "u" : tensor<i64>
  return
}
