// RUN: dynopt @file --split-input-file --verify-diagnostics

// expected-error @below {{dyn.size must be in a func.func of the outermost module}}
%x = dyn.size "1" : tensor<i64>

// -----

// expected-error @below {{a function over dyn tensors must be one block}}
func.func @main() attributes {dyn.dims = {}} {
  cf.br ^next
  ^next:
  return
}

// -----

func.func @main() {
  // expected-error @below {{dyn.constant holds tensor<2xi32>, but its result is tensor<5xi32>}}
  %y = "dyn.constant"() {value = dense<[1, 2]> : tensor<2xi32>} : () -> tensor<5xi32>
  return
}

// -----

func.func @main(%x: tensor<i64>) {
  %y = dyn.group %x : (tensor<i64>) -> tensor<i64> {
  ^bb0(%a: tensor<i64>):
    // expected-error @below {{dyn.item cannot be in a dyn.group}}
    dyn.item %a as "u" : tensor<i64>
    dyn.yield %a : tensor<i64>
  }
  return
}

// -----

func.func @main(%c: tensor<i1>) {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  dyn.if %c : tensor<i1> {
  // expected-error @below {{regions nest deeper than the limit of 32}}
  dyn.if %c : tensor<i1> {
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  dyn.yield } else { dyn.yield }
  return
}
