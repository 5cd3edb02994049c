// RUN: write() { python3 @dir/Inputs/write_vectors.py $*; }; write good.safetensors x=1,2 y=3,4; write uneven.safetensors x=1,2 y=3; write long.safetensors x=1,2,3,4,5 y=1,2,3,4,5; write half.safetensors x=1
// RUN: dynopt @file --interpret --input good.safetensors | FileCheck @file
// CHECK: out0{{.*}}4{{.*}}6

// A dim that is folded away is still checked.
// RUN: { for name in uneven long half; do not dynopt @file --interpret --input $name.safetensors; done; not dynopt @file --dim 'x[0]=and(min(3),max(3))' --interpret --input good.safetensors; } 2>&1 | FileCheck @file --check-prefix=BAD
// BAD: error: {{.*}}add needs the sizes of [n], [y_0] to agree
// BAD: error: x[0] is 5, but its max is 4
// BAD: error: {{.*}}missing
// BAD: error: x[0] is 2, but must be 3

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>, %y: tensor<?xf32>) -> tensor<?xf32> attributes {dyn.dims = {n = #dyn.dim<max = 4>}} {
  %sum = dyn.add %x, %y : (tensor<?xf32, #dyn.shape<[n]>>, tensor<?xf32>) -> tensor<?xf32>
  return %sum : tensor<?xf32>
}
