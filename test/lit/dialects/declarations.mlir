// RUN: dynopt @file --split-input-file --verify-diagnostics

// expected-error @below {{`mul` needs a whole number from 0 to 2^63 - 1}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<mul = x>}} {
  return
}

// -----

// expected-error @below {{`min` needs a whole number}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<min = -1>}} {
  return
}

// -----

// expected-error @below {{`mul` must be at least 1}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<mul = 0>}} {
  return
}

// -----

// expected-error @below {{expected mul, min, max, static, dynamic or example, found `odd`}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<odd>}} {
  return
}

// -----

// expected-error @below {{no size}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<min = 5, max = 4>}} {
  return
}

// -----

// expected-error @below {{the example size of n is 5, but its max is 4}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<max = 4, example = 5>}} {
  return
}

// -----

// expected-error @below {{n is static, but has no declared or example size}}
// expected-note @below {{write `static = 8`}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<static>}} {
  return
}

// -----

// expected-error @below {{expected #dyn.shape<[...]> or #dyn.dim<...>}}
func.func @main() attributes {dyn.dims = {n = #dyn.size<4>}} {
  return
}

// -----

// expected-error @below {{dyn.dims must map names to #dyn.dim<...>}}
func.func @main() attributes {dyn.dims = {n = 4}} {
  return
}

// -----

// expected-error @below {{`a b` cannot name a dim}}
func.func @main() attributes {dyn.dims = {"a b" = #dyn.dim<dynamic>}} {
  return
}

// -----

// expected-error @below {{dyn.assume must be a list of claims in quotes}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.assume = "n > 1"} {
  return
}

// -----

// expected-error @below {{expected}}
// expected-note @below {{n >}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.assume = ["n >"]} {
  return
}

// -----

// expected-error @below {{dim m is not given by an input or by an earlier op}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.assume = ["m > 1"]} {
  return
}

// -----

// expected-error @below {{n < 2 can never hold}}
func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.assume = ["n > 4", "n < 2"]} {
  return
}
