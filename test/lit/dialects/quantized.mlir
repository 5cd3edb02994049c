// RUN: dynopt @file --split-input-file --verify-diagnostics

func.func @bits(%c: tensor<16xui8>, %s: tensor<1xf32>) {
  // expected-error @below {{`bits` must be one of [4, 8], not 3}}
  %y = dyn.dequantize %c, %s bits 3 block 16 : (tensor<16xui8>, tensor<1xf32>) -> tensor<16xf32>
  return
}

// -----

func.func @too_few_scales(%c: tensor<32xui8>, %s: tensor<1xf32>) {
  // expected-error @below {{dyn.dequantize cannot take [32], [1]}}
  %y = dyn.dequantize %c, %s bits 8 block 16 : (tensor<32xui8>, tensor<1xf32>) -> tensor<17xf32>
  return
}

// -----

func.func @signed(%c: tensor<16xi8>, %s: tensor<1xf32>) {
  // expected-error @below {{dyn.dequantize needs codes and zeros of ui8, not i8}}
  %y = dyn.dequantize %c, %s bits 8 block 16 : (tensor<16xi8>, tensor<1xf32>) -> tensor<16xf32>
  return
}

// -----

func.func @wide_scales(%c: tensor<16xui8>, %s: tensor<1xf64>) {
  // expected-error @below {{dyn.dequantize needs scales of f32, f16 or bf16, not f64}}
  %y = dyn.dequantize %c, %s bits 8 block 16 : (tensor<16xui8>, tensor<1xf64>) -> tensor<16xf32>
  return
}

// -----

func.func @block(%a: tensor<4x4xf32>) {
  // expected-error @below {{`block` must be one of [16, 32, 64, 128, 256], not 0}}
  %y = dyn.int8_matmul %a, %a block 0 : (tensor<4x4xf32>, tensor<4x4xf32>) -> tensor<4x4xf32>
  return
}

// -----

func.func @not_f32(%a: tensor<4x4xi8>) {
  // expected-error @below {{dyn.int8_matmul works on f32, not i8}}
  %y = dyn.int8_matmul %a, %a block 32 : (tensor<4x4xi8>, tensor<4x4xi8>) -> tensor<4x4xi8>
  return
}
