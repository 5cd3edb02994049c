// RUN: dynopt @file --split-input-file --verify-diagnostics

func.func @main(%a: tensor<4xf32>) {
  // expected-error @below {{dyn.add cannot take 1 operands}}
  %y = dyn.add %a : (tensor<4xf32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%a: tensor<4xf32>, %b: tensor<5xf32>) {
  // expected-error @below {{dyn.add cannot take [4], [5]}}
  // expected-note @below {{its annotation is `*, * -> *`}}
  %y = dyn.add %a, %b : (tensor<4xf32>, tensor<5xf32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%a: tensor<4xf32>, %b: tensor<f32>) {
  // expected-error @below {{dyn.add cannot take [4], []}}
  %y = dyn.add %a, %b : (tensor<4xf32>, tensor<f32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%a: tensor<4xf32>, %b: tensor<4xi32>) {
  // expected-error @below {{dyn.add needs one element type, but has f32 and i32}}
  %y = dyn.add %a, %b : (tensor<4xf32>, tensor<4xi32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%a: tensor<4xi32>) {
  // expected-error @below {{dyn.exp does not work on i32}}
  %y = dyn.exp %a : (tensor<4xi32>) -> tensor<4xi32>
  return
}

// -----

func.func @main(%c: tensor<4xf32>, %a: tensor<4xf32>, %b: tensor<4xf32>) {
  // expected-error @below {{dyn.select needs an i1 condition, not f32}}
  %y = dyn.select %c, %a, %b : (tensor<4xf32>, tensor<4xf32>, tensor<4xf32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{dyn.bitcast cannot read f32 as i64}}
  %y = dyn.bitcast %x : tensor<4xf32> -> tensor<4xi64>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{dyn.weight must have a static shape}}
  %y = dyn.weight "w" : tensor<?xf32, #dyn.shape<[n]>>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{dyn.iota cannot give a negative size}}
  %y = dyn.iota : tensor<?xi64, #dyn.shape<[-1 - n]>>
  return
}

// -----

func.func @main(%x: tensor<2x2xf32>) {
  // expected-error @below {{dyn.broadcast cannot drop axes}}
  %y = dyn.broadcast %x : tensor<2x2xf32> -> tensor<2xf32>
  return
}

// -----

func.func @main(%x: tensor<2xf32>) {
  // expected-error @below {{dyn.broadcast can only stretch an axis of size 1}}
  %y = dyn.broadcast %x : tensor<2xf32> -> tensor<4xf32>
  return
}

// -----

func.func @main(%x: tensor<?xf32, #dyn.shape<[2*n + 1]>>) {
  // expected-error @below {{dyn.reshape must keep the number of elements}}
  %y = dyn.reshape %x : tensor<?xf32, #dyn.shape<[2*n + 1]>> -> tensor<2x?xf32, #dyn.shape<[2, n]>>
  return
}

// -----

func.func @main(%x: tensor<2x2xf32>) {
  // expected-error @below {{dyn.transpose must list each of 2 axes once, but has [1, 1]}}
  %y = dyn.transpose %x [1, 1] : tensor<2x2xf32> -> tensor<2x2xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{dyn.slice cannot have step 0}}
  %y = dyn.slice %x axis 0 from "0" step 0 : tensor<4xf32> -> tensor<4xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{dyn.slice must not reach before the start of its axis}}
  %y = dyn.slice %x axis 0 from "0" step -1 : tensor<4xf32> -> tensor<2xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{dyn.slice must not reach past the end of its axis}}
  %y = dyn.slice %x axis 0 from "3" step 1 : tensor<4xf32> -> tensor<2xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{dyn.window needs a positive stride and dilation}}
  %y = dyn.window %x axis 0 size "2" stride 0 dilation 1 : tensor<4xf32> -> tensor<2x2xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{dyn.window needs an axis at least as long as its window}}
  %y = dyn.window %x axis 0 size "5" stride 1 dilation 1 : tensor<4xf32> -> tensor<0x5xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %fill: tensor<1xf32>) {
  // expected-error @below {{dyn.pad fills with a scalar, not f32[1]}}
  %y = dyn.pad %x, %fill axis 0 before "1" after "1" : (tensor<4xf32>, tensor<1xf32>) -> tensor<6xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %fill: tensor<f32>) {
  // expected-error @below {{dyn.pad cannot add a negative amount}}
  %y = dyn.pad %x, %fill axis 0 before "-1" after "1" : (tensor<4xf32>, tensor<f32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%a: tensor<4xf32>, %b: tensor<4xf32>) {
  // expected-error @below {{dyn.concat names axis 1 of a tensor with 1 axes}}
  %y = dyn.concat %a, %b axis 1 : (tensor<4xf32>, tensor<4xf32>) -> tensor<8xf32>
  return
}

// -----

func.func @main(%x: tensor<2x2xf32>) {
  // expected-error @below {{dyn.reduce needs ascending axes, but has [1, 0]}}
  %y = dyn.reduce add %x axes [1, 0] : tensor<2x2xf32> -> tensor<f32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{dyn.reduce cannot combine f32 by and}}
  %y = dyn.reduce and %x axes [0] : tensor<4xf32> -> tensor<f32>
  return
}

// -----

func.func @main(%a: tensor<2x2xi1>, %b: tensor<2x2xi1>) {
  // expected-error @below {{dyn.matmul does not work on i1}}
  %y = dyn.matmul %a, %b : (tensor<2x2xi1>, tensor<2x2xi1>) -> tensor<2x2xi1>
  return
}

// -----

func.func @main(%a: tensor<?x3xf32, #dyn.shape<[n, 3]>>, %b: tensor<4x2xf32>) {
  // expected-error @below {{dyn.matmul cannot take [n, 3], [4, 2]}}
  %y = dyn.matmul %a, %b : (tensor<?x3xf32, #dyn.shape<[n, 3]>>, tensor<4x2xf32>) -> tensor<?x2xf32, #dyn.shape<[n, 2]>>
  return
}

// -----

func.func @main(%x: tensor<1x1x4xf32>, %w: tensor<1x1x2xf32>) {
  // expected-error @below {{dyn.conv needs a stride and a dilation for each spatial axis}}
  %y = dyn.conv %x, %w strides [1, 1] dilations [1] groups 1 : (tensor<1x1x4xf32>, tensor<1x1x2xf32>) -> tensor<1x1x3xf32>
  return
}

// -----

func.func @main(%x: tensor<1x1x4xf32>, %w: tensor<1x1x2xf32>) {
  // expected-error @below {{dyn.conv needs positive strides, dilations and groups}}
  %y = dyn.conv %x, %w strides [1] dilations [1] groups 0 : (tensor<1x1x4xf32>, tensor<1x1x2xf32>) -> tensor<1x1x3xf32>
  return
}

// -----

func.func @main(%x: tensor<1x1x4xf32>, %w: tensor<1x1x2xf32>) {
  // expected-error @below {{dyn.conv needs an input at least as large as its kernel}}
  %y = dyn.conv %x, %w strides [1] dilations [4] groups 1 : (tensor<1x1x4xf32>, tensor<1x1x2xf32>) -> tensor<1x1x0xf32>
  return
}

// -----

func.func @main(%q: tensor<2x2xi32>, %k: tensor<2x2xi32>, %v: tensor<2x2xi32>) {
  // expected-error @below {{dyn.attention does not work on i32}}
  %y = dyn.attention %q, %k, %v scale 1.0 : (tensor<2x2xi32>, tensor<2x2xi32>, tensor<2x2xi32>) -> tensor<2x2xi32>
  return
}

// -----

func.func @main(%q: tensor<2x2xf32>, %k: tensor<2x2xf32>, %v: tensor<2x2xf32>, %mask: tensor<2x2xi32>) {
  // expected-error @below {{dyn.attention needs a mask of i1 or f32}}
  %y = dyn.attention %q, %k, %v, %mask scale 1.0 : (tensor<2x2xf32>, tensor<2x2xf32>, tensor<2x2xf32>, tensor<2x2xi32>) -> tensor<2x2xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %i: tensor<4xi32>) {
  // expected-error @below {{dyn.gather needs i64 indices}}
  %y = dyn.gather %x[%i] : (tensor<4xf32>, tensor<4xi32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %i: tensor<4xi64>, %j: tensor<4xi64>) {
  // expected-error @below {{dyn.gather has 2 indices for 1 axes}}
  %y = dyn.gather %x[%i, %j] : (tensor<4xf32>, tensor<4xi64>, tensor<4xi64>) -> tensor<4xf32>
  return
}

// -----

!wide = tensor<1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1x1xf32>
func.func @main(%x: !wide) {
  // expected-error @below {{dyn.window would have 33 axes, but the limit is 32}}
  %y = dyn.window %x axis 0 size "1" stride 1 dilation 1 : !wide -> !wide
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{custom op `f`:}}
  // expected-note @below {{a (b -> a}}
  %y = dyn.custom "f"(%x) "a (b -> a" : (tensor<4xf32>) -> tensor<4xf32>
  return
}

// -----

func.func @main(%x: tensor<4xf32>) {
  // expected-error @below {{custom op `f`:}}
  // expected-note @below {{a b -> a}}
  %y = dyn.custom "f"(%x) "a b -> a" : (tensor<4xf32>) -> tensor<4xf32>
  return
}
