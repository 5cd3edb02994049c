// RUN: cp @dir/../../../examples/attention_block.safetensors weights.safetensors && cp @file model.mlir
// RUN: dynopt model.mlir --quantize=int4 --quantize-weights | FileCheck @file
// RUN: dynopt model.mlir --products=int8 --quantize-weights --round-products --pack-weights --cpu=x86-64-v3 -o packed.mlir
// RUN: FileCheck @file --check-prefix=PACKED < packed.mlir
// RUN: dynopt model.mlir --quantize=int8 --keep-float=in --quantize-weights | not grep dequantize
// RUN: dynopt model.mlir --quantize=int8 --keep-float=i --quantize-weights 2>&1 | FileCheck @file --check-prefix=TYPO

// Each CPU multiplies integers in its own way. Codes that are packed for one are packed again for the next.
// RUN: dynopt packed.mlir --cpu=znver4 --emit=asm | grep 'vpdpbusd.*zmm'
// RUN: dynopt packed.mlir --cpu=alderlake --emit=asm | grep 'vpdpbusd.*ymm'
// RUN: dynopt packed.mlir --cpu=znver3 --emit=asm | grep 'vpmaddwd.*ymm'
// RUN: dynopt packed.mlir --cpu=neoverse-n1 --emit=asm | grep sdot
// RUN: dynopt packed.mlir --cpu=cortex-a72 --emit=asm | not grep sdot

// CHECK: dyn.weight "in.codes" : tensor<64x96xui8>
// CHECK: dyn.weight "in.scales" : tensor<64x6xbf16>
// CHECK: dyn.dequantize {{.*}} bits 4 block 32 {{.*}} -> tensor<64x192xf32>
// CHECK: dyn.matmul

// PACKED: dyn.unpack {{.*}} format(#dyn.format<ui8, width = 16, group = 4>)
// PACKED: dyn.unpack {{.*}} format(#dyn.format<bf16, width = 16>)
// PACKED: dyn.dequantize {{.*}} bits 8 block 32
// PACKED: dyn.int8_matmul {{.*}} block 32

// TYPO: warning: `i` is to stay float, but names no weight of a product or an embedding
// TYPO: one such weight is called in

!x = tensor<?x192xf32, #dyn.shape<[n, 192]>>

module attributes {dyn.weights = "weights.safetensors"} {
  func.func @main(%x: !x) -> tensor<?x64xf32> {
    %weight = dyn.weight "in" : tensor<64x192xf32>
    %0 = dyn.transpose %weight [1, 0] : tensor<64x192xf32> -> tensor<192x64xf32>
    %1 = dyn.matmul %x, %0 : (!x, tensor<192x64xf32>) -> tensor<?x64xf32>
    return %1 : tensor<?x64xf32>
  }
}
