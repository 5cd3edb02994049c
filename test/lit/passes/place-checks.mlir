// RUN: dynopt @file --split-input-file --place-checks | FileCheck @file

// CHECK-LABEL: @proved
// CHECK-NEXT: return
func.func @proved(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<mul = 8, min = 8>}} {
  dyn.assert "n % 4 == 0", "mul"
  dyn.assert "n > 0", "min"
  return
}

// -----

// CHECK-LABEL: @not_proved
// CHECK-NEXT: "mul"
// CHECK-NEXT: "min"
// CHECK-NEXT: return
func.func @not_proved(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  dyn.assert "n % 4 == 0", "mul"
  dyn.assert "n > 0", "min"
  return
}

// -----

// CHECK-LABEL: @repeated_and_implied
// CHECK-NEXT: dyn.assert "n >= 8", "strongest"
// CHECK-NEXT: dyn.exp
// CHECK-NEXT: return
func.func @repeated_and_implied(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  dyn.assert "n >= 2", "implied by a later one"
  %y = dyn.exp %x : tensor<?xf32, #dyn.shape<[n]>>
  dyn.assert "n >= 8", "strongest"
  dyn.assert "8 <= n", "repeated"
  dyn.assert "n >= 4", "implied by an earlier one"
  return
}

// -----

// CHECK-LABEL: @as_early_as_known
// CHECK-NEXT: "on an input"
// CHECK-NEXT: dyn.exp
// CHECK-NEXT: dyn.item
// CHECK-NEXT: "on data"
// CHECK-NEXT: dyn.neg
// CHECK-NEXT: return
func.func @as_early_as_known(%x: tensor<?xf32, #dyn.shape<[n]>>, %count: tensor<i64>) {
  %y = dyn.exp %x : tensor<?xf32, #dyn.shape<[n]>>
  dyn.item %count as "u" : tensor<i64>
  %z = dyn.neg %x : tensor<?xf32, #dyn.shape<[n]>>
  dyn.assert "u <= n", "on data"
  dyn.assert "n >= 2", "on an input"
  return
}

// -----

// CHECK-LABEL: @never_out_of_a_region
// CHECK-NEXT: dyn.if
// CHECK-NEXT: "in a branch"
// CHECK-NEXT: dyn.exp
// CHECK: do
// CHECK-NEXT: ^bb0
// CHECK-NEXT: "in a loop"
// CHECK: "after both"
func.func @never_out_of_a_region(%x: tensor<?xf32, #dyn.shape<[n]>>, %c: tensor<i1>, %count: tensor<i64>) {
  dyn.if %c : tensor<i1> {
    %y = dyn.exp %x : tensor<?xf32, #dyn.shape<[n]>>
    dyn.assert "n >= 2", "in a branch"
    dyn.yield
  } else {
    dyn.yield
  }
  %r = dyn.while %c : (tensor<i1>) -> tensor<i1> {
  ^bb0(%a: tensor<i1>):
    dyn.yield %a : tensor<i1>
  } do {
  ^bb0(%a: tensor<i1>):
    %b = dyn.not %a : tensor<i1>
    dyn.assert "n >= 2", "in a loop"
    dyn.yield %b : tensor<i1>
  }
  dyn.item %count as "u" : tensor<i64>
  dyn.assert "n >= 2 + u", "after both"
  return
}

// -----

// CHECK-LABEL: @hoisting_decides_a_branch
// CHECK-NEXT: "large"
// CHECK-NEXT: dyn.exp
// CHECK-NEXT: return
func.func @hoisting_decides_a_branch(%x: tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[n]>> {
  %r = dyn.if holds "n > 4" -> (tensor<?xf32, #dyn.shape<[n]>>) {
    dyn.assert "n > 6", "implied"
    %y = dyn.exp %x : tensor<?xf32, #dyn.shape<[n]>>
    dyn.yield %y : tensor<?xf32, #dyn.shape<[n]>>
  } else {
    dyn.yield %x : tensor<?xf32, #dyn.shape<[n]>>
  }
  dyn.assert "n > 8", "large"
  return %r : tensor<?xf32, #dyn.shape<[n]>>
}

// -----

// This is valid while %c is false.
// CHECK-LABEL: @stays_after_what_it_refutes
// CHECK: "small"
// CHECK: "large"
func.func @stays_after_what_it_refutes(%x: tensor<?xf32, #dyn.shape<[n]>>, %c: tensor<i1>) {
  dyn.if %c : tensor<i1> {
    dyn.assert "n < 4", "small"
    dyn.yield
  } else {
    dyn.yield
  }
  dyn.assert "n > 8", "large"
  return
}
