//! Lays out an ELF shared object, with the tables that the loader, debuggers and profilers read.
//!
//! The file is the headers, the code and the constants, which are one segment; the variables and the loader's tables,
//! which are a writable one; and the symbols and section headers, which are not loaded.

use std::collections::BTreeMap;
use std::ops::Range;

use object::elf::{self, Dyn64, FileHeader64, Machine, ProgramHeader64, Rela64, SectionHeader64, Sym64, SymbolSection};
use object::pod::{bytes_of, bytes_of_slice};
use object::{LittleEndian, Pod};

/// Where imports come from.
pub(super) const LIBRARIES: [&str; 2] = ["libc.so.6", "libm.so.6"];

/// The largest page of either architecture. The writable segment is this much further on in memory than in the file, so
/// the two never share a page.
const PAGE_BYTES: u64 = 1 << 16;
const SEGMENTS: usize = 4;
const HEADER_BYTES: usize = size_of::<FileHeader64<LittleEndian>>();
const SEGMENT_BYTES: usize = size_of::<ProgramHeader64<LittleEndian>>();

/// The sections, in the order of the file. Each one's number is its index among the section headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Region {
    Code = 1,
    Constants,
    Variables,
    LoaderSymbols,
    LoaderNames,
    Hash,
    Relocations,
    Dynamic,
    Symbols,
    Names,
}

impl Region {
    const ALL: [(Self, &str, elf::SectionType); 10] = [
        (Self::Code, ".text", elf::SHT_PROGBITS),
        (Self::Constants, ".rodata", elf::SHT_PROGBITS),
        (Self::Variables, ".data", elf::SHT_PROGBITS),
        (Self::LoaderSymbols, ".dynsym", elf::SHT_DYNSYM),
        (Self::LoaderNames, ".dynstr", elf::SHT_STRTAB),
        (Self::Hash, ".hash", elf::SHT_HASH),
        (Self::Relocations, ".rela.dyn", elf::SHT_RELA),
        (Self::Dynamic, ".dynamic", elf::SHT_DYNAMIC),
        (Self::Symbols, ".symtab", elf::SHT_SYMTAB),
        (Self::Names, ".strtab", elf::SHT_STRTAB),
    ];

    fn flags(self) -> elf::SectionFlags {
        match self {
            Self::Code => elf::SHF_ALLOC | elf::SHF_EXECINSTR,
            Self::Constants => elf::SHF_ALLOC,
            Self::Symbols | Self::Names => elf::SectionFlags(0),
            _ => elf::SHF_ALLOC | elf::SHF_WRITE,
        }
    }

    /// For a table: the bytes of an entry, and the section that its entries refer to.
    fn entries(self) -> Option<(usize, Self)> {
        match self {
            Self::LoaderSymbols => Some((size_of::<Sym64<LittleEndian>>(), Self::LoaderNames)),
            Self::Hash => Some((size_of::<u32>(), Self::LoaderSymbols)),
            Self::Relocations => Some((size_of::<Rela64<LittleEndian>>(), Self::LoaderSymbols)),
            Self::Dynamic => Some((size_of::<Dyn64<LittleEndian>>(), Self::LoaderNames)),
            Self::Symbols => Some((size_of::<Sym64<LittleEndian>>(), Self::Names)),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub region: Region,
    /// In the file.
    offset: u64,
}

impl Place {
    pub fn plus(self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes, ..self }
    }

    pub fn address(self) -> u64 {
        match self.region {
            Region::Code | Region::Constants => self.offset,
            Region::Symbols | Region::Names => 0,
            _ => self.offset + PAGE_BYTES,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Pointee {
    Own(Place),
    Import(usize),
}

pub(super) struct Definition<'a> {
    pub name: &'a str,
    pub place: Place,
    pub bytes: u64,
    pub is_exported: bool,
}

pub(super) struct Image<'a> {
    pub functions: Vec<Definition<'a>>,
    machine: Machine,
    imports: Vec<&'a str>,
    file: Vec<u8>,
    regions: BTreeMap<Region, Range<u64>>,
    relocations: Vec<Rela64<LittleEndian>>,
}

impl<'a> Image<'a> {
    pub fn new(machine: Machine, imports: Vec<&'a str>) -> Self {
        let file = vec![0; HEADER_BYTES + SEGMENTS * SEGMENT_BYTES];
        Self { functions: Vec::new(), machine, imports, file, regions: BTreeMap::new(), relocations: Vec::new() }
    }

    /// Regions must be filled in their order.
    pub fn append(&mut self, region: Region, bytes: &[u8], alignment: u64) -> Place {
        assert!(self.regions.keys().all(|&earlier| earlier <= region), "{region:?} comes too late");
        let offset = (self.file.len() as u64).next_multiple_of(alignment.max(1));
        self.file.resize(offset as usize, 0);
        self.file.extend_from_slice(bytes);
        self.regions.entry(region).or_insert(offset..offset).end = self.file.len() as u64;
        Place { region, offset }
    }

    pub fn word_mut(&mut self, at: Place) -> &mut [u8; 4] {
        self.file[at.offset as usize..].first_chunk_mut().expect("LLVM relocates only what it has written")
    }

    /// Has the loader write an address to `at`.
    pub fn point(&mut self, at: Place, pointee: Pointee, addend: i64) {
        let [relative, absolute] = match self.machine {
            elf::EM_X86_64 => [elf::R_X86_64_RELATIVE, elf::R_X86_64_64],
            _ => [elf::R_AARCH64_RELATIVE, elf::R_AARCH64_ABS64],
        };
        let (symbol, kind, addend) = match pointee {
            Pointee::Own(place) => (0, relative, place.address() as i64 + addend),
            Pointee::Import(import) => (import as u32 + 1, absolute, addend),
        };
        let r_info = Rela64::r_info(LittleEndian, false, symbol, kind);
        self.relocations.push(Rela64 { r_offset: at.address().into(), r_info, r_addend: addend.into() });
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.add_loader_tables();
        let mut symbols = SymbolTable::new();
        self.functions.iter().for_each(|function| symbols.add_function(function));
        let section_names = Region::ALL.map(|(_, name, _)| symbols.add_name(name));
        self.add_table(Region::Symbols, &symbols.entries);
        self.add_table(Region::Names, &symbols.names);

        let mut headers = vec![0; size_of::<SectionHeader64<LittleEndian>>()];
        for ((region, _, kind), name) in Region::ALL.into_iter().zip(section_names) {
            headers.extend(bytes_of(&self.section_header(region, kind, name)));
        }
        let headers_offset = self.file.len().next_multiple_of(8);
        self.file.resize(headers_offset, 0);
        self.file.extend(headers);
        let start = [bytes_of(&self.file_header(headers_offset as u64)), bytes_of_slice(&self.segments())].concat();
        self.file[..start.len()].copy_from_slice(&start);
        self.file
    }

    fn add_table<T: Pod>(&mut self, region: Region, entries: &[T]) -> u64 {
        self.append(region, bytes_of_slice(entries), 8).address()
    }

    fn add_loader_tables(&mut self) {
        let mut symbols = SymbolTable::new();
        self.imports.iter().for_each(|name| symbols.add(name, SymbolSection(0), 0, 0));
        self.functions
            .iter()
            .filter(|function| function.is_exported)
            .for_each(|function| symbols.add_function(function));
        let mut tags = LIBRARIES.map(|name| (elf::DT_NEEDED, u64::from(symbols.add_name(name)))).to_vec();
        // There are few symbols, so one bucket chains them all, from the last to the first.
        let count = symbols.entries.len() as u32;
        let hash: Vec<_> =
            [1, count, count - 1, 0].into_iter().chain(0..count - 1).flat_map(u32::to_le_bytes).collect();
        let relocations = std::mem::take(&mut self.relocations);
        self.append(Region::Variables, &[], 8);
        tags.extend([
            (elf::DT_SYMTAB, self.add_table(Region::LoaderSymbols, &symbols.entries)),
            (elf::DT_SYMENT, size_of::<Sym64<LittleEndian>>() as u64),
            (elf::DT_STRTAB, self.add_table(Region::LoaderNames, &symbols.names)),
            (elf::DT_STRSZ, symbols.names.len() as u64),
            (elf::DT_HASH, self.add_table(Region::Hash, &hash)),
            (elf::DT_RELA, self.add_table(Region::Relocations, &relocations)),
            (elf::DT_RELASZ, size_of_val(&relocations[..]) as u64),
            (elf::DT_RELAENT, size_of::<Rela64<LittleEndian>>() as u64),
            (elf::DT_NULL, 0),
        ]);
        let entry =
            |(tag, value): (elf::DynamicTag, u64)| Dyn64::<LittleEndian> { d_tag: tag.into(), d_val: value.into() };
        self.add_table(Region::Dynamic, &tags.into_iter().map(entry).collect::<Vec<_>>());
    }

    /// Where a region starts, and its length.
    fn extent(&self, region: Region) -> (Place, u64) {
        let range = self.regions.get(&region).cloned().unwrap_or_default();
        (Place { region, offset: range.start }, range.end - range.start)
    }

    fn section_header(&self, region: Region, kind: elf::SectionType, name: u32) -> SectionHeader64<LittleEndian> {
        let ((start, bytes), entries) = (self.extent(region), region.entries());
        // Of a symbol table, this is the first entry that is not local.
        let info = u32::from(matches!(region, Region::LoaderSymbols | Region::Symbols));
        SectionHeader64 {
            sh_name: name.into(),
            sh_type: kind.into(),
            sh_flags: region.flags().into(),
            sh_addr: start.address().into(),
            sh_offset: start.offset.into(),
            sh_size: bytes.into(),
            sh_link: entries.map_or(0, |(_, linked)| linked as u32).into(),
            sh_info: info.into(),
            sh_addralign: entries.map_or(1_u64, |_| 8).into(),
            sh_entsize: entries.map_or(0, |(bytes, _)| bytes as u64).into(),
        }
    }

    fn segments(&self) -> [ProgramHeader64<LittleEndian>; SEGMENTS] {
        let segment = |kind: elf::ProgramType, flags: elf::ProgramFlags, start: Place, bytes: u64| ProgramHeader64 {
            p_type: kind.into(),
            p_flags: flags.into(),
            p_offset: start.offset.into(),
            p_vaddr: start.address().into(),
            p_paddr: start.address().into(),
            p_filesz: bytes.into(),
            p_memsz: bytes.into(),
            p_align: (if kind == elf::PT_LOAD { PAGE_BYTES } else { 8 }).into(),
        };
        let (start, writable) = (Place { region: Region::Code, offset: 0 }, elf::PF_R | elf::PF_W);
        let ((variables, _), (dynamic, dynamic_bytes)) = (self.extent(Region::Variables), self.extent(Region::Dynamic));
        [
            segment(elf::PT_LOAD, elf::PF_R | elf::PF_X, start, variables.offset),
            segment(elf::PT_LOAD, writable, variables, dynamic.offset + dynamic_bytes - variables.offset),
            segment(elf::PT_DYNAMIC, writable, dynamic, dynamic_bytes),
            // Without this one, the loader would make the stack executable.
            segment(elf::PT_GNU_STACK, writable, start, 0),
        ]
    }

    fn file_header(&self, section_headers: u64) -> FileHeader64<LittleEndian> {
        FileHeader64 {
            e_ident: elf::Ident {
                magic: elf::ELFMAG,
                class: elf::ELFCLASS64,
                data: elf::ELFDATA2LSB,
                version: elf::EV_CURRENT,
                os_abi: elf::ELFOSABI_NONE,
                abi_version: 0,
                padding: [0; 7],
            },
            e_type: elf::ET_DYN.into(),
            e_machine: self.machine.into(),
            e_version: u32::from(elf::EV_CURRENT.0).into(),
            e_entry: 0_u64.into(),
            e_phoff: (HEADER_BYTES as u64).into(),
            e_shoff: section_headers.into(),
            e_flags: elf::FileFlags(0).into(),
            e_ehsize: (HEADER_BYTES as u16).into(),
            e_phentsize: (SEGMENT_BYTES as u16).into(),
            e_phnum: (SEGMENTS as u16).into(),
            e_shentsize: (size_of::<SectionHeader64<LittleEndian>>() as u16).into(),
            e_shnum: (Region::ALL.len() as u16 + 1).into(),
            e_shstrndx: SymbolSection(Region::Names as u16).into(),
        }
    }
}

/// Functions and their names. Each of the two tables starts with an empty entry.
struct SymbolTable {
    entries: Vec<Sym64<LittleEndian>>,
    names: Vec<u8>,
}

impl SymbolTable {
    fn new() -> Self {
        Self { entries: vec![Sym64::default()], names: vec![0] }
    }

    fn add_name(&mut self, name: &str) -> u32 {
        let offset = self.names.len() as u32;
        self.names.extend(name.bytes().chain([0]));
        offset
    }

    fn add_function(&mut self, function: &Definition<'_>) {
        self.add(function.name, SymbolSection(Region::Code as u16), function.place.address(), function.bytes);
    }

    fn add(&mut self, name: &str, section: SymbolSection, address: u64, bytes: u64) {
        let name = self.add_name(name);
        self.entries.push(Sym64 {
            st_name: name.into(),
            st_info: elf::STB_GLOBAL | elf::STT_FUNC,
            st_other: elf::STV_DEFAULT.into(),
            st_shndx: section.into(),
            st_value: address.into(),
            st_size: bytes.into(),
        });
    }
}
