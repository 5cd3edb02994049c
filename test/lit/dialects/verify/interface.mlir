// RUN: dynopt @file --split-input-file --verify-diagnostics

// expected-error @below {{dyn.name must be a string}}
func.func @main(%x: tensor<4xf32> {dyn.name = 1}) {
  return
}

// -----

// expected-error @below {{dyn.state must be a string}}
func.func @main(%x: tensor<4xf32> {dyn.state = 1}) {
  return
}

// -----

// expected-error @below {{state input x must have a static shape}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>> {dyn.state = "cache"}) {
  return
}

// -----

// expected-error @below {{two inputs are named y}}
func.func @main(%x: tensor<4xf32> {dyn.name = "y"}, %y: tensor<4xf32>) {
  return
}

// -----

// expected-error @below {{cannot be solved from the sizes of the inputs}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n*m]>>) {
  return
}

// -----

// expected-error @below {{dyn.updates must be the number of an input}}
func.func @main(%x: tensor<4xf32>) -> (tensor<4xf32> {dyn.updates = "x"}) {
  return %x : tensor<4xf32>
}

// -----

// expected-error @below {{result 0 updates input 1, which does not exist}}
func.func @main(%x: tensor<4xf32>) -> (tensor<4xf32> {dyn.updates = 1}) {
  return %x : tensor<4xf32>
}

// -----

// expected-error @below {{two results update input 0}}
func.func @main(%x: tensor<4xf32>) -> (tensor<4xf32> {dyn.updates = 0}, tensor<4xf32> {dyn.updates = 0}) {
  return %x, %x : tensor<4xf32>, tensor<4xf32>
}

// -----

// expected-error @below {{an input and its update must have one type, but have f32[4] and f32[5]}}
func.func @main(%x: tensor<4xf32>, %y: tensor<5xf32>) -> (tensor<5xf32> {dyn.updates = 0}) {
  return %y : tensor<5xf32>
}

// -----

// expected-error @below {{the example sizes (m = 4, n = 3) break the assumption n == m}}
func.func @main(%x: tensor<?x?xf32, #dyn.shape<[n, m]>>) attributes {dyn.assume = ["n == m"], dyn.dims = {n = #dyn.dim<example = 3>, m = #dyn.dim<example = 4>}} {
  return
}

// -----

func.func @main(%x: tensor<?x?xf32, #dyn.shape<[n, m]>>) attributes {dyn.dims = {n = #dyn.dim<example = 3>, m = #dyn.dim<example = 4>}} {
  // expected-error @below {{the example sizes (m = 4, n = 3) break the condition n == m}}
  // expected-note @below {{must be square}}
  dyn.assert "n == m", "must be square"
  return
}

// -----

// The examples take the second branch, so only its check binds them.
func.func @main(%x: tensor<?x?xf32, #dyn.shape<[n, m]>>) attributes {dyn.dims = {n = #dyn.dim<example = 3>, m = #dyn.dim<example = 4>}} {
  dyn.if holds "n > 8" {
    dyn.assert "m == 1", "not reached"
    dyn.yield
  } else {
    // expected-error @below {{the example sizes (m = 4) break the condition m == 2}}
    dyn.assert "m == 2", "reached"
    dyn.yield
  }
  return
}

// -----

// expected-error @below {{dyn.outer_axis must be an axis of a state that has no initial value}}
func.func @main(%x: tensor<4xf32> {dyn.state, dyn.outer_axis = 1}) {
  return
}

// -----

// expected-error @below {{state x is f32[4], so its next value cannot be f32[5]: only a dynamic size may change}}
func.func @main(%x: tensor<4xf32> {dyn.state}, %y: tensor<5xf32>) -> (tensor<5xf32> {dyn.updates = 0}) {
  return %y : tensor<5xf32>
}

// -----

func.func @a(%x: tensor<4xf32> {dyn.state}) attributes {dyn.entry} {
  return
}
// expected-error @below {{state x has two types in entries a and b: f32[4] and f32[5]}}
func.func @b(%x: tensor<5xf32> {dyn.state}) attributes {dyn.entry} {
  return
}

// -----

func.func @a(%x: tensor<4xf32> {dyn.state}) attributes {dyn.entry} {
  return
}
// expected-error @below {{state x starts differently, or is stored differently, in entries a and b}}
func.func @b(%x: tensor<4xf32> {dyn.state = "w"}) attributes {dyn.entry} {
  return
}
