use std::io::Write;
use std::process::Stdio;

use zip::CompressionMethod::{Deflated, Stored};

use crate::Workspace;
use crate::files::{npy, npy_with, npz, safetensors, unpack, zip};

fn encode<const N: usize>(values: impl IntoIterator<Item = u8>, to_bytes: impl Fn(u8) -> [u8; N]) -> Vec<u8> {
    values.into_iter().flat_map(to_bytes).collect()
}

fn int64s() -> Vec<u8> {
    encode(0..24, |value| i64::from(value).to_le_bytes())
}

#[test]
fn every_way_of_saving_an_array_gives_the_same_input() {
    let plain = npy("<i8", "2, 3, 4", &int64s());
    let header = |order| format!("{{'descr': '<i8', 'fortran_order': {order}, 'shape': (2, 3, 4)}}");
    let by_column = (0..4).flat_map(|c| (0..3).flat_map(move |b| (0..2).map(move |a| a * 12 + b * 4 + c)));
    let files = [
        plain.clone(),
        npz(&[("unrelated.npy", &npy("|O", "", b"pickle")), ("x.npy", &plain), ("notes.txt", b"")]),
        zip(Deflated, false, &[("x.npy", &plain)]),
        zip(Stored, true, &[("x.npy", &plain)]),
        npy_with(2, &header("False"), &int64s()),
        npy_with(3, &header("True"), &encode(by_column, |value| i64::from(value).to_le_bytes())),
        npy(">i8", "2, 3, 4", &encode(0..24, |value| i64::from(value).to_be_bytes())),
        npy("<i4", "2, 3, 4", &encode(0..24, |value| i32::from(value).to_le_bytes())),
        npy(">u2", "2, 3, 4", &encode(0..24, |value| u16::from(value).to_be_bytes())),
        npy("|u1", "2, 3, 4", &encode(0..24, |value| [value])),
        safetensors("I64", "2,3,4", &int64s()),
    ];
    let workspace = Workspace::copying("i64");
    let header = "{'descr': '<i8', 'fortran_order': False, 'shape': (2,3,4,)}";
    for (number, file) in files.iter().enumerate() {
        workspace.write("in", file);
        workspace.run("--input in --output out.npz");
        assert_eq!(unpack(&workspace.read("out.npz")), [("out0.npy".into(), header.into(), int64s())], "{number}");
    }
}

#[test]
fn bad_files_are_refused_and_the_old_output_survives() {
    let plain = npy("<i8", "2, 3, 4", &int64s());
    let mut damaged = npz(&[("x.npy", &plain)]);
    damaged[150] ^= 1;
    let cases = [
        (vec![], "cannot read in: it is empty"),
        (b"1,2,3\n4,5,6\n".to_vec(), "not a .npz, .npy or .safetensors file"),
        (npz(&[("x.npy", &plain)])[..200].to_vec(), "truncated or damaged"),
        (damaged, "cannot read 'x' from in: its data is damaged"),
        (npz(&[("archive/data.pkl", b"")]), "not torch.save"),
        (npz(&[("x.npy", b"not an array")]), "not a NumPy array"),
        (npz(&[("arr_0.npy", &plain)]), "missing input 'x' (given 'arr_0'"),
        (npz(&[]), "it takes\n  x: int64 [a, b, c]"),
        (plain[..30].to_vec(), "cut short"),
        (plain[..plain.len() - 1].to_vec(), "takes 192 bytes, but it has 191"),
        (npy_with(4, "{}", b""), "version 4"),
        (npy_with(2, &"(".repeat(100_000), b""), "the limit is 65535"),
        (npy_with(1, "{'descr': [('a', '<i8')]}", b""), "structured"),
        (npy("|O", "1, 1, 1", b"pickle"), "never loaded"),
        (npy("<U1", "1, 1, 1", &[0; 4]), "'<U1' (text) is not supported"),
        (npy("<i8", "1000000000, 1000, 1", b""), "takes 8000000000000 bytes, but it has 0"),
        (npy("<i8", "4294967296, 4294967296, 0", b""), "overflows"),
        (npy("<i8", &"1,".repeat(65), &[0; 8]), "the limit is 64"),
        (npy("<u8", "1, 1, 1", &[255; 8]), "uint64, but must be int64, which cannot hold its element 0"),
        (npy("<f4", "1, 1, 1", &[0; 4]), "input 'x' has dtype float32, but must be int64"),
        (npy("<i8", "24,", &int64s()), "input 'x' has rank 1"),
        (npy("|u1", "1, 1, 513", &[0; 513]), "x[2] is 513, but its max is 512"),
        (safetensors("I64", "2,3,5", &int64s()), "its header is malformed"),
        (safetensors("I64", "2,3,4", &int64s())[..200].to_vec(), "but it has 200"),
        (safetensors("F8_E5M2", "1,1,1", &[0]), "F8_E5M2 is not supported"),
    ];
    let workspace = Workspace::copying("i64");
    workspace.write("out.npz", "old");
    for (file, expected) in cases {
        workspace.write("in", file);
        workspace.refuses("--input in --output out.npz", expected);
        assert_eq!(workspace.read("out.npz"), b"old");
    }
    workspace.refuses("--input x=absent.npy", "cannot read absent.npy: No such file");
    workspace.refuses("--input .", "Is a directory");
}

#[test]
fn a_zip_that_lies_about_its_size_is_refused_before_it_is_unpacked() {
    let header = npy("|u1", "4000000, 1000, 1", b"");
    let mut file = zip(Deflated, false, &[("x.npy", &header)]);
    let directory = file.windows(4).position(|bytes| bytes == b"PK\x01\x02").unwrap();
    file[directory + 24..][..4].copy_from_slice(&(4_000_000_000 + header.len() as u32).to_le_bytes());
    let workspace = Workspace::copying("u8");
    workspace.write("in.npz", file);
    workspace.refuses("--input in.npz", "it claims 40000000");
}

#[test]
fn empty_arrays_and_untidy_bools_work() {
    let workspace = Workspace::copying("bool");
    workspace.write("empty.npy", npy("|b1", "2, 0, 4", b""));
    assert_eq!(workspace.run("--input x=empty.npy"), "out0 (copy): bool [2, 0, 4] = []\n");
    workspace.write("x.npy", npy("|b1", "1, 1, 3", &[0, 7, 1]));
    workspace.run("--input x.npy --output out.npz");
    assert_eq!(unpack(&workspace.read("out.npz"))[0].2, [0, 1, 1]);
}

#[test]
fn bfloat16_travels_as_float32_in_numpy_files_and_as_itself_in_safetensors() {
    let (narrow, wide) = (0x3fc0u16.to_le_bytes(), 1.5f32.to_le_bytes());
    let workspace = Workspace::copying("bf16");
    for file in [npy("<f4", "1,1,1", &wide), npy("|V2", "1,1,1", &narrow), safetensors("BF16", "1,1,1", &narrow)] {
        workspace.write("in", file);
        workspace.run("--input in --output out.npz --then --input in --output out.safetensors");
        let (_, header, data) = unpack(&workspace.read("out.npz")).remove(0);
        assert!(header.contains("'<f4'") && data == wide);
        let saved = workspace.read("out.safetensors");
        let view = safetensors::SafeTensors::deserialize(&saved).unwrap().tensor("out0").unwrap();
        assert_eq!((view.dtype(), view.shape(), view.data()), (safetensors::Dtype::BF16, &[1; 3][..], &narrow[..]));
    }
    workspace.write("in", npy("<f4", "1,1,1", &1.001f32.to_le_bytes()));
    workspace.refuses("--input in", "must be bfloat16, which cannot hold its element 0");
}

#[test]
fn files_may_be_pipes() {
    let workspace = Workspace::copying("i64");
    let mut command = workspace.command("--input /dev/stdin --output /dev/stdout");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&npz(&[("x.npy", &npy("<i8", "2, 3, 4", &int64s()))])).unwrap();
    assert_eq!(unpack(&child.wait_with_output().unwrap().stdout)[0].2, int64s());
}
