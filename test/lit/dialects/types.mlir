// RUN: dynopt @file --split-input-file --verify-diagnostics

// expected-error @below {{f32 is not a ranked tensor}}
func.func @main(%x: f32) attributes {dyn.dims = {}} {
  return
}

// -----

// expected-error @below {{is not a ranked tensor}}
func.func @main(%x: tensor<*xf32>) attributes {dyn.dims = {}} {
  return
}

// -----

// expected-error @below {{has an unsupported element type}}
func.func @main(%x: tensor<2xi7>) attributes {dyn.dims = {}} {
  return
}

// -----

// expected-error @below {{a tensor has 33 axes, but the limit is 32}}
func.func @main(%x: tensor<1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1xf32>) attributes {dyn.dims = {}} {
  return
}

// -----

// expected-error @below {{has an encoding other than #dyn.shape}}
func.func @main(%x: tensor<?xf32, "n">) attributes {dyn.dims = {}} {
  return
}

// -----

// expected-error @below {{has 1 axes, but lists 2 sizes}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n, m]>>) attributes {dyn.dims = {}} {
  return
}

// -----

// expected-error @below {{gives axis 0 two different sizes}}
func.func @main(%x: tensor<4xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {}} {
  return
}

// -----

// expected-error @below {{expected a list of sizes in square brackets}}
func.func @main(%x: tensor<?xf32, #dyn.shape<n>>) {
  return
}

// -----

// expected-error @below {{expected}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n +]>>) {
  return
}

// -----

// expected-error @below {{in bytes overflows}}
func.func @main(%x: tensor<4611686018427387904x2xf32>) {
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{does not say what its dynamic sizes are}}
  // expected-note @below {{give them as #dyn.shape<[...]>}}
  %y = dyn.reshape %x : tensor<4xf32> -> tensor<?x2xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{expected one result type}}
  %y = dyn.exp %x : (tensor<4xf32>) -> (tensor<4xf32>, tensor<4xf32>)
  return
}
