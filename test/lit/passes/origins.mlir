// An op takes the origins of those that it replaces.
// RUN: for pass in simplify cse; do dynopt @file --$pass --mlir-print-debuginfo | FileCheck @file --check-prefix=MERGED; done
// MERGED: dyn.exp {{.*}} loc(#[[EXP:loc[0-9]*]])
// MERGED-DAG: #[[FIRST:loc[0-9]*]] = loc("m.py":1:0)
// MERGED-DAG: #[[SECOND:loc[0-9]*]] = loc("m.py":2:0)
// MERGED: #[[EXP]] = loc(fused[#[[FIRST]], #[[SECOND]]])

// RUN: INSPECT=origins faulty-dynopt @file -o m.dynx; INSPECT=origins not faulty-dynopt @file --forget 2>&1 | grep 'an origin was lost'

// A name may hold anything, and a symbol only what every tool takes.
// RUN: for flags in --emit=asm '--emit=ptx --target=sm_80'; do dynopt @file $flags | FileCheck @file --check-prefix=NAME; done
// NAME: map_0_block_my_gate_mul_odd_na_me_7

!x = tensor<?xf32, #dyn.shape<[n]>>
func.func @main(%x: !x) -> !x {
  %a = dyn.exp %x : !x loc("m.py":1:0)
  %b = dyn.exp %x : !x loc("m.py":2:0)
  %one = dyn.constant dense<1.0> : tensor<f32> loc("m.py":3:0)
  %ones = dyn.broadcast %one : tensor<f32> -> !x loc("m.py":4:0)
  %c = dyn.mul %a, %b : !x loc("aten.mul.Tensor"("block.3.my \22gate\22\0A"("/a/odd na\C3\AFme.py":7:0)))
  %d = dyn.mul %c, %ones : !x loc("m.py":6:0)
  return %d : !x
}
