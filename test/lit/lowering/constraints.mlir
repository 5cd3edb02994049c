// What each constraint removes, on the CPU and on a GPU.

// RUN: dynopt @file --lower-to-loops --cpu=x86-64-v4 | FileCheck @file --check-prefix=TAIL
// RUN: dynopt @file --lower-to-loops --cpu=x86-64-v4 --dim 'n=mul(16)' | FileCheck @file --check-prefix=WHOLE --implicit-check-not=masked
// TAIL: vector<16xf32>
// TAIL: llvm.intr.masked.load
// TAIL: llvm.intr.masked.store
// WHOLE: llvm.load {{.*}} -> vector<16xf32>

// RUN: dynopt @file --lower-to-loops --cpu=x86-64-v4 | FileCheck @file --check-prefix=EMPTY
// RUN: dynopt @file --lower-to-loops --cpu=x86-64-v4 --dim 'n=min(1)' | FileCheck @file --check-prefix=FILLED
// EMPTY: llvm.func @dynopt_main
// EMPTY: arith.cmpi ne
// EMPTY: llvm.mlir.addressof @map_0
// FILLED: llvm.func @dynopt_main
// FILLED-NOT: arith.cmpi ne
// FILLED: llvm.mlir.addressof @map_0

// RUN: dynopt @file --emit=llvm --cpu=x86-64-v4 --dim 'n=and(mul(16),min(10),max(20))' | FileCheck @file --check-prefix=FOLDED
// FOLDED: define {{.*}} @map_0
// FOLDED-NOT: masked
// FOLDED: fneg <16 x float>

// RUN: dynopt @file --emit=ptx --target=sm_80 | FileCheck @file --check-prefix=ANY --implicit-check-not=.v4
// ANY: .entry map_0
// ANY: setp.{{(ge|lt)}}.s64
// ANY: ld.global.b32
// ANY: st.global.b32

// RUN: dynopt @file --emit=ptx --target=sm_80 --dim 'n=max(1000000)' | FileCheck @file --check-prefix=NARROW --implicit-check-not=nctaid
// NARROW: .entry map_0
// NARROW: setp.{{(ge|lt)}}.s32
// NARROW: mul.wide.{{[su]}}32

// RUN: dynopt @file --emit=ptx --target=sm_80 --dim 'n=and(mul(512),max(1000000))' | FileCheck @file --check-prefix=WIDE --implicit-check-not=setp
// WIDE: .entry map_0
// WIDE: ld.global.v4.b32
// WIDE: st.global.v4.b32

!x = tensor<?xf32, #dyn.shape<[n]>>

func.func @main(%x: !x) -> !x {
  %0 = dyn.neg %x : !x
  return %0 : !x
}
