//! Array files, made without the code under test.

use std::io::{Cursor, Read, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

pub fn npy_with(version: u8, header: &str, data: &[u8]) -> Vec<u8> {
    let size = (header.len() as u32).to_le_bytes();
    [b"\x93NUMPY", &[version, 0][..], &size[..if version == 1 { 2 } else { 4 }], header.as_bytes(), data].concat()
}

pub fn npy(descr: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    npy_with(1, &format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({shape}), }}\n"), data)
}

pub fn scalar(value: i64) -> Vec<u8> {
    npy("<i8", "", &value.to_le_bytes())
}

pub fn zip(method: CompressionMethod, zip64: bool, members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        zip.start_file(*name, SimpleFileOptions::default().compression_method(method).large_file(zip64)).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

pub fn npz(members: &[(&str, &[u8])]) -> Vec<u8> {
    zip(CompressionMethod::Stored, false, members)
}

pub fn safetensors(dtype: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let entry = format!(r#""dtype":"{dtype}","shape":[{shape}],"data_offsets":[0,{}]"#, data.len());
    let header = format!(r#"{{"__metadata__":{{"format":"pt"}},"x":{{{entry}}}}}"#);
    [&(header.len() as u64).to_le_bytes(), header.as_bytes(), data].concat()
}

/// The name, header and data of each array in a `.npz`.
pub fn unpack(npz: &[u8]) -> Vec<(String, String, Vec<u8>)> {
    let mut zip = ZipArchive::new(Cursor::new(npz)).unwrap();
    let members = zip.len();
    let unpack_one = |index| {
        let mut member = zip.by_index(index).unwrap();
        let mut bytes = Vec::new();
        member.read_to_end(&mut bytes).unwrap();
        let data = bytes.split_off(10 + usize::from(u16::from_le_bytes([bytes[8], bytes[9]])));
        assert_eq!((bytes.len() % 64, bytes.last()), (0, Some(&b'\n')));
        (member.name().unwrap().to_string(), String::from_utf8_lossy(&bytes[10..]).trim().to_owned(), data)
    };
    (0..members).map(unpack_one).collect()
}
