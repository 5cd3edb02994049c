//! The zip container.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{Cursor, Read};
use std::path::Path;

use dynopt_dialects::{Diagnostic, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use zip::read::{ArchiveOffset, Config};
use zip::{CompressionMethod, ZipArchive};

use super::schema::{Program, Version};
use crate::storage::Bytes;

const SCHEMA_MAJOR: i64 = 8;
/// A later minor version only adds to the schema, so it is read if it uses nothing new.
const NEWEST_SCHEMA_MINOR: i64 = 20;
pub const SUPPORTED_PYTORCH: &str = "PyTorch 2.13 to 2.16";
/// The most bytes in one JSON file.
const MAX_JSON_BYTES: u64 = 1 << 30;
/// A compressed archive may grow to this many times its size, or to `ALWAYS_INFLATED_BYTES` if that is more.
const MAX_INFLATION: u64 = 100;
const ALWAYS_INFLATED_BYTES: u64 = 256 << 20;

pub struct Archive {
    file: Bytes,
    zip: RefCell<ZipArchive<Cursor<Bytes>>>,
    /// The folder that holds everything, with its slash.
    root: String,
    model: String,
    opened: RefCell<HashMap<String, Bytes>>,
}

impl Archive {
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(Bytes::read(path)?)
    }

    pub fn new(file: Bytes) -> Result<Self> {
        // The reader's guess at where an archive starts is wrong for some of PyTorch's, so it is only a last resort.
        let open = |archive_offset| ZipArchive::with_config(Config { archive_offset }, Cursor::new(file.clone()));
        let zip = open(ArchiveOffset::Known(0)).or_else(|_| open(ArchiveOffset::Detect)).map_err(|error| {
            let cause = if file.as_ref().starts_with(b"PK") { "is cut short or damaged" } else { "is not a zip" };
            Diagnostic::error(format!("not a .pt2 archive: the file {cause} ({error})"))
        })?;
        let limit = ALWAYS_INFLATED_BYTES.max(MAX_INFLATION.saturating_mul(file.as_ref().len() as u64));
        let inflated = (0..zip.len()).filter_map(|index| zip.by_index_data(index).ok()).map(|entry| entry.size());
        let inflated = inflated.fold(0, u64::saturating_add);
        ensure!(inflated <= limit, "the archive would unpack to {inflated} bytes, but the limit is {limit}");
        let names: Vec<String> = zip.file_names().filter_map(|name| Some(name.ok()?.into_owned())).collect();
        let (root, model) = find_model(&names)?;
        let archive = Self { file, zip: RefCell::new(zip), root, model, opened: RefCell::default() };
        if archive.has("byteorder") {
            let order = archive.read("byteorder")?;
            ensure!(order.as_ref().trim_ascii() == b"little", "only little-endian archives are supported");
        }
        Ok(archive)
    }

    /// The name under which the program was saved.
    pub fn model(&self) -> &str {
        &self.model
    }

    pub fn has(&self, name: &str) -> bool {
        self.zip.borrow().index_for_name(&format!("{}{name}", self.root)).is_some()
    }

    /// An entry's bytes: in place if it is stored, else unpacked.
    pub fn read(&self, name: &str) -> Result<Bytes> {
        if let Some(bytes) = self.opened.borrow().get(name) {
            return Ok(bytes.clone());
        }
        let bytes = self.unpack(name).map_err(|why| Diagnostic::error(format!("cannot read {name}: {why}")))?;
        self.opened.borrow_mut().insert(name.to_owned(), bytes.clone());
        Ok(bytes)
    }

    fn unpack(&self, name: &str) -> std::result::Result<Bytes, Box<dyn std::error::Error>> {
        let mut zip = self.zip.borrow_mut();
        let entry = zip.by_name(&format!("{}{name}", self.root))?;
        let size = entry.size();
        if name.ends_with(".json") && size > MAX_JSON_BYTES {
            return Err(format!("it has {size} bytes, but the limit is {MAX_JSON_BYTES}").into());
        }
        if entry.compression() == CompressionMethod::Stored {
            let bytes = entry.data_start().and_then(|start| self.file.part(start, size));
            let bytes = bytes.ok_or("it reaches past the end of the file")?;
            // PyTorch can be told to leave checksums out.
            let is_intact = entry.crc32() == 0 || entry.crc32() == crc32fast::hash(bytes.as_ref());
            return if is_intact { Ok(bytes) } else { Err("it is damaged: its checksum is wrong".into()) };
        }
        let mut buffer = Vec::new();
        buffer.try_reserve_exact(size.try_into()?)?;
        entry.take(size + 1).read_to_end(&mut buffer)?;
        if buffer.len() as u64 != size {
            return Err("it is not the size that the archive says".into());
        }
        Ok(buffer.into())
    }

    pub fn json<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        parse(self.read(name)?.as_ref(), name)
    }

    pub fn program(&self) -> Result<Program> {
        let name = format!("models/{}.json", self.model);
        read_program(self.read(&name)?.as_ref(), &name)
    }
}

fn parse<T: DeserializeOwned>(json: &[u8], name: &str) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| Diagnostic::error(format!("{name} is malformed: {error}")))
}

pub fn read_program(json: &[u8], name: &str) -> Result<Program> {
    #[derive(Deserialize)]
    struct Versioned {
        schema_version: Version,
    }
    let program = parse::<Program>(json, name);
    // Another schema is the likeliest reason for a program not to parse.
    let Version { major, minor } = match &program {
        Ok(program) => program.schema_version,
        Err(_) => parse::<Versioned>(json, name)?.schema_version,
    };
    ensure!(
        major == SCHEMA_MAJOR,
        "the export has schema version {major}.{minor}, but only {SCHEMA_MAJOR}.x is supported: \
         export it again with {SUPPORTED_PYTORCH}"
    );
    program.map_err(|error| match minor {
        ..=NEWEST_SCHEMA_MINOR => error,
        _ => error.with_note(format!(
            "its schema version, {major}.{minor}, is newer than this dynopt knows: export it again with \
             {SUPPORTED_PYTORCH}"
        )),
    })
}

/// The root folder, and the name of the one program in it.
fn find_model(names: &[String]) -> Result<(String, String)> {
    let split = |name: &String| {
        let (folder, model) = name.strip_suffix(".json")?.rsplit_once('/')?;
        let root = folder.strip_suffix("models").filter(|root| root.is_empty() || root.ends_with('/'))?;
        // Archivers on macOS add a hidden twin of each file.
        (!model.starts_with("._")).then(|| (root.to_owned(), model.to_owned()))
    };
    let mut models: Vec<_> = names.iter().filter_map(split).collect();
    let has = |ending: &str| names.iter().any(|name| name.ends_with(ending));
    ensure!(models.len() < 2, "the archive holds {} programs: save each in its own file", models.len());
    match models.pop() {
        Some(model) => Ok(model),
        None if has("serialized_exported_program.json") => {
            bail!("this is the export format of PyTorch 2.7 and earlier: export it again with {SUPPORTED_PYTORCH}")
        }
        None if has("data.pkl") => {
            bail!("this is a pickle from torch.save or TorchScript, not a .pt2 archive: use torch.export.save")
        }
        None => bail!("not a .pt2 archive: the zip has no models/model.json"),
    }
}
