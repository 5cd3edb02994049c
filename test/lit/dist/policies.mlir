// RUN: dynopt @file --ranks 3 --policy=data | FileCheck @file --check-prefix=UNEVEN --implicit-check-not=' dist.all'
// UNEVEN-LABEL: @main
// UNEVEN:       dist.rdscatter %arg0 from [0] to [0, 1, 2] cut 0 of "n" sync_shape {{.*}}[(n + 2)//3, 16]
// UNEVEN:       dist.rdgather {{.*}} join 0 pieces ["(n + 2)//3", "(n + 1)//3", "n//3"]
// UNEVEN-LABEL: @rank2
// UNEVEN:       dyn.matmul {{.*}}[n//3, 40]

// RUN: dynopt @file --ranks 3 --policy=data --dim 'n=mul(6)' | FileCheck @file --check-prefix=EVEN
// EVEN: pieces ["n//3", "n//3", "n//3"]

// The width is split unevenly. The second bias is added after the sum, so once.
// RUN: dynopt @file --ranks 3 --policy=tensor | FileCheck @file --check-prefix=TENSOR
// TENSOR-LABEL: @main
// TENSOR:       dyn.matmul {{.*}}[n, 14]
// TENSOR:       %[[PART:.*]] = dyn.matmul {{.*}}[n, 16]
// TENSOR:       %[[SUM:.*]] = dist.all_reduce %[[PART]] group [0, 1, 2] before(<R = 1, V = 3, D = [1, 1]>)
// TENSOR:       dyn.add %[[SUM]]
// TENSOR-LABEL: @rank2
// TENSOR:       dyn.matmul {{.*}}[n, 13]

// Each micro-batch leaves the first stage before the next is begun, and only the first brings its size.
// RUN: dynopt @file --ranks 2 --policy=pipeline --micro-batches 2 | FileCheck @file --check-prefix=STAGES
// STAGES-LABEL: @main
// STAGES:       dyn.matmul {{.*}}[(n + 1)//2, 40]
// STAGES:       dist.move async {{.*}} to [1] sync_shape dims ["n"]
// STAGES:       dyn.matmul {{.*}}[n//2, 40]
// STAGES-NOT:   sync_shape
// STAGES-LABEL: @rank1
// STAGES:       dyn.matmul {{.*}}[(n + 1)//2, 16]
// STAGES:       dyn.matmul {{.*}}[n//2, 16]

// RUN: dynopt @file --ranks 2 --policy=tensor --explain | FileCheck @file --check-prefix=REPORT
// REPORT:      policy tensor: 2 ranks that split 40
// REPORT:      all_reduce of f32[n, 16] among ranks 0-1
// REPORT-NEXT: sends at worst 524288 bytes
// REPORT-NEXT: 128*n bytes

// So little work is not worth any traffic, unless it does not fit on one rank.
// RUN: dynopt @file --ranks 2 --dim 'n=max(4)' | FileCheck @file --check-prefix=SMALL
// SMALL:     2 ranks that split nothing
// SMALL-NOT: from [
// RUN: dynopt @file --ranks 2 --memory-limit 1.4MB | FileCheck @file --check-prefix=LIMIT
// LIMIT: 2 ranks that split n
// RUN: not dynopt @file --ranks 2 --memory-limit 1KiB 2>&1 | FileCheck @file --check-prefix=TIGHT
// TIGHT: no plan fits in the memory limit of 1024 bytes

// What is printed is a program for its ranks.
// RUN: dynopt @file --ranks 2 --policy=tensor -o two.mlir; dynopt two.mlir --ranks 2 | diff - two.mlir
// RUN: not dynopt two.mlir --ranks 3 2>&1 | FileCheck @file --check-prefix=AGAIN
// AGAIN: the program is already for 2 ranks, not 3
// RUN: dynopt two.mlir --emit=llvm | FileCheck @file --check-prefix=CODE
// CODE: ; ----- rank 0
// CODE: ; ----- rank 1

!x = tensor<?x16xf32, #dyn.shape<[n, 16]>>
!hidden = tensor<?x40xf32, #dyn.shape<[n, 40]>>
func.func @main(%x: !x, %up: tensor<16x40xf32>, %down: tensor<40x16xf32>, %bias: tensor<16xf32>) -> !x
    attributes {dyn.dims = {n = #dyn.dim<max = 4096>}} {
  %wide = dyn.matmul %x, %up : (!x, tensor<16x40xf32>) -> !hidden
  %hidden = dyn.tanh %wide : !hidden
  %narrow = dyn.matmul %hidden, %down : (!hidden, tensor<40x16xf32>) -> !x
  %biases = dyn.broadcast %bias : tensor<16xf32> -> !x
  %y = dyn.add %narrow, %biases : !x
  %z = dyn.scan add %y : !x -> !x
  return %z : !x
}
