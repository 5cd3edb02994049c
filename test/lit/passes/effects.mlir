// Dead-code removal, ours and MLIR's, keeps all that anyone could observe.
// RUN: for pass in remove-dead-code simplify canonicalize cse,cse; do dynopt @file -p $pass | FileCheck @file --implicit-check-not=unused --implicit-check-not=dyn.exp; done
// RUN: sed 's/"sized"/"gone"/; /iota/d; s/return %a, %b, %i, %next/return %a, %b, %next/; s/!x, !x, !u, /!x, !x, /' @file | dynopt - --remove-dead-code | not grep gone

!x = tensor<?xf32, #dyn.shape<[n]>>
!u = tensor<?xi64, #dyn.shape<[u]>>

func.func @main(%x: !x, %ok: tensor<i1>, %count: tensor<f32>) -> (!x, !x, !u, tensor<f32> {dyn.updates = 2}) {
  // CHECK: dyn.assert "{{.*}}n{{.*}}", "long enough"
  dyn.assert "n > 2", "long enough"
  // CHECK: dyn.require
  dyn.require %ok, "ready" : tensor<i1>
  %dead = dyn.exp %x : !x
  %unused = dyn.custom "unused"(%dead) "a -> a" : (!x) -> !x
  // CHECK-COUNT-2: dyn.custom "log"{{.*}}{effects}
  %logged = dyn.custom "log"(%x) "a -> a" {effects} : (!x) -> !x
  %twice = dyn.custom "log"(%x) "a -> a" {effects} : (!x) -> !x
  // Two calls may give two answers.
  // CHECK-COUNT-2: dyn.custom "draw"
  %a = dyn.custom "draw"(%x) "a -> a" : (!x) -> !x
  %b = dyn.custom "draw"(%x) "a -> a" : (!x) -> !x
  // Only its size is used.
  // CHECK: dyn.custom "sized"
  %sized = dyn.custom "sized"(%x) "a -> ?" : (!x) -> !u
  %i = dyn.iota : !u
  // CHECK: dyn.add
  %next = dyn.add %count, %count : tensor<f32>
  return %a, %b, %i, %next : !x, !x, !u, tensor<f32>
}
