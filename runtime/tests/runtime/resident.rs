//! Tensors that stay on the GPU, and runs of kernels that are replayed as graphs.

use cudarc::driver::result::{self, device, primary_ctx, stream};
use dynopt_runtime::{DType, DeviceTensor, Placed, RunError, Session};
use dynopt_simulator::{Direction, Event, Settings};

use crate::gpu::{PTX, bytes_copied, events, load, lookup, on_any_gpu, run, simulated, vector_to_vector};
use crate::{assert_fails, ints, start};

/// Makes a GPU the thread's own, as a host with CUDA code of its own would, and gives a stream on it.
fn choose_gpu(number: i32) -> usize {
    result::init().unwrap();
    // SAFETY: the device and the context are the driver's own.
    unsafe { result::ctx::set_current(primary_ctx::retain(device::get(number).unwrap()).unwrap()) }.unwrap();
    stream::create(stream::StreamKind::NonBlocking).unwrap() as usize
}

/// Queues the copy, and does not wait for it. The tensor starts `offset` bytes into its allocation.
fn upload(values: &'static [i64], offset: u64, stream: usize) -> DeviceTensor {
    // SAFETY: the allocation has room, and neither it nor the values ever go.
    unsafe {
        let address = result::malloc_sync(size_of_val(values) + offset as usize).unwrap() + offset;
        result::memcpy_htod_async(address, values, stream as _).unwrap();
        DeviceTensor::from_raw(DType::I64, vec![values.len()], address).unwrap()
    }
}

fn download(tensor: &DeviceTensor) -> Vec<i64> {
    let mut values = vec![0; tensor.shape()[0]];
    // SAFETY: both have that many elements.
    unsafe { result::memcpy_dtoh_sync(&mut values, tensor.address()) }.unwrap();
    values
}

fn call(session: &mut Session, input: Placed<'_>, stream: usize) -> Result<DeviceTensor, RunError> {
    // SAFETY: no stream is ever destroyed.
    Ok(unsafe { session.run_on_device(&[input], stream, None) }?.remove(0))
}

#[test]
fn a_call_follows_the_callers_stream() {
    on_any_gpu(|| {
        let (stream, mut session) = (choose_gpu(0), start(&lookup(PTX).unwrap(), 1));
        let results = [(&[3, 0][..], 0), (&[1, 1, 2], 8)].map(|(indices, offset)| {
            call(&mut session, Placed::Device(&upload(indices, offset, stream)), stream).unwrap()
        });
        assert_eq!(results.each_ref().map(download), [&[40, 10][..], &[20, 20, 30]]);
        assert_fails(call(&mut session, Placed::Device(&results[0]), stream), "is not below 4");
        assert_eq!(download(&call(&mut session, Placed::Host(&ints(&[1], &[2])), stream).unwrap()), [30]);
        assert_eq!(run(&mut session, &[0]).unwrap(), [10]);
    });
}

#[test]
fn nothing_is_copied_and_memory_is_reused_only_on_its_own_stream() {
    simulated(Settings::default(), || {
        let ([own, other], mut session) = ([0, 0].map(choose_gpu), start(&lookup(PTX).unwrap(), 1));
        let input = upload(&[1; 1000], 0, own);
        let mut address_on = |stream| call(&mut session, Placed::Device(&input), stream).unwrap().address();
        let first = address_on(own);
        let seen = events(|| assert_eq!(address_on(own), first));
        assert!(!seen.iter().any(|event| matches!(event, Event::Allocate { .. })));
        assert_eq!(bytes_copied(&seen, Direction::HostToDevice), 0);
        assert!(bytes_copied(&seen, Direction::DeviceToHost) < 100);
        assert_ne!(address_on(other), first);
    });
}

#[test]
fn a_program_is_loaded_on_the_hosts_gpu_and_refuses_what_it_cannot_read() {
    simulated(Settings { devices: 2, ..Settings::default() }, || {
        let (stream, program) = (choose_gpu(1), lookup(PTX).unwrap());
        assert_eq!(program.gpu_number(), Some(1));
        let (mut session, on_host, input) = (start(&program, 1), [0_i64], upload(&[0], 0, stream));
        for (dtype, address, why) in [
            (DType::I64, on_host.as_ptr() as u64, "is no address there"),
            (DType::I32, input.address(), "is int32 on the GPU, where it must be int64"),
        ] {
            // SAFETY: the memory outlives the view.
            let wrong = unsafe { DeviceTensor::from_raw(dtype, vec![1], address) }.unwrap();
            assert_fails(call(&mut session, Placed::Device(&wrong), stream), why);
        }
        assert_eq!(download(&call(&mut session, Placed::Device(&input), stream).unwrap()), [10]);
    });
}

#[test]
fn a_repeated_shape_is_replayed_from_a_bounded_cache() {
    simulated(Settings::default(), || {
        let source = "
            OUTPUT(void, y, 0);
            for (int turn = 0; turn < 5; turn++) { GATHER(y, call->weights, 4, call->inputs[0], call->dims[0]); }";
        let mut session = start(&load(PTX, vector_to_vector(), source).unwrap(), 1);
        let count = |seen: &[Event], kind: Event| seen.iter().filter(|&event| *event == kind).count();
        let seen = events(|| {
            for index in 0..4 {
                assert_eq!(run(&mut session, &[index; 100]).unwrap(), [10 + 10 * index; 100]);
            }
            assert_fails(run(&mut session, &[7; 100]), "index 7");
        });
        assert_eq!([Event::MakeGraph, Event::LaunchGraph].map(|kind| count(&seen, kind)), [1, 4]);

        let seen = events(|| {
            for length in (2..200).map(|call| call / 2) {
                assert_eq!(run(&mut session, &vec![1; length]).unwrap(), vec![20; length]);
            }
        });
        assert_eq!([Event::MakeGraph, Event::FreeGraph].map(|kind| count(&seen, kind)), [99, 100 - 32]);
    });
}
