// RUN: dynopt @file -o a.dynx --shape-log steps.log --validate-shapes 2>&1 | FileCheck @file; grep -q 'n' steps.log
// CHECK: Z3 confirmed [[STEPS:[1-9][0-9]*]] of [[STEPS]] shape steps

// Only validation needs the solver.
// RUN: dynopt=$(which dynopt); PATH= $dynopt @file --infer-shapes --shape-log steps.log; not env PATH= $dynopt @file --infer-shapes --validate-shapes 2>&1 | FileCheck @file --check-prefix=MISSING
// MISSING: error: cannot run `z3`

func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?x4xf32, #dyn.shape<[n//4, 4]>> attributes {dyn.dims = {n = #dyn.dim<mul = 8>}} {
  %y = dyn.reshape %x : tensor<?xf32, #dyn.shape<[n]>> -> tensor<?x4xf32, #dyn.shape<[n//4, 4]>>
  return %y : tensor<?x4xf32, #dyn.shape<[n//4, 4]>>
}
