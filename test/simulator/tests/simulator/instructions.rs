//! Instructions that C does not reach, with results worked out from the PTX manual.

use dynopt_simulator::Launch;

use crate::support::Argument::Pointer;
use crate::support::{Gpu, ptx_around};

/// Each case leaves its result in `%r0`.
fn check(cases: &[(&str, u32)]) {
    for &(code, expected) in cases {
        let mut gpu = Gpu::new(&ptx_around(&format!("{code}; st.global.b32 [%out], %r0;")));
        let output = gpu.upload(&[0x8000_0005_u32]);
        gpu.launch("test", Launch::linear(1, 1), &[Pointer(output)]).unwrap();
        let found = gpu.download::<u32>(output, 1)[0];
        assert!(found == expected, "{code}: {found:#x} != {expected:#x}");
    }
}

#[test]
fn bits() {
    check(&[
        ("prmt.b32 %r0, 0x33221100, 0x77665544, 0x0527", 0x0055_2277),
        ("prmt.b32 %r0, 0x0000807F, 0, 0x9180", 0xFF80_007F),
        ("bfe.u32 %r0, 0xABCD, 4, 8", 0xBC),
        ("bfe.s32 %r0, 0xABCD, 4, 8", 0xFFFF_FFBC),
        ("bfe.s32 %r0, 0x80000000, 28, 8", 0xFFFF_FFF8),
        ("bfe.s32 %r0, -1, 4, 0", 0),
        ("bfi.b32 %r0, 0x1AB, 0xFFFFFFFF, 8, 8", 0xFFFF_ABFF),
        ("shf.l.wrap.b32 %r0, 0xA0000000, 1, 36", 0x1A),
        ("shf.r.clamp.b32 %r0, 1, 2, 36", 2),
        ("shl.b32 %r0, 1, 32", 0),
        ("shr.s32 %r0, -8, 200", u32::MAX),
        ("bfind.s32 %r0, -9", 3),
        ("bfind.shiftamt.u32 %r0, 1", 31),
        ("bfind.u32 %r0, 0", u32::MAX),
        ("mov.b64 %d0, {1, 2}; mov.b64 {_, %r0}, %d0", 2),
        ("mov.b32 %r1, 0x0001FFFF; add.s16x2 %r0, %r1, %r1", 0x0002_FFFE),
        ("mov.b32 %r1, 0x1FFFF; mov.b32 %r2, 0x20001; min.s16x2 %r0, %r1, %r2", 0x0001_FFFF),
        ("mad.lo.cc.u32 %r0, -1, 2, 2; madc.hi.u32 %r0, -1, 2, 5", 7),
        ("mad.hi.s32 %r0, -1, 1, 5", 4),
    ]);
}

#[test]
fn float_modifiers() {
    check(&[
        ("add.rp.f32 %r0, 0f3F800000, 0f00000001", 0x3F80_0001),
        ("add.rn.f32 %r0, 0f00000001, 0f00000001", 2),
        ("add.rn.ftz.f32 %r0, 0f00000001, 0f00000001", 0),
        ("mul.ftz.f32 %r0, 0f80800000, 0f3F000000", 0x8000_0000),
        ("add.sat.f32 %r0, 0f3F800000, 0f3F800000", 0x3F80_0000),
        ("fma.rm.f32 %r0, 0f3F800000, 0f3F800000, 0f80000001", 0x3F7F_FFFF),
        ("div.rz.f32 %r0, 0f3F800000, 0f40400000", 0x3EAA_AAAA),
        ("div.full.f32 %r0, 0f7F000000, 0f7F000000", 0x3F80_0000),
        ("div.approx.f32 %r0, 0f7F000000, 0f7F000000", 0),
        ("sub.f32 %r0, 0f7F800000, 0f7F800000", 0x7FFF_FFFF),
        ("max.f32 %r0, 0f7FC00000, 0f3F800000", 0x3F80_0000),
        ("min.f32 %r0, 0f3F800000, 0f7FC00000", 0x3F80_0000),
        ("max.NaN.f32 %r0, 0f3F800000, 0f7FC00000", 0x7FFF_FFFF),
        ("min.f32 %r0, 0f00000000, 0f80000000", 0x8000_0000),
        ("ex2.approx.f32 %r0, 0fC3020000", 0x0008_0000),
        ("ex2.approx.ftz.f32 %r0, 0fC3020000", 0),
        ("lg2.approx.f32 %r0, 0f41000000", 0x4040_0000),
        ("rsqrt.approx.f32 %r0, 0f40800000", 0x3F00_0000),
        ("testp.subnormal.f32 %p0, 0f00000001; selp.b32 %r0, 1, 0, %p0", 1),
        ("mov.b32 %r1, 0x40003C00; fma.rn.f16x2 %r0, %r1, %r1, %r1", 0x4600_4000),
        ("mov.b32 %r1, 0x4000B800; fma.rn.relu.f16x2 %r0, %r1, %r1, %r1", 0x4600_0000),
        ("mov.b32 %r1, 0x40003F80; mul.rn.bf16x2 %r0, %r1, %r1", 0x4080_3F80),
    ]);
}

#[test]
fn conversions() {
    check(&[
        ("cvt.rni.s32.f32 %r0, 0f40200000", 2),
        ("cvt.rmi.s32.f32 %r0, 0fC0200000", -3_i32 as u32),
        ("cvt.rzi.s32.f32 %r0, 0f7F800000", 0x7FFF_FFFF),
        ("cvt.rzi.u32.f32 %r0, 0fC0200000", 0),
        ("cvt.rzi.s32.f32 %r0, 0f7FC00000", 0),
        ("cvt.rzi.s32.f64 %r0, 0d7FF8000000000000", 0x8000_0000),
        ("cvt.rzi.s8.f32 %r0, 0fC4000000", 0xFFFF_FF80),
        ("cvt.rz.f32.u32 %r0, 0xFFFFFFFF", 0x4F7F_FFFF),
        ("cvt.rp.f32.f64 %r0, 0d3FF0000000000001", 0x3F80_0001),
        ("cvt.sat.u8.s32 %r0, 300", 255),
        ("mov.b32 %r1, 0x1280; cvt.s32.s8 %r0, %r1", 0xFFFF_FF80),
        ("cvt.sat.f32.f32 %r0, 0f7FC00000", 0),
        ("cvt.rn.bf16x2.f32 %r0, 0f3F808000, 0f3F818000", 0x3F80_3F82),
        ("cvt.rz.f16.f32 %h0, 0f7F000000; cvt.u32.u16 %r0, %h0", 0x7BFF),
        ("mov.b16 %h0, 0xC040; cvt.f32.bf16 %r0, %h0", 0xC040_0000),
    ]);
}

#[test]
fn memory_and_atomics() {
    check(&[
        ("ld.global.s8 %r0, [%out+3]", 0xFFFF_FF80),
        ("ld.global.v2.b16 {%h0, %h1}, [%out]; mov.b32 %r0, {%h1, %h0}", 0x0005_8000),
        ("atom.global.exch.b32 %r0, [%out], 1", 0x8000_0005),
        ("red.global.max.s32 [%out], 1; ld.b32 %r0, [%out]", 1),
        ("red.global.max.u32 [%out], 1; ld.b32 %r0, [%out]", 0x8000_0005),
        ("atom.inc.u32 %r1, [%out], 9; ld.b32 %r0, [%out]", 0),
        ("atom.cas.b32 %r1, [%out], 0x80000005, 7; ld.b32 %r0, [%out]", 7),
        ("atom.cas.b32 %r1, [%out], 5, 7; ld.b32 %r0, [%out]", 0x8000_0005),
    ]);
}

#[test]
fn control() {
    check(&[
        ("mov.b32 %r0, 1; setp.eq.b32 %p0, %r0, 1; @!%p0 mov.b32 %r0, 2", 1),
        ("T: .branchtargets A, B; mov.b32 %r0, 1; brx.idx %r0, T; A: trap; B: add.s32 %r0, %r0, 4", 5),
        ("mov.b32 %r0, 1; { .reg .b32 %r0; mov.b32 %r0, 2; }\n add.s32 %r0, %r0, 0", 1),
        ("shfl.sync.down.b32 %r1|%p0, 9, 1, 0, 1; selp.b32 %r0, 0, %r1, %p0", 9),
    ]);
}
