// Passes run in the order given, ours and MLIR's mixed, and each gets the form that it needs.
// RUN: dynopt @file --cse --remove-dead-code -canonicalize=max-iterations=2 --fuse --mlir-print-ir-after-all 2>&1 > flags.mlir | grep Dump > order; FileCheck @file < order
// RUN: dynopt @file --pass-pipeline='builtin.module(cse, func.func(remove-dead-code, canonicalize{max-iterations=2}), fuse)' | diff - flags.mlir
// CHECK: After cse
// CHECK-NEXT: After infer-shapes
// CHECK-NEXT: After remove-dead-code
// CHECK-NEXT: After canonicalize
// CHECK-NEXT: After infer-shapes
// CHECK-NEXT: After unfuse
// CHECK-NEXT: After fuse
// CHECK-NOT: After

// RUN: dynopt @file --cse | FileCheck @file --check-prefix=CSE
// CSE: dyn.assert
// CSE: dyn.exp
// CSE-NOT: dyn.exp

// A pass of MLIR that works on functions finds them by itself.
// RUN: dynopt @file --affine-loop-fusion --affine-loop-invariant-code-motion > /dev/null

// Each pass of ours can run alone, twice, and after fusion.
// RUN: for pass in $(dynopt --list-passes | sed -n '1,/^$/s/^ *\(--[a-z-]*\).*/\1/p'); do dynopt @file $pass $pass --verify-each &> /dev/null; dynopt @file --fuse $pass -o out.dynx 2> /dev/null; done

// RUN: dynopt --list-passes | FileCheck @file --check-prefix=LIST
// LIST: --infer-shapes
// LIST: --canonicalize

// RUN: dynopt @file --cse --mlir-timing 2>&1 > /dev/null | FileCheck @file --check-prefix=TIME
// TIME: read
// TIME-NEXT: {{[0-9.]+}} s ({{.*}}%) cse
// TIME-NEXT: (100.0%) Total

// RUN: for text in nope 'cse,' 'cse cse' 'func.func(cse' 'cse{a' 'fuse{a=1}' 'gpu.module(fuse)' 'cse{a=1}' "$(printf 'a(%.0s' {1..17})"; do not dynopt @file -p "$text"; done 2>&1 | FileCheck @file --check-prefix=BAD
// BAD: error: there is no pass called `nope`; see --list-passes
// BAD: error: expected the name of a pass at the end of the pipeline
// BAD: error: expected `,` in the pipeline, found `cse`
// BAD: error: expected `,` or `)` at the end of the pipeline
// BAD: error: expected options that end with `}` in the pipeline, found `{a`
// BAD: error: fuse takes no options
// BAD: error: fuse cannot run under gpu.module
// BAD: no such option a
// BAD: error: the pipeline nests deeper than the limit of 16

func.func @main(%x: tensor<?xf32>) -> tensor<?xf32> {
  dyn.assert "1 == 1", "stays"
  %a = dyn.exp %x : tensor<?xf32>
  %b = dyn.exp %x : tensor<?xf32>
  %sum = dyn.add %a, %b : tensor<?xf32>
  return %sum : tensor<?xf32>
}
