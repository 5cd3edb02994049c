// RUN: dynopt @file --split-input-file --verify-diagnostics

func.func @main(%x: tensor<4xf32>) attributes {dyn.dims = {}} {
  // expected-error @below {{arith.addf is not an op of the dyn dialect}}
  %y = arith.addf %x, %x : tensor<4xf32>
  return
}

// -----

func.func @main() {
  // expected-error @below {{dyn.constant has an unusable `value`}}
  %y = dyn.constant sparse<[[0]], [1.0]> : tensor<4xf32>
  return
}

// -----

func.func @main() {
  // expected-error @below {{`$`}}
  // expected-note @below {{1 + + 2 $}}
  %y = dyn.size "1 + + 2 $" : tensor<i64>
  return
}

// -----

func.func @main() {
  // expected-error @below {{the result type of dyn.iota must give the size of axis 0}}
  %y = dyn.iota : tensor<?xi64>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{axis -1 is negative}}
  %y = dyn.concat %x axis -1 : (tensor<4xf32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{expected add, mul, max, min, and or or, found `mean`}}
  %y = dyn.scan mean %x : tensor<4xf32> -> tensor<4xf32>
  return
}

// -----

func.func @main(%x: tensor<i64>) {
  // expected-error @below {{`2u` cannot name a dim}}
  dyn.item %x as "2u" : tensor<i64>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{`k` must be an integer, or a size in quotes}}
  %y = dyn.custom "f"(%x) "a -> a" with {k = 1.5} : (tensor<4xf32>) -> tensor<4xf32>
  return
}
