// RUN: mkdir a b; cp @file a/m.mlir; python3 @dir/Inputs/write_vectors.py a/w.safetensors w=$(seq -s, 100); python3 @dir/Inputs/write_vectors.py x.safetensors x=$(seq -s, 10 10 1000)
// RUN: dynopt a/m.mlir --interpret --input x.safetensors -o want.npz; dynopt a/m.mlir --interpret --input x.safetensors | FileCheck @file --check-prefix=VALUES
// VALUES: out0{{.*}}11{{.*}}24{{.*}}39

// IR that is written elsewhere, or piped, still finds its weights.
// RUN: dynopt a/m.mlir -o b/m.mlir; dynopt b/m.mlir -o m.dynx; dynrun m.dynx --input x.safetensors -o got.npz; cmp got.npz want.npz
// RUN: dynopt a/m.mlir --cse | dynopt - --interpret --input x.safetensors -o got.npz; cmp got.npz want.npz
// RUN: dynopt a/m.mlir --lower-to-llvm -o b/low.mlir; dynopt b/low.mlir -o m.dynx; dynrun m.dynx --input x.safetensors -o got.npz; cmp got.npz want.npz

// RUN: dynopt a/m.mlir --weights-as-inputs -o m.dynx; dynrun m.dynx --input x.safetensors --input a/w.safetensors -o got.npz; cmp got.npz want.npz; not dynrun m.dynx --input x.safetensors

// New weights are saved beside the IR.
// RUN: dynopt a/m.mlir --fold-constants -o b/folded.mlir; grep -q '"folded.mlir.safetensors"' b/folded.mlir; dynopt b/folded.mlir --interpret --input x.safetensors -o got.npz; cmp got.npz want.npz
// RUN: dynopt a/m.mlir --fold-constants 2>&1 > lost.mlir | FileCheck @file --check-prefix=LOST; not dynopt lost.mlir -o m.dynx 2>&1 | FileCheck @file --check-prefix=NOWHERE
// LOST: warning: this IR has weights that are in no file
// NOWHERE: error: nothing says where weight {{.*}} is

// RUN: not dynopt a/m.mlir -o a/w.safetensors 2>&1 | FileCheck @file --check-prefix=KEEP
// RUN: not dynopt a/m.mlir --emit=asm -o a/m.mlir 2>&1 | FileCheck @file --check-prefix=KEEP
// KEEP: error: will not overwrite a/{{.*}}, which is an input

// RUN: mv a/w.safetensors b; dynopt b/m.mlir -o m.dynx 2>&1 | FileCheck @file --check-prefix=MOVED
// MOVED: warning: {{.*}}a/w.safetensors is gone, so the weights are taken from b/w.safetensors

// RUN: { not dynopt a/m.mlir -o m.dynx; for vector in v=1,2,3 w=1,2; do python3 @dir/Inputs/write_vectors.py a/w.safetensors $vector; not dynopt a/m.mlir -o m.dynx; done; echo 'module attributes {dyn.weights = 1} {}' | not dynopt -; } 2>&1 | FileCheck @file --check-prefix=BAD
// BAD: error: the weights are in a/w.safetensors, but there is no such file
// BAD: error: a/w.safetensors has no weight called w
// BAD: error: weight w is stored as f32[2], but used as f32[100]
// BAD: error: dyn.weights must be a path in quotes

module attributes {dyn.weights = "w.safetensors"} {
  func.func @main(%x: tensor<100xf32>) -> tensor<100xf32> {
    %w = dyn.weight "w" : tensor<100xf32>
    %square = dyn.mul %w, %w : tensor<100xf32>
    %sum = dyn.add %x, %square : tensor<100xf32>
    return %sum : tensor<100xf32>
  }
}
