// RUN: dynopt @file --split-input-file --verify-diagnostics

func.func @main() {
  // expected-error @below {{dyn.if needs either a condition or a claim}}
  dyn.if {
    dyn.yield
  } else {
    dyn.yield
  }
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %c: tensor<i1>) {
  // expected-error @below {{dyn.if needs an i1 scalar, not f32[4]}}
  dyn.if %x : tensor<4xf32> {
    dyn.yield
  } else {
    dyn.yield
  }
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %c: tensor<i1>) {
  // expected-error @below {{each branch of dyn.if must take nothing and yield 1 values}}
  %y = dyn.if %c : tensor<i1> -> (tensor<4xf32>) {
    dyn.yield %x : tensor<4xf32>
  } else {
    dyn.yield
  }
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %c: tensor<i1>, %z: tensor<?xf32, #dyn.shape<[n]>>) {
  // expected-error @below {{a branch yields f32[n], but the result is written as f32[4]}}
  %y = dyn.if %c : tensor<i1> -> (tensor<4xf32>) {
    dyn.yield %x : tensor<4xf32>
  } else {
    dyn.yield %z : tensor<?xf32, #dyn.shape<[n]>>
  }
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %c: tensor<i1>) {
  // expected-error @below {{the values that a loop carries differ in number: 1 and 2}}
  %y = dyn.while %x : (tensor<4xf32>) -> tensor<4xf32> {
  ^bb0(%a: tensor<4xf32>):
    dyn.yield %c : tensor<i1>
  } do {
  ^bb0(%a: tensor<4xf32>):
    dyn.yield %a, %a : tensor<4xf32>, tensor<4xf32>
  }
  return
}

// -----

func.func @main(%x: tensor<?xf32>, %c: tensor<i1>) {
  // expected-error @below {{the values that a loop carries must have one type, but have tensor<?xf32> and tensor<?x?xf32>}}
  %y = dyn.while %x : (tensor<?xf32>) -> tensor<?xf32> {
  ^bb0(%a: tensor<?x?xf32>):
    dyn.yield %c : tensor<i1>
  } do {
  ^bb0(%a: tensor<?x?xf32>):
    dyn.yield %x : tensor<?xf32>
  }
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %c: tensor<i1>) {
  // expected-error @below {{the test of dyn.while must yield one i1 scalar}}
  %y = dyn.while %x : (tensor<4xf32>) -> tensor<4xf32> {
  ^bb0(%a: tensor<4xf32>):
    dyn.yield %a : tensor<4xf32>
  } do {
  ^bb0(%a: tensor<4xf32>):
    dyn.yield %a : tensor<4xf32>
  }
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %c: tensor<i1>) {
  // expected-error @below {{a group's operands and arguments must have one type}}
  %y = dyn.group %x : (tensor<4xf32>) -> tensor<5xf32> {
  ^bb0(%a: tensor<5xf32>):
    dyn.yield %a : tensor<5xf32>
  }
  return
}

// -----

func.func @main(%x: tensor<4xf32>, %c: tensor<i1>) {
  // expected-error @below {{a group's result and what it yields must have one type}}
  %y = dyn.group %x : (tensor<4xf32>) -> tensor<5xf32> {
  ^bb0(%a: tensor<4xf32>):
    dyn.yield %a : tensor<4xf32>
  }
  return
}
