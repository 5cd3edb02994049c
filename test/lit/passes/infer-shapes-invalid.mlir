// RUN: dynopt @file --split-input-file --infer-shapes --verify-diagnostics

func.func @written_size_is_wrong(%x: tensor<?xf32>) {
  // expected-error @below {{dyn.exp gives f32[x_0], but its result is written as f32[4]}}
  %y = dyn.exp %x : (tensor<?xf32>) -> tensor<4xf32>
  return
}

// -----

func.func @refuted_by_an_earlier_op(%x: tensor<?xf32, #dyn.shape<[n]>>, %four: tensor<4xf32>, %five: tensor<5xf32>) {
  %a = dyn.add %x, %four : (tensor<?xf32, #dyn.shape<[n]>>, tensor<4xf32>) -> tensor<?xf32>
  // expected-error @below {{dyn.add cannot take}}
  %b = dyn.add %x, %five : (tensor<?xf32, #dyn.shape<[n]>>, tensor<5xf32>) -> tensor<?xf32>
  return
}

// -----

func.func @examples_break_a_condition(%x: tensor<?xf32, #dyn.shape<[a]>>, %y: tensor<?xf32, #dyn.shape<[b]>>)
    attributes {dyn.dims = {a = #dyn.dim<example = 2>, b = #dyn.dim<example = 3>}} {
  // expected-error @below {{the example sizes (a = 2, b = 3) break the condition}}
  %z = dyn.add %x, %y : (tensor<?xf32, #dyn.shape<[a]>>, tensor<?xf32, #dyn.shape<[b]>>) -> tensor<?xf32, #dyn.shape<[a]>>
  return
}

// -----

func.func @division_by_zero(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{must not divide by zero}}
  %z = dyn.size "n//0" : tensor<i64>
  return
}

// -----

func.func @branch_breaks_a_declaration(%c: tensor<i1>, %x: tensor<9xf32>) attributes {dyn.dims = {u = #dyn.dim<max = 8>}} {
  %r = dyn.if %c : tensor<i1> -> (tensor<?xf32, #dyn.shape<[u]>>) {
    // expected-error @below {{u is declared as max(8), but}}
    dyn.yield %x : tensor<9xf32>
  } else {
    dyn.yield %x : tensor<9xf32>
  }
  return
}

// -----

func.func @loop_changes_a_size(%c: tensor<i1>, %x: tensor<?xf32>) {
  // expected-error @below {{the values that a loop carries must have one type, but have f32[x_0] and f32[2*x_0]}}
  %r = dyn.while %x : (tensor<?xf32>) -> tensor<?xf32> {
  ^bb0(%a: tensor<?xf32>):
    dyn.yield %c : tensor<i1>
  } do {
  ^bb0(%a: tensor<?xf32>):
    %b = dyn.concat %a, %a axis 0 : (tensor<?xf32>, tensor<?xf32>) -> tensor<?xf32>
    dyn.yield %b : tensor<?xf32>
  }
  return
}
