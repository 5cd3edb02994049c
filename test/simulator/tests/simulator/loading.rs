//! Modules that must not load.

use dynopt_simulator::{Device, Settings, Status};

use crate::support::ptx_around;

#[test]
fn invalid_ptx() {
    for (body, reason) in [
        ("frob.u32 %r0, %r1;", "kernel test, PTX line 6: unknown instruction `frob.u32`"),
        ("add.wide.s32 %r0, %r1, %r2;", "unknown modifier .wide"),
        ("ret; add.ftz.f64 %d0, %d1, %d2;", "unknown modifier .ftz"),
        ("mul.s32 %r0, %r1, %r2;", "unknown instruction"),
        ("div.f32 %r0, %r1, %r2;", "unknown instruction"),
        ("cvt.f32.f64 %r0, %d0;", "unknown instruction"),
        ("setp.lt.b32 %p0, %r0, %r1;", "unknown instruction"),
        ("ld.global.v4.b64 {%d0, %d1, %d2, _}, [%out];", "unknown instruction"),
        ("add.s32 %r0, %r1;", "expected 3 operands"),
        ("add.s32 %r0, %r1, %d0;", "wrong width"),
        ("ld.global.b32 %r0, [%r1];", "wrong width"),
        ("add.s32 %r0, %r1, %r3;", "unknown register `%r3`"),
        ("add.f32 %r0, %r1, 1;", "does not fit"),
        ("bra nowhere;", "unknown label"),
        ("call expf;", "`expf` is not defined"),
        (".shared .b8 s[4]; ld.global.b32 %r0, [s];", "is in shared memory"),
        (".shared .b8 s[49153];", "at most 49152 fit"),
        ("add.s32 %r0, %r1, %r2", "expected `,`"),
    ] {
        let error = Device::new(Settings::default()).load(&ptx_around(body)).err().expect(body);
        assert!(error.status == Status::InvalidPtx && error.message.contains(reason), "{body}: {error:?}");
    }
}

#[test]
fn ptx_that_is_cut_short() {
    let text = ptx_around("@%p0 ld.global.v2.b32 {%r0, %r1}, [%out+-8]; /* c */ mov.f32 %r0, 0f3F800000;");
    let mut device = Device::new(Settings::default());
    device.load(&text).unwrap();
    for length in text.find(".entry").unwrap()..text.len() {
        assert_eq!(device.load(&text[..length]).err().map(|error| error.status), Some(Status::InvalidPtx));
    }
}

#[test]
fn ptx_that_is_too_new() {
    let status = |capability, driver_version| {
        let mut device = Device::new(Settings { capability, driver_version, ..Settings::default() });
        device.load(&ptx_around("")).err().map(|error| error.status)
    };
    assert_eq!(status(90, 11080), None);
    assert_eq!(status(90, 11070), Some(Status::UnsupportedPtxVersion));
    assert_eq!(status(89, 11080), Some(Status::InvalidPtx));
}
