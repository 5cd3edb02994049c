//! Reads the input, and tells its format from its contents.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use dynopt_dialects::{Diagnostic, Fault, Result, Weights};
use dynopt_import::{OnnxFile, starts_like_onnx};
use dynopt_runtime::Metadata;
use tempfile::TempPath;

/// Weights are kept outside the IR, so no real program comes near this.
const MAX_IR_BYTES: u64 = 256 << 20;
/// No protobuf message is larger.
const MAX_ONNX_BYTES: u64 = 2 << 30;
const SNIFFED_BYTES: u64 = 512;
const SPLIT_MARKER: &str = "// -----";

pub(crate) struct Source {
    /// The file name in locations and messages.
    pub name: String,
    /// `None` for standard input or a pipe.
    pub file: Option<PathBuf>,
    pub contents: Contents,
    /// Those that a host has given in memory.
    pub weights: Weights,
    /// For the artifact.
    pub metadata: Metadata,
}

pub(crate) enum Contents {
    /// With no byte-order mark, and `\n` for each line end.
    Text(String),
    Bytecode(Vec<u8>),
    /// Bytecode that this process wrote, and so can trust.
    OwnBytecode(Vec<u8>),
    /// A `.pt2` file.
    Export(PathBuf),
    /// A copy of a `.pt2` file that came from a stream.
    SpooledExport(TempPath),
    Onnx(OnnxFile),
    /// A graph from `torch.compile`, in the JSON of an export.
    Traced(String),
    /// A program for each entry, with its name.
    Entries(Vec<(String, Source)>),
}

impl Source {
    /// `None` is standard input.
    pub fn read(path: Option<&Path>) -> Result<Self> {
        let name = path.map_or("<stdin>".into(), |path| path.display().to_string());
        let file = path.filter(|path| path.is_file() && !is_descriptor(path)).map(Path::to_owned);
        let contents = match path {
            Some(path) => File::open(path).and_then(|opened| Contents::read(opened, file.as_deref())),
            None => Contents::read(io::stdin().lock(), None),
        };
        Self::new(name, file, contents)
    }

    pub fn of_entries(entries: Vec<(String, Self)>) -> Result<Self> {
        Self::new("<entries>".to_owned(), None, Ok(Contents::Entries(entries)))
    }

    /// The sources of its entries, or else itself.
    pub fn parts(&self) -> Vec<&Self> {
        match &self.contents {
            Contents::Entries(entries) => entries.iter().map(|(_, source)| source).collect(),
            _ => vec![self],
        }
    }

    pub fn of_bytes(bytes: &[u8], name: &str) -> Result<Self> {
        Self::new(name.to_owned(), None, Contents::read(bytes, None))
    }

    pub(crate) fn new(name: String, file: Option<PathBuf>, contents: io::Result<Contents>) -> Result<Self> {
        let contents = contents.map_err(|error| {
            let fault = (error.kind() != io::ErrorKind::Other).then_some(Fault::File);
            Diagnostic { fault, ..Diagnostic::error(format!("cannot read {name}: {error}")) }
        })?;
        Ok(Self { name, file, contents, weights: Weights::new(), metadata: Metadata::default() })
    }

    /// Where the paths that the IR gives start from.
    pub fn folder(&self) -> &Path {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    /// The weights that replace the program's own. Those of a traced graph are its own, and the importer takes them.
    pub fn replacement_weights(&self) -> Weights {
        if matches!(self.contents, Contents::Traced(_)) { Weights::new() } else { self.weights.clone() }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.contents {
            Contents::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The pieces between `// -----` lines, each after enough empty lines to keep its line numbers.
    pub fn split(&self) -> Result<impl Iterator<Item = Self>> {
        let text =
            self.text().ok_or_else(|| Diagnostic::error(format!("{} cannot be split: it is not text", self.name)))?;
        let mut pieces = vec![(0, String::new())];
        for (number, line) in text.split_inclusive('\n').enumerate() {
            match pieces.last_mut() {
                Some((_, piece)) if line.trim() != SPLIT_MARKER => *piece += line,
                _ => pieces.push((number + 1, String::new())),
            }
        }
        Ok(pieces.into_iter().map(|(skipped, piece)| Self {
            name: self.name.clone(),
            file: self.file.clone(),
            contents: Contents::Text("\n".repeat(skipped) + &piece),
            weights: self.weights.clone(),
            metadata: self.metadata.clone(),
        }))
    }
}

/// Whether the path would mean another file, or none, to another process.
pub(crate) fn is_descriptor(path: &Path) -> bool {
    ["/dev/stdin", "/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|place| path.starts_with(place))
}

impl Contents {
    fn read(mut stream: impl Read, file: Option<&Path>) -> io::Result<Self> {
        let mut bytes = Vec::new();
        stream.by_ref().take(SNIFFED_BYTES).read_to_end(&mut bytes)?;
        if bytes.starts_with(b"PK") {
            let Some(file) = file else {
                let mut copy = tempfile::NamedTempFile::new()?;
                io::copy(&mut bytes.as_slice().chain(stream), &mut copy)?;
                return Ok(Self::SpooledExport(copy.into_temp_path()));
            };
            return Ok(Self::Export(file.to_owned()));
        }
        let is_named_onnx = file.and_then(Path::extension).is_some_and(|end| end.eq_ignore_ascii_case("onnx"));
        if starts_like_onnx(&bytes) || is_named_onnx {
            return Ok(Self::Onnx(match file {
                Some(file) => OnnxFile::Path(file.to_owned()),
                None => OnnxFile::Memory(read_rest(bytes, stream, MAX_ONNX_BYTES)?.into()),
            }));
        }
        let is_bytecode = bytes.starts_with(b"ML\xefR");
        if !is_bytecode && utf16_order(&bytes).is_none() && bytes.contains(&0) {
            return Err(io::Error::other(
                "it is not a .pt2 or ONNX file, MLIR bytecode, or text in UTF-8 or marked UTF-16",
            ));
        }
        if file.is_some_and(|file| !is_bytecode && needs_binary(file, &bytes)) {
            return Err(io::Error::other("it is empty, cut short, or not what its extension says"));
        }
        let bytes = read_rest(bytes, stream, MAX_IR_BYTES)?;
        if is_bytecode { Ok(Self::Bytecode(bytes)) } else { decode(&bytes).map(Self::Text).map_err(io::Error::other) }
    }
}

fn read_rest(mut bytes: Vec<u8>, stream: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    stream.take(limit).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("it is larger than the limit of {} MiB", limit >> 20)));
    }
    Ok(bytes)
}

/// Whether a file that is named as a binary format, and lacks its magic number, is not MLIR text either.
fn needs_binary(file: &Path, start: &[u8]) -> bool {
    let is_named_binary =
        file.extension().is_some_and(|end| ["pt2", "mlirbc"].iter().any(|e| end.eq_ignore_ascii_case(e)));
    let text = String::from_utf8_lossy(start).replace('\0', "");
    let text = text.trim_start_matches(|letter: char| !letter.is_ascii_graphic());
    is_named_binary && !["module", "func.", "\"", "//", "#", "!"].iter().any(|start| text.starts_with(start))
}

fn utf16_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match bytes {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

pub(crate) fn decode(bytes: &[u8]) -> std::result::Result<String, String> {
    let text = match (utf16_order(bytes), bytes.as_chunks()) {
        (Some(order), (pairs, [])) => {
            let units: Vec<u16> = pairs.iter().copied().map(order).collect();
            String::from_utf16(&units).map_err(|_| "it is marked as UTF-16, but is not")?
        }
        (Some(_), _) => return Err("it is marked as UTF-16, but has an odd number of bytes".to_owned()),
        (None, _) => decode_utf8(bytes)?,
    };
    if text.contains('\0') {
        return Err("it has a NUL character, so it is not text in UTF-8 or marked UTF-16".to_owned());
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Bytes of another encoding do no harm on a line that is only a comment.
fn decode_utf8(bytes: &[u8]) -> std::result::Result<String, String> {
    let is_readable = |line: &[u8]| str::from_utf8(line).is_ok() || line.trim_ascii_start().starts_with(b"//");
    match bytes.split(|&byte| byte == b'\n').position(|line| !is_readable(line)) {
        Some(index) => Err(format!("line {} is not UTF-8; save the file as UTF-8", index + 1)),
        None => Ok(String::from_utf8_lossy(bytes).into_owned()),
    }
}
