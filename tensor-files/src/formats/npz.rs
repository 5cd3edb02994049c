//! NumPy's zip of `.npy` files.

use std::fs::File;
use std::io::{self, BufReader, Seek, SeekFrom, Write};

use dynopt_runtime::Tensor;
use zip::read::{ArchiveOffset, Config};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::array::StoredArray;
use super::{Result, npy};
use crate::FormatError::{self, Damaged, Unsupported};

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
        // The file starts with a zip header. Left to guess the offset, the reader goes wrong for some names.
        let config = Config { archive_offset: ArchiveOffset::Known(0) };
        let zip = ZipArchive::with_config(config, BufReader::new(file))
            .map_err(FormatError::damaged("it is truncated or damaged"))?;
        let array_at = |index| Some((zip.name_for_index(index)?.ok()?.strip_suffix(".npy")?.to_owned(), index));
        let arrays: Vec<_> = (0..zip.len()).filter_map(array_at).collect();
        if arrays.is_empty() && !zip.is_empty() {
            return Err(Unsupported(
                "it is a zip file with no .npy arrays; save inputs with numpy.savez or safetensors, not torch.save"
                    .into(),
            ));
        }
        Ok(Self { zip, file_bytes, arrays })
    }

    pub fn names(&self) -> Vec<String> {
        self.arrays.iter().map(|(name, _)| name.clone()).collect()
    }

    pub fn open_array(&mut self, array: usize) -> Result<StoredArray<'_>> {
        let member = self.zip.by_index(self.arrays[array].1)?;
        let (size, stored) = (member.size(), member.compressed_size().min(self.file_bytes));
        let expansion = if member.compression() == CompressionMethod::Stored { 1 } else { MAX_COMPRESSION };
        if size > stored.saturating_mul(expansion) {
            return Err(Damaged(format!("it claims {size} bytes, which {stored} cannot hold")));
        }
        npy::open(member, size)
    }
}

pub fn write(out: &mut (impl Write + Seek), arrays: &[(&str, &Tensor)]) -> Result<()> {
    // Like NumPy, always leave room for sizes past 4 GiB.
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored).large_file(true);
    let mut out = Deferring { out, position: 0, length: 0, failure: None };
    let mut zip = ZipWriter::new(&mut out);
    for (name, tensor) in arrays {
        zip.start_file(format!("{name}.npy"), options)?;
        npy::write(&mut zip, tensor)?;
    }
    zip.finish()?;
    out.failure.map_or(Ok(()), |failure| Err(failure.into()))
}

/// Keeps the first failure for later, and discards what follows it. A `ZipWriter` that saw the failure would try
/// again when dropped, and print to standard error.
struct Deferring<W> {
    out: W,
    position: u64,
    length: u64,
    failure: Option<io::Error>,
}

impl<W> Deferring<W> {
    fn attempt(&mut self, step: impl FnOnce(&mut W) -> io::Result<()>) {
        self.failure = self.failure.take().or_else(|| step(&mut self.out).err());
    }
}

impl<W: Write> Write for Deferring<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(|out| out.write_all(bytes));
        self.position += bytes.len() as u64;
        self.length = self.length.max(self.position);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(W::flush);
        Ok(())
    }
}

impl<W: Seek> Seek for Deferring<W> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.attempt(|out| out.seek(to).map(drop));
        self.position = match to {
            SeekFrom::Start(position) => position,
            SeekFrom::Current(step) => self.position.saturating_add_signed(step),
            SeekFrom::End(step) => self.length.saturating_add_signed(step),
        };
        Ok(self.position)
    }
}
