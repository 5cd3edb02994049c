//! NumPy's format for one array.
//!
//! The header is a Python literal. It is read by a parser that knows only the one flat dictionary that NumPy
//! writes, so that no header can make it recurse or backtrack.

use std::fs::File;
use std::io::{self, Read, Seek, Write};

use dynopt_runtime::{DType, ElementType, Tensor};

use super::Result;
use super::array::{Header, StoredArray};
use crate::FormatError::{self, Damaged, Unsupported};

pub const MAGIC: &[u8] = b"\x93NUMPY";

const MAX_HEADER_BYTES: usize = u16::MAX as usize;

/// NumPy's type codes. It has no bfloat16, and extensions that add one save it as two raw bytes.
const TYPE_CODES: [(&str, ElementType); 13] = [
    ("b1", ElementType::Plain(DType::Bool)),
    ("u1", ElementType::Plain(DType::U8)),
    ("i1", ElementType::Plain(DType::I8)),
    ("i2", ElementType::Plain(DType::I16)),
    ("i4", ElementType::Plain(DType::I32)),
    ("i8", ElementType::Plain(DType::I64)),
    ("f2", ElementType::Plain(DType::F16)),
    ("V2", ElementType::Plain(DType::BF16)),
    ("f4", ElementType::Plain(DType::F32)),
    ("f8", ElementType::Plain(DType::F64)),
    ("u2", ElementType::U16),
    ("u4", ElementType::U32),
    ("u8", ElementType::U64),
];

pub fn open_file(mut file: &File) -> Result<StoredArray<'_>> {
    file.rewind()?;
    open(file, file.metadata()?.len())
}

/// Reads the header from the start of `length` bytes.
pub fn open<'a>(mut reader: impl Read + 'a, length: u64) -> Result<StoredArray<'a>> {
    let mut consumed = 0;
    let mut read = |bytes: &mut [u8]| {
        consumed += bytes.len() as u64;
        reader.read_exact(bytes).map_err(FormatError::damaged("its header is cut short or damaged"))
    };
    let mut preamble = [0; 8];
    read(&mut preamble)?;
    if !preamble.starts_with(MAGIC) {
        return Err(Damaged("it is not a NumPy array".into()));
    }
    let mut size = [0; 4];
    match preamble[6] {
        1 => read(&mut size[..2])?,
        2 | 3 => read(&mut size)?,
        version => return Err(Unsupported(format!("it has .npy version {version}, and only 1 to 3 are known"))),
    }
    let size = u32::from_le_bytes(size) as usize;
    if size > MAX_HEADER_BYTES {
        return Err(Unsupported(format!("its header has {size} bytes, and the limit is {MAX_HEADER_BYTES}")));
    }
    let mut text = vec![0; size];
    read(&mut text)?;
    let header = parse_header(&String::from_utf8_lossy(&text))?;
    StoredArray::new(header, reader, length.saturating_sub(consumed))
}

fn parse_header(text: &str) -> Result<Header> {
    let malformed = "its header is malformed";
    let mut cursor = Cursor(text);
    let (mut descr, mut fortran_order, mut shape) = (None, None, None);
    if !cursor.eat("{") {
        return Err(Damaged(malformed.into()));
    }
    while !cursor.eat("}") {
        match cursor.string().filter(|_| cursor.eat(":")) {
            Some("descr") if cursor.eat("[") => {
                return Err(Unsupported("it is a structured array, which is not supported".into()));
            }
            Some("descr") => descr = cursor.string(),
            Some("fortran_order") => fortran_order = cursor.boolean(),
            Some("shape") => {
                shape = Some(cursor.sizes().ok_or_else(|| Damaged("its header has no valid shape".into()))?)
            }
            _ => return Err(Damaged(malformed.into())),
        }
        cursor.eat(",");
    }
    let (Some(descr), Some(fortran_order), Some(shape)) = (descr, fortran_order, shape) else {
        return Err(Damaged(malformed.into()));
    };
    let element = element_of(descr)?;
    Ok(Header { element, shape, big_endian: descr.starts_with('>'), fortran_order })
}

fn element_of(descr: &str) -> Result<ElementType> {
    let code = descr.trim_start_matches(['<', '>', '|', '=']);
    if let Some((_, element)) = TYPE_CODES.iter().find(|(known, _)| *known == code) {
        return Ok(*element);
    }
    let kind = match code.chars().next() {
        Some('O') => {
            return Err(Unsupported(
                "it holds pickled Python objects, which are never loaded; save a numeric array".into(),
            ));
        }
        Some('U' | 'S') => " (text)",
        Some('c') => " (complex)",
        Some('M' | 'm') => " (time)",
        _ => "",
    };
    Err(Unsupported(format!("its dtype '{}'{kind} is not supported", descr.escape_debug())))
}

/// The text that is still to be parsed.
struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    fn eat(&mut self, token: &str) -> bool {
        self.0.trim_start().strip_prefix(token).map(|rest| self.0 = rest).is_some()
    }

    fn until(&mut self, end: &str) -> Option<&'a str> {
        let (before, after) = self.0.split_once(end)?;
        self.0 = after;
        Some(before)
    }

    fn string(&mut self) -> Option<&'a str> {
        let quote = ["'", "\""].into_iter().find(|quote| self.eat(quote))?;
        self.until(quote)
    }

    fn boolean(&mut self) -> Option<bool> {
        if self.eat("True") { Some(true) } else { self.eat("False").then_some(false) }
    }

    fn sizes(&mut self) -> Option<Vec<usize>> {
        let items = self.eat("(").then(|| self.until(")"))??;
        // Python 2 wrote long integers as `3L`.
        items.trim().split_terminator(',').map(|size| size.trim().trim_end_matches('L').parse().ok()).collect()
    }
}

/// Writes bfloat16 as float32, which holds the same values and which NumPy can read.
pub fn write(out: &mut impl Write, tensor: &Tensor) -> Result<()> {
    if tensor.dtype() == DType::BF16 {
        return write(out, &tensor.convert(DType::F32).map_err(io::Error::other)?);
    }
    let (code, _) =
        TYPE_CODES.iter().find(|(_, element)| *element == tensor.element_type()).expect("every dtype has a code");
    let order = if tensor.dtype().size() == 1 { '|' } else { '<' };
    let sizes: String = tensor.shape().iter().map(|size| format!("{size},")).collect();
    let text = format!("{{'descr': '{order}{code}', 'fortran_order': False, 'shape': ({sizes})}}");

    // The header ends in a newline, and is padded so that the data starts at a multiple of 64.
    let preamble_bytes = MAGIC.len() + 4;
    let width = (preamble_bytes + text.len() + 1).next_multiple_of(64) - preamble_bytes - 1;
    out.write_all(MAGIC)?;
    out.write_all(&[1, 0])?;
    out.write_all(
        &u16::try_from(width + 1).map_err(|_| Unsupported("a result has too many axes".into()))?.to_le_bytes(),
    )?;
    writeln!(out, "{text:width$}")?;
    Ok(out.write_all(tensor.bytes())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_of_other_writers_are_read() {
        let header = parse_header(r#"{"shape":(2L, 3L),"fortran_order":True,"descr":">u2"}"#).unwrap();
        let element = ElementType::U16;
        assert_eq!(header, Header { element, shape: vec![2, 3], big_endian: true, fortran_order: true });
    }

    #[test]
    fn a_header_cut_anywhere_is_refused() {
        let text = "{'descr': '<f4', 'fortran_order': False, 'shape': (3,), }";
        assert_eq!(parse_header(text).unwrap().shape, [3]);
        assert!((0..text.len()).all(|end| parse_header(&text[..end]).is_err()));
    }

    #[test]
    fn shapes_that_are_not_sizes_are_refused() {
        for shape in ["(-1,)", "(1.5,)", "(,)", "((1,),)", "(99999999999999999999,)", "3"] {
            let text = format!("{{'descr': '<f4', 'fortran_order': False, 'shape': {shape}}}");
            assert_eq!(parse_header(&text).unwrap_err().to_string(), "its header has no valid shape");
        }
    }
}
