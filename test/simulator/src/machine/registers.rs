//! A warp's registers, laid out so that loops over lanes become vector code.

use std::{array, iter};

use crate::memory::POISON;
use crate::program::Condition;

pub const WARP: usize = 32;

/// One bit for each lane.
pub type Mask = u32;

#[inline(always)]
pub fn lanes(mut mask: Mask) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let lane = (mask != 0).then(|| first_lane(mask));
        mask &= mask.wrapping_sub(1);
        lane
    })
}

#[inline(always)]
pub fn first_lane(mask: Mask) -> usize {
    mask.trailing_zeros() as usize % WARP
}

#[inline(always)]
pub fn lanes_where(test: impl Fn(usize) -> bool) -> Mask {
    let mut mask = 0;
    for lane in 0..WARP {
        mask |= Mask::from(test(lane)) << lane;
    }
    mask
}

/// A register of 64 bits has two rows, with the low halves first. A narrower one is zero-extended.
#[derive(Clone, Copy)]
pub struct Register {
    pub row: u32,
    pub bits: u32,
}

/// A Rust type that a register can hold.
pub trait Value: Copy + 'static {
    const IS_WIDE: bool = size_of::<Self>() == 8;
    fn from_raw(raw: u64) -> Self;
    fn to_raw(self) -> u64;
}

macro_rules! values {
    ($($value:ty: $unsigned:ty),*) => {$(
        impl Value for $value {
            #[inline(always)]
            fn from_raw(raw: u64) -> Self {
                Self::from_ne_bytes((raw as $unsigned).to_ne_bytes())
            }

            #[inline(always)]
            fn to_raw(self) -> u64 {
                <$unsigned>::from_ne_bytes(self.to_ne_bytes()).into()
            }
        }
    )*};
}

values!(u16: u16, i16: u16, u32: u32, i32: u32, u64: u64, i64: u64, f32: u32, f64: u64);

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Row([u32; WARP]);

pub struct Registers(Vec<Row>);

impl Registers {
    pub fn new(rows: usize) -> Self {
        let poison = u32::from_le_bytes(array::from_fn(|index| POISON[index % POISON.len()]));
        Self(vec![Row([poison; WARP]); rows])
    }

    #[inline(always)]
    pub fn read<T: Value>(&self, register: Register) -> [T; WARP] {
        let low = &self.0[register.row as usize].0;
        let mut values = [T::from_raw(0); WARP];
        if T::IS_WIDE {
            let high = &self.0[register.row as usize + 1].0;
            for lane in 0..WARP {
                values[lane] = T::from_raw(u64::from(low[lane]) | u64::from(high[lane]) << 32);
            }
        } else {
            for lane in 0..WARP {
                values[lane] = T::from_raw(low[lane].into());
            }
        }
        values
    }

    #[inline(always)]
    pub fn write<T: Value>(&mut self, register: Register, mask: Mask, values: &[T; WARP]) {
        self.write_row(register.row, mask, |lane| values[lane].to_raw() as u32);
        if T::IS_WIDE {
            self.write_row(register.row + 1, mask, |lane| (values[lane].to_raw() >> 32) as u32);
        }
    }

    /// Reads a register of any width.
    #[inline(always)]
    pub fn read_raw(&self, register: Register) -> [u64; WARP] {
        if register.bits == 64 {
            return self.read(register);
        }
        let mut values = [0; WARP];
        for (value, word) in values.iter_mut().zip(&self.0[register.row as usize].0) {
            *value = (*word).into();
        }
        values
    }

    /// Writes a register of any width, dropping the bits that do not fit.
    #[inline(always)]
    pub fn write_raw(&mut self, register: Register, mask: Mask, values: &[u64; WARP]) {
        if register.bits == 64 {
            self.write(register, mask, values);
        } else {
            let kept = u32::MAX >> (32 - register.bits);
            self.write_row(register.row, mask, |lane| values[lane] as u32 & kept);
        }
    }

    #[inline(always)]
    fn write_row(&mut self, row: u32, mask: Mask, value: impl Fn(usize) -> u32) {
        let row = &mut self.0[row as usize].0;
        if mask == Mask::MAX {
            for (lane, word) in row.iter_mut().enumerate() {
                *word = value(lane);
            }
        } else {
            for (lane, word) in row.iter_mut().enumerate() {
                let taken = (mask >> lane & 1).wrapping_neg();
                *word = value(lane) & taken | *word & !taken;
            }
        }
    }

    /// The lanes in which a condition holds.
    #[inline(always)]
    pub fn test(&self, condition: Condition) -> Mask {
        let row = &self.0[condition.predicate.row as usize].0;
        let set = lanes_where(|lane| row[lane] & 1 != 0);
        if condition.negated { !set } else { set }
    }
}
