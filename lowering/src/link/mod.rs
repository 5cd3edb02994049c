//! Joins object files into the shared object that an artifact holds.
//!
//! LLVM's output for us needs only a few kinds of relocation, so this takes the place of a system linker, which would
//! have to be installed for each architecture. LLD's library is no help: it has global state, and may end the process.

mod elf;
mod relocation;

use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::CancelToken;
use inkwell::context::Context;
use inkwell::memory_buffer::MemoryBuffer;
use libloading::Library;
use object::elf::{Machine, SHF_ALLOC, SHF_EXECINSTR, SHF_TLS, SHF_WRITE};
use object::read::elf::{ElfFile64, ElfSection64, ElfSymbol64, FileHeader, SectionHeader};
use object::{
    LittleEndian, Object, ObjectSection, ObjectSymbol, RelocationFlags, RelocationTarget, SectionIndex, SymbolKind,
    SymbolScope,
};

use crate::Target;
use crate::llvm::{Form, compile_for_host};
use elf::{Definition, Image, LIBRARIES, Place, Pointee, Region};
use relocation::{Field, Route, Stub};

/// The functions that LLVM calls to convert f16 numbers on a CPU that has no instruction for it.
const HALVES: &str = include_str!("halves.ll");
const HALF_CONVERSIONS: [&str; 3] = ["__extendhfsf2", "__truncsfhf2", "__truncdfhf2"];

type File<'a> = ElfFile64<'a, LittleEndian>;

pub fn shared_object(objects: &[Vec<u8>], target: &Target, cancel: &CancelToken) -> Result<Vec<u8>> {
    let halves;
    let mut files = objects.iter().map(|bytes| File::parse(bytes).map_err(failure)).collect::<Result<Vec<_>>>()?;
    if undefined(&files).iter().any(|name| HALF_CONVERSIONS.contains(name)) {
        let (context, text) = (Context::create(), [HALVES.as_bytes(), b"\0"].concat());
        let module = context.create_module_from_ir(MemoryBuffer::create_from_memory_range_copy(&text, "halves"));
        halves = compile_for_host(&module.map_err(failure)?, &context, target, Form::Object, cancel)?;
        files.push(File::parse(&halves).map_err(failure)?);
    }
    Linker::new(&files)?.link()
}

fn failure(cause: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::error(format!("cannot link the generated code: {cause}")).due_to(Fault::Linker)
}

/// The names that some file uses and none defines, in order.
fn undefined<'a>(files: &[File<'a>]) -> Vec<&'a str> {
    let mut is_defined = BTreeMap::new();
    for symbol in files.iter().flat_map(|file| file.symbols()).filter(|symbol| symbol.is_global()) {
        *is_defined.entry(symbol.name().unwrap_or_default()).or_default() |= !symbol.is_undefined();
    }
    is_defined.into_iter().filter(|&(_, is_defined): &(_, bool)| !is_defined).map(|(name, _)| name).collect()
}

/// Asks this machine's libraries, whose functions have the same names on every architecture.
fn check_imports(names: &[&str]) -> Result<()> {
    // SAFETY: the system's C and math libraries are safe to initialise.
    let libraries = LIBRARIES.map(|name| unsafe { Library::new(name) }.ok());
    // SAFETY: the symbol is not used.
    let has = |library: &Library, name: &str| unsafe { library.get::<*const ()>(name.as_bytes()) }.is_ok();
    match names.iter().find(|name| !libraries.iter().flatten().any(|library| has(library, name))) {
        Some(name) => Err(failure(format!("it uses `{name}`, which is not in the C library"))),
        None => Ok(()),
    }
}

/// `None` for a section that is not loaded.
fn region_of(section: &ElfSection64<'_, '_, LittleEndian>) -> Result<Option<Region>> {
    let flags = section.elf_section_header().sh_flags(LittleEndian);
    Ok(match [SHF_ALLOC, SHF_TLS, SHF_EXECINSTR, SHF_WRITE].map(|flag| flags.0 & flag.0 != 0) {
        [false, ..] => None,
        [_, true, ..] => return Err(failure("it has thread-local variables")),
        [_, _, true, _] => Some(Region::Code),
        [.., false] => Some(Region::Constants),
        [.., true] => Some(Region::Variables),
    })
}

struct Linker<'f, 'a> {
    files: &'f [File<'a>],
    machine: Machine,
    image: Image<'a>,
    /// By the number of the file, and the section's index in it.
    sections: HashMap<(usize, SectionIndex), Place>,
    globals: HashMap<&'a str, Pointee>,
    /// For each import, the code that jumps to it.
    stubs: Vec<Place>,
    /// The global offset table: the words that the loader fills with addresses.
    slots: HashMap<Pointee, Place>,
}

impl<'f, 'a> Linker<'f, 'a> {
    /// Gives each section and each symbol its address.
    fn new(files: &'f [File<'a>]) -> Result<Self> {
        let machine = files[0].elf_header().e_machine(LittleEndian);
        let imports = undefined(files);
        check_imports(&imports)?;
        let globals = imports.iter().enumerate().map(|(number, &name)| (name, Pointee::Import(number))).collect();
        let mut image = Image::new(machine, imports.clone());
        let stubs = imports.iter().map(|_| image.append(Region::Code, Stub::of(machine).code, 16)).collect();
        let mut linker =
            Self { files, machine, image, sections: HashMap::new(), globals, stubs, slots: HashMap::new() };
        [Region::Code, Region::Constants, Region::Variables].into_iter().try_for_each(|region| linker.place(region))?;
        linker.define_symbols()?;
        Ok(linker)
    }

    fn place(&mut self, region: Region) -> Result<()> {
        for (number, file) in self.files.iter().enumerate() {
            for section in file.sections() {
                if region_of(&section)? == Some(region) {
                    let mut bytes = section.data().map_err(failure)?.to_vec();
                    bytes.resize(section.size() as usize, 0);
                    let place = self.image.append(region, &bytes, section.align());
                    self.sections.insert((number, section.index()), place);
                }
            }
        }
        Ok(())
    }

    fn define_symbols(&mut self) -> Result<()> {
        for (number, file) in self.files.iter().enumerate() {
            for symbol in file.symbols() {
                let Some(place) = self.place_of(number, &symbol) else { continue };
                let name = symbol.name().map_err(failure)?;
                if symbol.is_global() {
                    self.globals.insert(name, Pointee::Own(place));
                }
                if symbol.kind() == SymbolKind::Text {
                    let is_exported = symbol.scope() == SymbolScope::Dynamic;
                    self.image.functions.push(Definition { name, place, bytes: symbol.size(), is_exported });
                }
            }
        }
        Ok(())
    }

    fn place_of(&self, file: usize, symbol: &ElfSymbol64<'a, '_, LittleEndian>) -> Option<Place> {
        Some(self.sections.get(&(file, symbol.section_index()?))?.plus(symbol.address()))
    }

    fn link(mut self) -> Result<Vec<u8>> {
        for (import, stub) in self.stubs.clone().into_iter().enumerate() {
            let slot = self.slot(Pointee::Import(import));
            for &(offset, field, addend) in Stub::of(self.machine).fields {
                self.patch(stub.plus(offset), field, slot, addend)?;
            }
        }
        for (number, file) in self.files.iter().enumerate() {
            for section in file.sections() {
                let Some(&start) = self.sections.get(&(number, section.index())) else { continue };
                section
                    .relocations()
                    .try_for_each(|(at, relocation)| self.relocate(number, start.plus(at), &relocation))?;
            }
        }
        Ok(self.image.finish())
    }

    fn relocate(&mut self, file: usize, at: Place, relocation: &object::Relocation) -> Result<()> {
        let unsupported = || failure(format!("it has a relocation of an unknown kind, {:?}", relocation.flags()));
        let (RelocationFlags::Elf { r_type }, RelocationTarget::Symbol(index)) =
            (relocation.flags(), relocation.target())
        else {
            return Err(unsupported());
        };
        let symbol = self.files[file].symbol_by_index(index).map_err(failure)?;
        let global = || self.globals.get(symbol.name().ok()?).copied();
        let pointee = self.place_of(file, &symbol).map(Pointee::Own).or_else(global).ok_or_else(unsupported)?;
        let (field, place) = match (Route::of(self.machine, r_type).ok_or_else(unsupported)?, pointee) {
            (Route::Direct(field) | Route::Call(field), Pointee::Own(place)) => (field, place),
            (Route::Call(field), Pointee::Import(import)) => (field, self.stubs[import]),
            (Route::Slot(field), _) => (field, self.slot(pointee)),
            (Route::Pointer, _) if at.region == Region::Variables => {
                self.image.point(at, pointee, relocation.addend());
                return Ok(());
            }
            _ => return Err(unsupported()),
        };
        self.patch(at, field, place, relocation.addend())
    }

    fn slot(&mut self, pointee: Pointee) -> Place {
        *self.slots.entry(pointee).or_insert_with(|| {
            let slot = self.image.append(Region::Variables, &[0; 8], 8);
            self.image.point(slot, pointee, 0);
            slot
        })
    }

    fn patch(&mut self, at: Place, field: Field, to: Place, addend: i64) -> Result<()> {
        let word = self.image.word_mut(at);
        let filled = field.fill(u32::from_le_bytes(*word), at.address() as i64, to.address() as i64 + addend);
        *word = filled.ok_or_else(|| failure("it is too large for the reach of a branch"))?.to_le_bytes();
        Ok(())
    }
}
