//! How x86-64 and AArch64 code refers to addresses. The processors' ELF supplements define each kind.

use object::elf::{self, Machine, RelocationType};

/// What a relocation refers to.
pub(super) enum Route {
    /// The symbol itself.
    Direct(Field),
    /// The symbol, or for an import the stub that jumps to it.
    Call(Field),
    /// A word that holds the symbol's address.
    Slot(Field),
    /// The whole address, which only the loader knows.
    Pointer,
}

/// Which bits of a 32-bit word a relocation fills, and with what.
#[derive(Clone, Copy)]
pub(super) enum Field {
    /// All, with the distance from the word.
    Distance,
    /// Those of `b` or `bl`, with the distance in instructions.
    Branch,
    /// Those of `adrp`, with the distance in pages of 4096 bytes.
    Page,
    /// Those of `add`, `ldr` or `str`, with the offset in such a page, in units of this many bytes.
    InPage(i64),
}

impl Route {
    pub fn of(machine: Machine, kind: RelocationType) -> Option<Self> {
        Some(match machine {
            elf::EM_X86_64 => match kind {
                elf::R_X86_64_64 => Self::Pointer,
                elf::R_X86_64_PC32 => Self::Direct(Field::Distance),
                elf::R_X86_64_PLT32 => Self::Call(Field::Distance),
                elf::R_X86_64_GOTPCREL | elf::R_X86_64_GOTPCRELX | elf::R_X86_64_REX_GOTPCRELX => {
                    Self::Slot(Field::Distance)
                }
                _ => return None,
            },
            _ => match kind {
                elf::R_AARCH64_ABS64 => Self::Pointer,
                elf::R_AARCH64_PREL32 => Self::Direct(Field::Distance),
                elf::R_AARCH64_CALL26 | elf::R_AARCH64_JUMP26 => Self::Call(Field::Branch),
                elf::R_AARCH64_ADR_PREL_PG_HI21 => Self::Direct(Field::Page),
                elf::R_AARCH64_ADD_ABS_LO12_NC | elf::R_AARCH64_LDST8_ABS_LO12_NC => Self::Direct(Field::InPage(1)),
                elf::R_AARCH64_LDST16_ABS_LO12_NC => Self::Direct(Field::InPage(2)),
                elf::R_AARCH64_LDST32_ABS_LO12_NC => Self::Direct(Field::InPage(4)),
                elf::R_AARCH64_LDST64_ABS_LO12_NC => Self::Direct(Field::InPage(8)),
                elf::R_AARCH64_LDST128_ABS_LO12_NC => Self::Direct(Field::InPage(16)),
                elf::R_AARCH64_ADR_GOT_PAGE => Self::Slot(Field::Page),
                elf::R_AARCH64_LD64_GOT_LO12_NC => Self::Slot(Field::InPage(8)),
                _ => return None,
            },
        })
    }
}

impl Field {
    /// The word that is at the address `at`, made to refer to `to`. `None` if that is out of its reach.
    pub fn fill(self, word: u32, at: i64, to: i64) -> Option<u32> {
        Some(match self {
            Self::Distance => signed(to - at, 32)?,
            Self::Branch => word | signed((to - at) / 4, 26)?,
            Self::Page => {
                let pages = signed((to >> 12) - (at >> 12), 21)?;
                word | ((pages & 3) << 29) | ((pages >> 2) << 5)
            }
            Self::InPage(unit) if to % unit == 0 => word | (((to % 4096 / unit) as u32) << 10),
            Self::InPage(_) => return None,
        })
    }
}

/// A number in two's complement, if it fits in so many bits.
fn signed(number: i64, bits: u32) -> Option<u32> {
    let half = 1 << (bits - 1);
    (-half..half).contains(&number).then_some((number & (2 * half - 1)) as u32)
}

/// Code that jumps to the address in a slot.
pub(super) struct Stub {
    pub code: &'static [u8],
    /// The offset, field and addend of each reference to the slot.
    pub fields: &'static [(u64, Field, i64)],
}

impl Stub {
    pub fn of(machine: Machine) -> Self {
        /// `adrp x16, slot`, `ldr x17, [x16, slot]`, `br x17`
        static ARM: [[u8; 4]; 3] =
            [0x9000_0010_u32.to_le_bytes(), 0xf940_0211_u32.to_le_bytes(), 0xd61f_0220_u32.to_le_bytes()];
        match machine {
            // `jmp [rip + slot]`, where rip is the end of the instruction.
            elf::EM_X86_64 => Self { code: &[0xff, 0x25, 0, 0, 0, 0], fields: &[(2, Field::Distance, -4)] },
            _ => Self { code: ARM.as_flattened(), fields: &[(0, Field::Page, 0), (4, Field::InPage(8), 0)] },
        }
    }
}
