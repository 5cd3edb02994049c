// RUN: dynopt @file --split-input-file --infer-shapes | tee once.mlir | FileCheck @file
// A second run changes nothing.
// RUN: dynopt once.mlir --split-input-file --infer-shapes | diff - once.mlir

// CHECK-LABEL: @bare_sizes
// CHECK-SAME: %arg0: tensor<?x4xf32, #dyn.shape<[x_0, 4]>>
// CHECK-SAME: %arg1: tensor<?x?xf32, #dyn.shape<[y_0, y_1]>>
// CHECK-SAME: -> tensor<?x4xf32, #dyn.shape<[x_0 + y_0, 4]>>
// CHECK-NEXT: dyn.assert "{{4 == y_1|y_1 == 4}}", "concat needs the sizes of [x_0, 4], [y_0, y_1] to agree"
// CHECK-NEXT: dyn.concat
func.func @bare_sizes(%x: tensor<?x4xf32>, %y: tensor<?x?xf32>) -> tensor<?x?xf32> {
  %both = dyn.concat %x, %y axis 0 : (tensor<?x4xf32>, tensor<?x?xf32>) -> tensor<?x?xf32>
  return %both : tensor<?x?xf32>
}

// -----

// CHECK-LABEL: @name_is_taken
// CHECK-SAME: #dyn.shape<[x_0_]>
// CHECK-SAME: #dyn.shape<[x_0]>
func.func @name_is_taken(%x: tensor<?xf32>, %y: tensor<?xf32, #dyn.shape<[x_0]>>) {
  return
}

// -----

// CHECK-LABEL: @canonical
// CHECK-NOT: dyn.assert
// CHECK: dyn.size "n" :
// CHECK: dyn.iota : tensor<?xi64, #dyn.shape<[n]>>
// CHECK: dyn.slice %arg0 axis 0 from "0"
func.func @canonical(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<mul = 8>}} {
  %size = dyn.size "4*((n + 3)//4)" : tensor<i64>
  %iota = dyn.iota : tensor<?xi64, #dyn.shape<[max(n, 0)]>>
  %half = dyn.slice %x axis 0 from "n % 4" step 1 : tensor<?xf32, #dyn.shape<[n]>> -> tensor<?xf32, #dyn.shape<[n//2]>>
  return
}

// -----

// With no constraint, the size stays as it is.
// CHECK-LABEL: @not_a_multiple
// CHECK: dyn.size "4*((n + 3)//4)"
func.func @not_a_multiple(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  %size = dyn.size "4*((n + 3)//4)" : tensor<i64>
  return
}

// -----

// CHECK-LABEL: @fixed_dims
// CHECK-SAME: %arg0: tensor<3x8x5xf32>
// CHECK-SAME: %arg1: tensor<?xf32, #dyn.shape<[d + 3]>>
// CHECK-SAME: dyn.assume = ["d > 3"]
// CHECK-NEXT: dyn.size "120"
func.func @fixed_dims(%x: tensor<?x?x?xf32, #dyn.shape<[a, b, c]>>, %y: tensor<?xf32, #dyn.shape<[d + a]>>) attributes {
    dyn.assume = ["c == 5", "d > a"],
    dyn.dims = {a = #dyn.dim<static = 3>, b = #dyn.dim<mul = 8, min = 1, max = 15>}} {
  %count = dyn.size "a*b*c" : tensor<i64>
  return
}

// -----

// An example alone fixes nothing, and a claim that two input dims are equal is still there to be checked.
// CHECK-LABEL: @inputs_keep_their_dims
// CHECK-SAME: %arg0: tensor<?xf32, #dyn.shape<[a]>>
// CHECK-SAME: %arg1: tensor<?xf32, #dyn.shape<[b]>>
// CHECK-SAME: dyn.assume = ["a == b"]
// CHECK-NEXT: dyn.exp %arg1 : (tensor<?xf32, #dyn.shape<[b]>>) -> tensor<?xf32, #dyn.shape<[a]>>
func.func @inputs_keep_their_dims(%x: tensor<?xf32, #dyn.shape<[a]>>, %y: tensor<?xf32, #dyn.shape<[b]>>)
    attributes {dyn.assume = ["a == b"], dyn.dims = {a = #dyn.dim<example = 2>}} {
  %z = dyn.exp %y : tensor<?xf32, #dyn.shape<[b]>>
  return
}

// -----

// A dim that may be 1 is not taken to be larger, or to be 1.
// CHECK-LABEL: @broadcast
// CHECK-NEXT: dyn.assert "a == b or a == 1"
func.func @broadcast(%x: tensor<?xf32, #dyn.shape<[a]>>, %y: tensor<?xf32, #dyn.shape<[b]>>) {
  %z = dyn.broadcast %x : tensor<?xf32, #dyn.shape<[a]>> -> tensor<?xf32, #dyn.shape<[b]>>
  return
}

// -----

// CHECK-LABEL: @divisor
// CHECK-NEXT: dyn.assert "b != 0"
// CHECK-NEXT: dyn.size "a//b"
func.func @divisor(%x: tensor<?x?xf32, #dyn.shape<[a, b]>>) {
  %z = dyn.size "a//b" : tensor<i64>
  return
}

// -----

// CHECK-LABEL: @custom
// CHECK-NEXT: dyn.assert "n{{ ?}}%{{ ?}}4 == 0", "custom op `heads` needs sizes that fit
// CHECK-NEXT: -> (tensor<4x?xf32, #dyn.shape<[4, n//4]>>, tensor<?x?xf32, #dyn.shape<[u1, u2]>>)
// CHECK-NEXT: dyn.item %arg1 as "u0"
func.func @custom(%x: tensor<?xf32, #dyn.shape<[n]>>, %count: tensor<i64>) {
  %y:2 = dyn.custom "heads"(%x) "(h d) -> h d, ? ?" with {h = 4} : (tensor<?xf32, #dyn.shape<[n]>>) -> (tensor<?x?xf32>, tensor<?x?xf32>)
  dyn.item %count as "u0" : tensor<i64>
  return
}

// -----

// Sizes that differ get a new dim with the bounds of both, and one dim for results that agree.
// CHECK-LABEL: @branches
// CHECK-SAME: u0 = #dyn.dim<mul = 4, min = 8, max = 64>
// CHECK-NEXT: -> (tensor<?xf32, #dyn.shape<[u0]>>, tensor<?xf32, #dyn.shape<[u0]>>, tensor<?xf32, #dyn.shape<[n]>>)
func.func @branches(%c: tensor<i1>, %x: tensor<?xf32, #dyn.shape<[n]>>, %y: tensor<12xf32>)
    attributes {dyn.dims = {n = #dyn.dim<mul = 8, min = 8, max = 64>}} {
  %r:3 = dyn.if %c : tensor<i1> -> (tensor<?xf32>, tensor<?xf32>, tensor<?xf32>) {
    dyn.yield %x, %x, %x : tensor<?xf32, #dyn.shape<[n]>>, tensor<?xf32, #dyn.shape<[n]>>, tensor<?xf32, #dyn.shape<[n]>>
  } else {
    dyn.yield %y, %y, %x : tensor<12xf32>, tensor<12xf32>, tensor<?xf32, #dyn.shape<[n]>>
  }
  return
}

// -----

// A claim holds in its own branch alone.
// CHECK-LABEL: @claim_in_a_branch
// CHECK: dyn.if holds
// CHECK-NEXT: dyn.size "4"
// CHECK: else
// CHECK-NEXT: dyn.size "n"
// CHECK: dyn.size "min({{n, 4|4, n}})"
func.func @claim_in_a_branch(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  dyn.if holds "n >= 4" {
    %a = dyn.size "min(n, 4)" : tensor<i64>
    dyn.yield
  } else {
    %b = dyn.size "min(n, 4)" : tensor<i64>
    dyn.yield
  }
  %c = dyn.size "min(n, 4)" : tensor<i64>
  return
}

// -----

// What is declared of a branch's new dim is checked, not trusted.
// CHECK-LABEL: @declared_dim
// CHECK: dyn.assert "n <= 8", "u is declared as max(8)"
// CHECK-NEXT: dyn.yield
// CHECK-NEXT: else
// CHECK-NEXT: dyn.yield
func.func @declared_dim(%c: tensor<i1>, %x: tensor<?xf32, #dyn.shape<[n]>>, %y: tensor<4xf32>) attributes {dyn.dims = {u = #dyn.dim<max = 8>}} {
  %r = dyn.if %c : tensor<i1> -> (tensor<?xf32, #dyn.shape<[u]>>) {
    dyn.yield %x : tensor<?xf32, #dyn.shape<[n]>>
  } else {
    dyn.yield %y : tensor<4xf32>
  }
  return
}

// -----

// CHECK-LABEL: @decided
// CHECK-SAME: -> tensor<?xi64, #dyn.shape<[2*n]>>
// CHECK-NEXT: dyn.concat
// CHECK-NEXT: dyn.iota : tensor<?xi64, #dyn.shape<[2*n]>>
// CHECK-NEXT: return
func.func @decided(%x: tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xi64, #dyn.shape<[u]>> attributes {dyn.dims = {n = #dyn.dim<max = 8>}} {
  %r = dyn.if holds "n > 8" -> (tensor<?xf32, #dyn.shape<[u]>>) {
    dyn.yield %x : tensor<?xf32, #dyn.shape<[n]>>
  } else {
    %twice = dyn.concat %x, %x axis 0 : (tensor<?xf32, #dyn.shape<[n]>>, tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32>
    dyn.yield %twice : tensor<?xf32>
  }
  %iota = dyn.iota : tensor<?xi64, #dyn.shape<[u]>>
  return %iota : tensor<?xi64, #dyn.shape<[u]>>
}

// -----

// CHECK-LABEL: @loop
// CHECK-NOT: tensor<?xf32>
// CHECK: return
func.func @loop(%c: tensor<i1>, %x: tensor<?xf32>) -> tensor<?xf32> {
  %r = dyn.while %x : (tensor<?xf32>) -> tensor<?xf32> {
  ^bb0(%a: tensor<?xf32>):
    dyn.yield %c : tensor<i1>
  } do {
  ^bb0(%a: tensor<?xf32>):
    %b = dyn.exp %a : tensor<?xf32>
    dyn.yield %b : tensor<?xf32>
  }
  return %r : tensor<?xf32>
}

// -----

// CHECK-LABEL: @group
// CHECK-NEXT: dyn.assert "{{x_0 == y_0|y_0 == x_0}}"
// CHECK-NEXT: dyn.group
func.func @group(%x: tensor<?xf32>, %y: tensor<?xf32>) {
  %r = dyn.group %x, %y : (tensor<?xf32>, tensor<?xf32>) -> tensor<?xf32> {
  ^bb0(%a: tensor<?xf32>, %b: tensor<?xf32>):
    %sum = dyn.add %a, %b : tensor<?xf32>
    dyn.yield %sum : tensor<?xf32>
  }
  return
}

// -----

// An update may have its input's size only by a check.
// CHECK-LABEL: @update
// CHECK-NEXT: dyn.assert
func.func @update(%x: tensor<?xf32>, %y: tensor<?xf32>) -> (tensor<?xf32> {dyn.updates = 1}) {
  %sum = dyn.add %x, %y : tensor<?xf32>
  return %sum : tensor<?xf32>
}
