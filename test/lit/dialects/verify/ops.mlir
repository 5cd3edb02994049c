// RUN: dynopt @file --split-input-file --verify-diagnostics

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{dim m is not given by an input or by an earlier op}}
  %y = dyn.iota : tensor<?xi64, #dyn.shape<[m]>>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>, %c: tensor<i64>) {
  // expected-error @below {{dim n already has a value}}
  dyn.item %c as "n" : tensor<i64>
  return
}

// -----

func.func @main(%x: tensor<i64>, %c: tensor<i1>) {
  dyn.if %c : tensor<i1> {
    dyn.item %x as "u" : tensor<i64>
    dyn.yield
  } else {
    dyn.yield
  }
  // expected-error @below {{dim u already has a value}}
  dyn.item %x as "u" : tensor<i64>
  return
}

// -----

func.func @main(%x: tensor<?xi64>) {
  // expected-error @below {{dyn.item needs an i64 scalar, not tensor<?xi64>}}
  dyn.item %x as "u" : tensor<?xi64>
  return
}

// -----

func.func @main(%x: tensor<f32>) {
  // expected-error @below {{dyn.require needs an i1 scalar, not f32[]}}
  dyn.require %x, "set" : tensor<f32>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{n < 0 can never hold}}
  // expected-note @below {{never}}
  dyn.assert "n < 0", "never"
  return
}

// -----

func.func @main(%x: tensor<?x4xf32, #dyn.shape<[n, 4]>>) {
  // expected-error @below {{dyn.transpose gives f32[4, n], but its result is written as f32[n, 4]}}
  %y = dyn.transpose %x [1, 0] : tensor<?x4xf32, #dyn.shape<[n, 4]>> -> tensor<?x4xf32, #dyn.shape<[n, 4]>>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{the annotation gives 2 results, but the op has 1}}
  %y = dyn.custom "f"(%x) "a -> a, a" : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[n]>>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{the annotation gives 2 axes, but the result is f32[n]}}
  %y = dyn.custom "f"(%x) "a -> a a" : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[n]>>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{the annotation gives axis 0 the size n, not 2*n}}
  %y = dyn.custom "f"(%x) "a -> a" : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[2*n]>>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{the op decides the size of axis 0, which must be a new dim, not n}}
  %y = dyn.custom "f"(%x) "a -> ?" : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[n]>>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{the op decides the size of axis 1, which must be a new dim, not u}}
  %y = dyn.custom "f"(%x) "a -> ? ?" : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?x?xf32, #dyn.shape<[u, u]>>
  return
}

// -----

func.func @main(%x: tensor<?xi32>) {
  // expected-error @below {{dyn.exp does not work on i32}}
  %y = dyn.exp %x : tensor<?xi32>
  return
}

// -----

func.func @main(%x: tensor<?xf32>) {
  // expected-error @below {{dyn.exp gives f32 of rank 1, but its result is written as tensor<?x?xf32>}}
  %y = dyn.exp %x : (tensor<?xf32>) -> tensor<?x?xf32>
  return
}

// -----

func.func @main(%x: tensor<?x3xf32>, %y: tensor<4x?xf32>) {
  // expected-error @below {{dyn.matmul cannot take [_0, 3], [4, _1]}}
  %z = dyn.matmul %x, %y : (tensor<?x3xf32>, tensor<4x?xf32>) -> tensor<?x?xf32>
  return
}
