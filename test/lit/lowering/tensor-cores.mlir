// What each constraint removes from a product on tensor cores.

// Rows of any length are first copied to aligned ones, and each tile has a kernel.
// RUN: dynopt @file --emit=ptx --target=sm_80 | grep -o 'entry [a-z0-9_]*' | FileCheck @file --check-prefix=ANY
// ANY: entry pad_
// ANY: entry matmul_{{.*}}_16x64
// ANY: entry matmul_{{.*}}_64x64
// ANY: entry matmul_{{.*}}_128x128
// ANY: entry matmul_{{.*}}_merge

// RUN: dynopt @file --emit=ptx --target=sm_80 --dim 'm=max(16)' --dim 'k=and(mul(8),max(256))' > few.ptx
// RUN: FileCheck @file --check-prefix=FEW --implicit-check-not=.entry --implicit-check-not=nctaid < few.ptx
// FEW: .entry matmul_{{.*}}_16x64
// FEW: cp.async.cg.shared.global [{{.*}}], [{{.*}}], 16, %r
// FEW: ldmatrix
// FEW: mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32

// With whole tiles, no copy says how much of it to read.
// RUN: dynopt @file --emit=ptx --target=sm_80 --dim 'm=and(mul(128),min(8192),max(65536))' --dim 'k=and(mul(32),max(8192))' > whole.ptx
// RUN: FileCheck @file --check-prefix=WHOLE --implicit-check-not=.entry --implicit-check-not='], 16,' < whole.ptx
// WHOLE: .entry matmul_{{.*}}_128x128
// WHOLE: cp.async.cg.shared.global [{{.*}}], [{{.*}}], 16;

// RUN: dynopt @file --emit=ptx --target=sm_75 | FileCheck @file --check-prefix=OLD --implicit-check-not=mma.sync
// OLD: fma.rn.f32

// RUN: dynopt @file --emit=ptx --target=sm_75 --products=tf32 2>&1 >/dev/null | FileCheck @file --check-prefix=WARNING
// WARNING: products stay in f32: tf32 needs a GPU target from sm_80 on

!a = tensor<?x?xbf16, #dyn.shape<[m, k]>>
!b = tensor<?x256xbf16, #dyn.shape<[k, 256]>>
!c = tensor<?x256xbf16, #dyn.shape<[m, 256]>>

func.func @main(%a: !a, %b: !b) -> !c {
  %0 = dyn.matmul %a, %b : (!a, !b) -> !c
  return %0 : !c
}
