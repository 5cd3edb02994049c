//! NumPy's zip of `.npy` files.

use std::fs::File;
use std::io::{BufReader, Seek, Write};

use anyhow::{Context, Result, ensure};
use dynopt_runtime::Tensor;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::array::StoredArray;
use super::npy;

/// Deflate cannot shrink anything by more than this factor.
const MAX_COMPRESSION: u64 = 1032;

pub struct Archive {
    zip: ZipArchive<BufReader<File>>,
    file_bytes: u64,
    /// The name of each array, and its index in the zip.
    arrays: Vec<(String, usize)>,
}

impl Archive {
    pub fn open(file: File) -> Result<Self> {
        let file_bytes = file.metadata()?.len();
        let zip = ZipArchive::new(BufReader::new(file)).context("it is truncated or damaged")?;
        let array_at = |index| Some((zip.name_for_index(index)?.ok()?.strip_suffix(".npy")?.to_owned(), index));
        let arrays: Vec<_> = (0..zip.len()).filter_map(array_at).collect();
        ensure!(
            !arrays.is_empty() || zip.is_empty(),
            "it is a zip file with no .npy arrays; save inputs with numpy.savez or safetensors, not torch.save"
        );
        Ok(Self { zip, file_bytes, arrays })
    }

    pub fn names(&self) -> Vec<String> {
        self.arrays.iter().map(|(name, _)| name.clone()).collect()
    }

    pub fn open_array(&mut self, array: usize) -> Result<StoredArray<'_>> {
        let member = self.zip.by_index(self.arrays[array].1)?;
        let (size, stored) = (member.size(), member.compressed_size().min(self.file_bytes));
        let expansion = if member.compression() == CompressionMethod::Stored { 1 } else { MAX_COMPRESSION };
        ensure!(size <= stored.saturating_mul(expansion), "it claims {size} bytes, which {stored} cannot hold");
        npy::open(member, size)
    }
}

pub fn write(out: &mut (impl Write + Seek), arrays: &[(&str, &Tensor)]) -> Result<()> {
    // Like NumPy, always leave room for sizes past 4 GiB.
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored).large_file(true);
    let mut zip = ZipWriter::new(out);
    for (name, tensor) in arrays {
        zip.start_file(format!("{name}.npy"), options)?;
        npy::write(&mut zip, tensor)?;
    }
    zip.finish()?;
    Ok(())
}
