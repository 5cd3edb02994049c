//! The first line of a reproducer, which is a comment that holds the flags as JSON.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use dynopt_dialects::{Diagnostic, Result};
use serde::{Deserialize, Serialize};

use super::flags::is_harmless;

const MARK: &str = "// dynopt reproducer: ";
const LONGEST_HEADER: u64 = 1 << 20;

pub struct Replay {
    pub flags: Vec<OsString>,
    /// The file to run them on, if the fault was in reading it, and it is not text.
    pub input: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Header {
    flags: Vec<Word>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    input: Option<Word>,
}

/// A path need not be UTF-8, but a string of JSON must.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Word {
    Text(String),
    Bytes(Vec<u8>),
}

impl Word {
    fn of(word: impl AsRef<OsStr>) -> Self {
        let word = word.as_ref();
        word.to_str().map_or_else(|| Self::Bytes(word.as_bytes().to_vec()), |text| Self::Text(text.to_owned()))
    }

    fn into_os_string(self) -> OsString {
        match self {
            Self::Text(text) => text.into(),
            Self::Bytes(bytes) => OsString::from_vec(bytes),
        }
    }
}

impl Replay {
    /// The file may be a stranger's, so it is refused if a flag could do more than compile.
    pub fn read(path: &Path) -> Result<Self> {
        let unreadable = |why: String| Diagnostic::error(format!("cannot replay {}: {why}", path.display()));
        let mut line = Vec::new();
        File::open(path)
            .and_then(|file| BufReader::new(file.take(LONGEST_HEADER)).read_until(b'\n', &mut line))
            .map_err(|error| unreadable(error.to_string()))?;
        let line = String::from_utf8_lossy(&line);
        let header = line.trim_start_matches('\u{feff}').strip_prefix(MARK);
        let header = header.ok_or_else(|| unreadable("it is not a reproducer".to_owned()))?;
        let Header { flags, input } = serde_json::from_str(header).map_err(|error| unreadable(error.to_string()))?;
        let flags: Vec<_> = flags.into_iter().map(Word::into_os_string).collect();
        match flags.iter().find(|flag| !is_harmless(flag)) {
            Some(flag) => Err(unreadable(format!("a reproducer may not hold `{}`", flag.display()))),
            None => Ok(Self { flags, input: input.map(|input| input.into_os_string().into()) }),
        }
    }

    pub(crate) fn header(&self) -> Result<String> {
        let header =
            Header { flags: self.flags.iter().map(Word::of).collect(), input: self.input.as_ref().map(Word::of) };
        Ok(format!("{MARK}{}\n", serde_json::to_string(&header).map_err(Diagnostic::error)?))
    }
}
