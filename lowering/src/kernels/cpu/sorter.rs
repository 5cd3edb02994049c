//! The core of a sort, which all those of a module share. Given integer keys, it finds the positions of those that take
//! some range of places in their stable order. Its time is linear in their number.
//!
//! It first drops keys that cannot take those places: by a bound if the places are the first few, and then by their
//! leading digits. What is left is ranked by counting if it is short, or else sorted by radix.

use dynopt_shapes::Expr;

use crate::code::{Num, Reg};

const MOST_DIGIT_BITS: i64 = 11;
const LEAST_DIGIT_BITS: i64 = 6;
/// The scratch starts with a count for each digit, and then the address of the answer.
const ANSWER: i64 = 1 << MOST_DIGIT_BITS;
const HEAD_WORDS: i64 = ANSWER + 8;
/// Each array has this much room after its end, so that no vector needs a mask.
const SLACK: i64 = 32;
/// Up to this many vectors of keys are ranked by comparing all pairs.
const SHORT_VECTORS: i64 = 8;
const MOST_NARROWINGS: i64 = 4;

#[derive(Clone, Copy)]
pub(super) struct Sorter {
    pub key: Num,
    pub lanes: usize,
}

/// Keys, each with its position in the row.
#[derive(Clone, Copy)]
struct List<'c> {
    keys: Reg<'c>,
    positions: Reg<'c>,
}

/// The keys' distances from the least of them, as digits.
#[derive(Clone, Copy)]
struct Digits<'c> {
    least: Reg<'c>,
    /// The bits in the greatest distance, and in a digit.
    spread: Reg<'c>,
    bits: Reg<'c>,
}

impl<'c> Digits<'c> {
    fn count(self) -> Reg<'c> {
        self.bits.like(1.0) << self.bits
    }

    fn of(self, key: Reg<'c>, shift: Reg<'c>) -> Reg<'c> {
        ((key - self.least).resize(Num::I64, true) >> shift) & (self.count() - 1)
    }
}

fn one_if(condition: Reg<'_>) -> Reg<'_> {
    condition.resize(Num::I64, true)
}

impl Sorter {
    pub fn scratch_bytes(self, length: &Expr) -> Expr {
        (length + SLACK) * (2 * (self.key.bytes() + Num::I64.bytes())) + HEAD_WORDS * Num::I64.bytes()
    }

    /// Where the caller puts the keys.
    pub fn keys(self, scratch: Reg<'_>) -> Reg<'_> {
        scratch.offset(Num::I64, HEAD_WORDS)
    }

    /// Gives the address of the positions that take `count` places from `start`, among `length` keys. There is at least one.
    pub fn call<'c>(self, scratch: Reg<'c>, [length, start, count]: [Reg<'c>; 3]) -> Reg<'c> {
        let name = format!("sort_{:?}", self.key).to_lowercase();
        scratch.code.call_shared(&name, [scratch, length, start, count], |[scratch, length, start, count]| {
            let (code, room) = (scratch.code, length + SLACK);
            let positions = self.keys(scratch).offset(self.key, room * 2);
            let list = List { keys: self.keys(scratch), positions };
            let spare = List { keys: list.keys.offset(self.key, room), positions: positions.offset(Num::I64, room) };
            let short = SHORT_VECTORS * self.lanes as i64;

            let length = self.candidates(list, length, start + count);
            let left = code.fold(code.int(0)..code.int(MOST_NARROWINGS), 1, &[length, start], |_, left| {
                let pays = left[0].gt(short) & left[0].gt(count * 2);
                code.branch(pays, left, || self.narrow(scratch, list, [left[0], left[1], count]), || left.to_vec())
            });
            let (ranked, by_radix) =
                (|| vec![self.rank(list, spare, left[0])], || vec![self.by_radix(scratch, list, spare, left[0])]);
            let sorted = code.branch(left[0].le(short), &[positions], ranked, by_radix)[0];
            scratch.set(ANSWER, sorted.offset(Num::I64, left[1]));
        });
        scratch.get(Num::Ptr, ANSWER)
    }

    fn vector<'c>(self, list: List<'c>, at: Reg<'c>) -> Reg<'c> {
        list.keys.offset(self.key, at).load(self.key, self.lanes, None)
    }

    /// Puts a key at the end of the first `kept`, and gives their new number.
    fn keep<'c>(self, list: List<'c>, kept: Reg<'c>, [key, position]: [Reg<'c>; 2], is_kept: Reg<'c>) -> Vec<Reg<'c>> {
        list.keys.set(kept, key);
        list.positions.set(kept, position);
        vec![kept + one_if(is_kept)]
    }

    /// Gives positions to the keys that may be among the `wanted` least, drops the others, and tells how many are left.
    fn candidates<'c>(self, list: List<'c>, length: Reg<'c>, wanted: Reg<'c>) -> Reg<'c> {
        const LEAST_GAIN: i64 = 8;
        let (code, lanes) = (length.code, self.lanes as i64);
        let all = || {
            code.each(code.int(0)..length, lanes, |at| {
                list.positions.set(at, code.lane_numbers(Num::I64, self.lanes) + at)
            });
            vec![length]
        };
        // With the keys dealt into this many hands, enough are no greater than the greatest of the hands' least.
        let hands = (wanted + (lanes - 1)) & -lanes;
        let few = || {
            let lowest = code.integer(self.key, i64::MIN >> (64 - self.key.bits())).splat(self.lanes);
            let bound = code.fold(code.int(0)..hands, lanes, &[lowest], |hand, bound| {
                let least = code.fold(hand..length - (lanes - 1), hands, &[self.vector(list, hand)], |at, least| {
                    vec![least[0].min(self.vector(list, at))]
                });
                vec![bound[0].max(least[0])]
            });
            let bound = bound[0].fold_lanes(|a, b| a.max(b));
            code.fold(code.int(0)..length, lanes, &[code.int(0)], |first, kept| {
                let sift = || {
                    code.fold(first..(first + lanes).min(length), 1, kept, |at, kept| {
                        let key = list.keys.get(self.key, at);
                        self.keep(list, kept[0], [key, at], key.le(bound))
                    })
                };
                code.branch(self.vector(list, first).le(bound).any(), kept, sift, || kept.to_vec())
            })
        };
        code.branch((hands * LEAST_GAIN).le(length), &[length], few, all)[0]
    }

    /// The list is at least a vector long.
    fn digits<'c>(self, list: List<'c>, length: Reg<'c>) -> Digits<'c> {
        let (code, lanes) = (length.code, self.lanes as i64);
        let last = self.vector(list, length - lanes);
        let ends = code.fold(code.int(0)..length - lanes, lanes, &[last, last], |at, ends| {
            vec![ends[0].min(self.vector(list, at)), ends[1].max(self.vector(list, at))]
        });
        let (least, greatest) = (ends[0].fold_lanes(|a, b| a.min(b)), ends[1].fold_lanes(|a, b| a.max(b)));
        let bits = (length.bit_length() - 2).min(MOST_DIGIT_BITS).max(LEAST_DIGIT_BITS);
        Digits { least, spread: (greatest - least).resize(Num::I64, true).bit_length(), bits }
    }

    fn count_digits<'c>(self, counts: Reg<'c>, list: List<'c>, length: Reg<'c>, digits: Digits<'c>, shift: Reg<'c>) {
        let code = counts.code;
        code.each(code.int(0)..digits.count(), self.lanes as i64, |at| counts.set(at, code.int(0).splat(self.lanes)));
        code.repeat(length, |at| {
            let digit = digits.of(list.keys.get(self.key, at), shift);
            counts.set(digit, counts.get(Num::I64, digit) + 1);
        });
    }

    /// Keeps the keys whose leading digits occur in the wanted places. Gives the new length and the new start.
    fn narrow<'c>(self, counts: Reg<'c>, list: List<'c>, [length, start, count]: [Reg<'c>; 3]) -> Vec<Reg<'c>> {
        let (code, digits) = (counts.code, self.digits(list, length));
        let (shift, zero) = ((digits.spread - digits.bits).max(0), code.int(0));
        self.count_digits(counts, list, length, digits, shift);
        let found = code.fold(zero..digits.count(), 1, &[zero; 4], |digit, found| {
            let [so_far, dropped, low, high] = [found[0] + counts.get(Num::I64, digit), found[1], found[2], found[3]];
            let is_early = so_far.le(start);
            vec![
                so_far,
                so_far.when_or(is_early, dropped),
                low + one_if(is_early),
                high + one_if(so_far.lt(start + count)),
            ]
        });
        let [dropped, low, high] = [found[1], found[2], found[3]];
        let kept = code.fold(zero..length, 1, &[zero], |at, kept| {
            let entry = [list.keys.get(self.key, at), list.positions.get(Num::I64, at)];
            self.keep(list, kept[0], entry, (digits.of(entry[0], shift) - low).unsigned_lt(high - low + 1))
        });
        vec![kept[0], start - dropped]
    }

    /// Counts the keys that come before each. Gives the sorted positions.
    fn rank<'c>(self, list: List<'c>, spare: List<'c>, length: Reg<'c>) -> Reg<'c> {
        let (code, lanes) = (length.code, self.lanes as i64);
        code.each(code.int(0)..length, lanes, |first| {
            let (own, end) = (self.vector(list, first), (first + lanes).min(length));
            let places = code.lane_numbers(self.key, self.lanes) + first.resize(self.key, false);
            let count = |ranks: Reg<'c>, others, precedes: &dyn Fn(Reg<'c>, Reg<'c>) -> Reg<'c>| {
                code.fold(others, 1, &[ranks], |at, ranks| {
                    vec![ranks[0] - precedes(list.keys.get(self.key, at), at).resize(self.key, false)]
                })[0]
            };
            let ranks = count(own.like(0.0), code.int(0)..first, &|key, _| key.le(own));
            let ranks = count(ranks, first..end, &|key, at| {
                key.lt(own) | (key.eq(own) & at.resize(self.key, false).lt(places))
            });
            spare.keys.set(first, count(ranks, end..length, &|key, _| key.lt(own)));
        });
        code.repeat(length, |at| {
            spare.positions.set(spare.keys.get(self.key, at).resize(Num::I64, false), list.positions.get(Num::I64, at));
        });
        spare.positions
    }

    /// A counting sort by each digit, from the lowest. Gives the sorted positions.
    fn by_radix<'c>(self, counts: Reg<'c>, list: List<'c>, spare: List<'c>, length: Reg<'c>) -> Reg<'c> {
        let (code, mut digits) = (counts.code, self.digits(list, length));
        let rounded_up = |bits: Reg<'c>, by: Reg<'c>| (bits + by - 1).div_rem(by).0;
        digits.bits = rounded_up(digits.spread, rounded_up(digits.spread, digits.bits).max(1)).max(LEAST_DIGIT_BITS);
        let arrays = [list.keys, list.positions, spare.keys, spare.positions];
        code.fold(code.int(0)..digits.spread, digits.bits, &arrays, |shift, arrays| {
            let [from, to] = [0, 2].map(|first| List { keys: arrays[first], positions: arrays[first + 1] });
            self.count_digits(counts, from, length, digits, shift);
            code.fold(code.int(0)..digits.count(), 1, &[code.int(0)], |digit, so_far| {
                let next = so_far[0] + counts.get(Num::I64, digit);
                counts.set(digit, so_far[0]);
                vec![next]
            });
            code.repeat(length, |at| {
                let key = from.keys.get(self.key, at);
                let (digit, position) = (digits.of(key, shift), from.positions.get(Num::I64, at));
                let place = counts.get(Num::I64, digit);
                counts.set(digit, place + 1);
                to.keys.set(place, key);
                to.positions.set(place, position);
            });
            vec![to.keys, to.positions, from.keys, from.positions]
        })[1]
    }
}
