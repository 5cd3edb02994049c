//! The shared library, as cudarc sees it.

use std::ffi::CString;
use std::{ptr, thread};

use cudarc::driver::result::{self, DriverError, device, module, primary_ctx, stream};
use cudarc::driver::sys::{self, CUresult};
use dynopt_simulator::{Counts, Direction, Driver, Event, Settings, Traffic};

use crate::algorithms::PTX;

/// Runs `body` in a process that has the stand-in. Gives its log and standard error, or None inside it.
fn in_child(settings: Settings, body: fn()) -> Option<(Vec<Event>, String)> {
    let driver = Driver::stand_in(settings);
    let errors = dynopt_simulator::in_child(driver.environment(), body)?;
    Some((driver.events(), errors))
}

fn start() {
    result::init().unwrap();
    // SAFETY: the device and the context are the driver's own.
    unsafe { result::ctx::set_current(primary_ctx::retain(device::get(0).unwrap()).unwrap()) }.unwrap();
}

/// Doubles the first `count` of three numbers.
fn double(mut count: i32) -> Result<[f32; 3], DriverError> {
    start();
    let mut values = [1.0, 2.0, 3.0];
    let text = CString::new(PTX.as_str()).unwrap();
    let queue = stream::create(stream::StreamKind::NonBlocking)?;
    // SAFETY: the sizes and the arguments fit the host's buffers, and the stand-in checks the device's.
    unsafe {
        let function = module::get_function(module::load_data(text.as_ptr().cast())?, c"scale_every".into())?;
        let (mut input, mut output, mut stride) = (result::malloc_sync(12)?, result::malloc_sync(12)?, 1);
        result::memcpy_htod_async(input, &values, queue)?;
        result::memset_d8_async(output, 0, 12, queue)?;
        let mut arguments =
            [(&raw mut output).cast(), (&raw mut input).cast(), (&raw mut stride).cast(), (&raw mut count).cast()];
        result::launch_kernel(function, (1, 1, 1), (32, 1, 1), 0, queue, &mut arguments).unwrap();
        result::memcpy_dtoh_async(&mut values, output, queue)?;
        stream::synchronize(queue)?;
        result::free_sync(input)?;
    }
    Ok(values)
}

#[test]
fn a_run_is_logged() {
    let body = || assert_eq!(double(2).unwrap(), [2.0, 4.0, 0.0]);
    let Some((events, errors)) = in_child(Settings::default(), body) else { return };
    let traffic = Traffic { bytes: 8, requests: 1, sectors: 1 };
    let counts = Counts { loads: traffic, stores: traffic, ..Counts::default() };
    let expected = [
        Event::LoadModule,
        Event::Allocate { bytes: 12 },
        Event::Allocate { bytes: 12 },
        Event::Copy { direction: Direction::HostToDevice, bytes: 12 },
        Event::Memset { bytes: 12 },
        Event::Launch { kernel: "scale_every".into(), grid: [1; 3], block: [32, 1, 1], shared_bytes: 0, counts },
        Event::Copy { direction: Direction::DeviceToHost, bytes: 12 },
        Event::Sync,
        Event::Free { bytes: 12 },
    ];
    assert_eq!((&events[..], errors.as_str()), (&expected[..], ""));
}

#[test]
fn a_fault_is_sticky_and_printed_once() {
    let body = || {
        let error = double(4).unwrap_err();
        assert_eq!(error.error_name().unwrap(), c"CUDA_ERROR_ILLEGAL_ADDRESS");
        assert_eq!(result::ctx::synchronize(), Err(error));
    };
    let Some((_, errors)) = in_child(Settings::default(), body) else { return };
    assert_eq!(errors.lines().count(), 1);
    assert!(errors.contains("kernel scale_every, PTX line") && errors.contains("thread [3, 0, 0]"), "{errors}");
}

#[test]
fn no_device() {
    in_child(Settings { no_device: true, ..Settings::default() }, || {
        assert_eq!(result::init().unwrap_err().0, CUresult::CUDA_ERROR_NO_DEVICE);
        assert_eq!(device::get_count().unwrap_err().0, CUresult::CUDA_ERROR_NOT_INITIALIZED);
    });
}

#[test]
fn settings_are_reported_and_enforced() {
    in_child(Settings { capability: 86, driver_version: 11040, memory: 1000, ..Settings::default() }, || {
        start();
        let mut version = 0;
        // SAFETY: the device exists, and the pointers are valid.
        unsafe {
            sys::cuDriverGetVersion(&mut version).result().unwrap();
            let minor = sys::CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR;
            assert_eq!((version, device::get_attribute(0, minor)), (11040, Ok(6)));
            result::malloc_sync(600).unwrap();
            assert_eq!(result::malloc_sync(401).unwrap_err().0, CUresult::CUDA_ERROR_OUT_OF_MEMORY);
        }
        assert_eq!(result::mem_get_info(), Ok((400, 1000)));
        assert_eq!(double(1).unwrap_err().0, CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION);
    });
}

#[test]
fn misuse_is_refused() {
    in_child(Settings::default(), || {
        start();
        let elsewhere = thread::spawn(result::ctx::synchronize).join().unwrap();
        assert_eq!(elsewhere.unwrap_err().0, CUresult::CUDA_ERROR_INVALID_CONTEXT);
        // SAFETY: the stand-in checks all of these arguments before it uses them.
        unsafe {
            let address = result::malloc_sync(8).unwrap();
            let invalid = [
                result::malloc_sync(0).map(drop),
                result::memcpy_htod_sync(address, &[0_u8; 9]),
                result::memcpy_dtod_sync(address + 2, address, 4),
                result::free_sync(address + 1),
            ];
            assert_eq!(invalid, [Err(DriverError(CUresult::CUDA_ERROR_INVALID_VALUE)); 4]);
            assert_eq!(sys::cuStreamSynchronize(ptr::without_provenance_mut(7)), CUresult::CUDA_ERROR_INVALID_HANDLE);
            assert_eq!(sys::cuMemAllocManaged(ptr::null_mut(), 8, 1), CUresult::CUDA_ERROR_NOT_SUPPORTED);
        }
    });
}

#[test]
fn work_is_done_only_once_it_is_waited_for() {
    in_child(Settings::default(), || {
        start();
        let [writer, reader] = [(); 2].map(|()| stream::create(stream::StreamKind::NonBlocking).unwrap());
        let written = result::event::create(sys::CUevent_flags::CU_EVENT_DISABLE_TIMING).unwrap();
        let mut seen = [0_u8];
        // SAFETY: the handles are the driver's, and `seen` outlives each copy to it.
        unsafe {
            let byte = result::malloc_sync(1).unwrap();
            result::memcpy_htod_sync(byte, &[1_u8]).unwrap();
            result::memset_d8_async(byte, 2, 1, writer).unwrap();
            result::event::record(written, writer).unwrap();
            result::memset_d8_async(byte, 3, 1, writer).unwrap();

            result::memcpy_dtoh_async(&mut seen, byte, reader).unwrap();
            assert_eq!(ptr::read_volatile(&seen), [0]);
            stream::synchronize(reader).unwrap();
            assert_eq!(ptr::read_volatile(&seen), [1]);

            stream::wait_event(reader, written, sys::CUevent_wait_flags::CU_EVENT_WAIT_DEFAULT).unwrap();
            result::memcpy_dtoh_async(&mut seen, byte, reader).unwrap();
            stream::synchronize(reader).unwrap();
            assert_eq!(ptr::read_volatile(&seen), [2]);
        }
    });
}
