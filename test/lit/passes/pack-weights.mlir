// RUN: cp @dir/../../../examples/attention_block.safetensors weights.safetensors && cp @file model.mlir
// RUN: dynopt model.mlir --pack-weights --cpu=x86-64-v4 | FileCheck @file --check-prefixes=CHECK,WIDE
// RUN: dynopt model.mlir --pack-weights --cpu=x86-64-v3 | FileCheck @file --check-prefixes=CHECK,NARROW
// Panels for one CPU are packed again for another.
// RUN: dynopt model.mlir --pack-weights --cpu=x86-64-v4 -o wide.mlir
// RUN: dynopt wide.mlir --pack-weights --cpu=x86-64-v3 | grep -F "width = 16"

// A weight that is both an embedding and a matrix is stored once, as panels as wide as the CPU's tiles.
// WIDE: dyn.weight "in.panels" : tensor<1x192x64xf32>
// NARROW: dyn.weight "in.panels" : tensor<4x192x16xf32>
// WIDE-NEXT: dyn.unpack {{.*}} format(#dyn.format<f32, width = 64>)
// NARROW-NEXT: dyn.unpack {{.*}} format(#dyn.format<f32, width = 16>)
// CHECK-NOT: dyn.weight
// CHECK: dyn.gather
// CHECK-NOT: dyn.weight
// CHECK: dyn.matmul

!ids = tensor<?xi64, #dyn.shape<[n]>>
!embedded = tensor<?x192xf32, #dyn.shape<[n, 192]>>
!logits = tensor<?x64xf32, #dyn.shape<[n, 64]>>

module attributes {dyn.weights = "weights.safetensors"} {
  func.func @main(%ids: !ids) -> !logits {
    %table = dyn.weight "in" : tensor<64x192xf32>
    %0 = dyn.gather %table[%ids] : (tensor<64x192xf32>, !ids) -> !embedded
    %1 = dyn.transpose %table [1, 0] : tensor<64x192xf32> -> tensor<192x64xf32>
    %2 = dyn.matmul %0, %1 : (!embedded, tensor<192x64xf32>) -> !logits
    return %2 : !logits
  }
}
