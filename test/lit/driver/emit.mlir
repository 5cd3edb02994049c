// RUN: dynopt @file --emit=llvm | FileCheck @file --check-prefix=LLVM
// LLVM: define {{.*}} @

// RUN: dynopt @file --emit=asm --cpu=x86-64-v3 | FileCheck @file --check-prefix=ASM
// ASM: vmulps {{.*}}ymm

// RUN: dynopt @file -o a.dynx; dynopt @file --emit=artifact --verify-each > b.bin; cmp a.dynx b.bin

// RUN: dynopt @dir/../stored/Inputs/format-1.mlir --products=direct -o a.dynx; dynrun a.dynx --inspect=json > a.json
// RUN: tr -d ' \n' < a.json | grep -E '"version":"[0-9]' | grep -E 'products.{3}direct' | grep -E '"float32":[1-9]'

// The contents say what a file is, and its name does not.
// RUN: dynopt @file -o a.mlirbc; head -c 2 a.mlirbc | grep -q ML; cp a.mlirbc b.mlir; dynopt b.mlir | diff - <(dynopt @file)
// RUN: dynopt @file --emit=mlir -o text.pt2; dynopt text.pt2 | diff - <(dynopt @file)

// RUN: dynopt - --mlir-print-debuginfo --mlir-print-op-generic < @file | FileCheck @file --check-prefix=FORM
// FORM: "dyn.mul"(%arg0, %arg0) {{.*}} loc(#[[LOC:.*]])
// FORM: #[[LOC]] = loc("<stdin>":[[#@LINE+9]]:8)

// RUN: not dynopt @file --cpu=abacus -o a.dynx 2>&1 | FileCheck @file --check-prefix=CPU
// CPU: error: {{.*}}abacus

// RUN: echo 'module {}' | not dynopt - -o a.dynx 2>&1 | FileCheck @file --check-prefix=MAIN
// MAIN: error: there is no function @main over dyn tensors to compile

func.func @main(%x: tensor<?xf32>) -> tensor<?xf32> {
  %y = dyn.mul %x, %x : tensor<?xf32>
  return %y : tensor<?xf32>
}
