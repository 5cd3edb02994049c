//! The innermost matrix kernel: a few rows times one panel, with every sum in a register. All matrix products of a
//! module share these functions, so that each product adds only its loops and epilogue to the compile.

use dynopt_passes::panels::TILE_ROWS;
use melior::ir::Location;

use crate::code::{Code, Num, Reg};

/// A trip of the inner loop reads at least this much of the panel, and prefetches twice.
const TRIP_BYTES: i64 = 256;

#[derive(Clone, Copy)]
pub(super) struct Tile {
    pub num: Num,
    pub lanes: usize,
    pub vectors: usize,
    pub rows: usize,
    /// Each step multiplies a pair of bf16 numbers, which together are as wide as a sum.
    pub has_pairs: bool,
}

#[derive(Clone, Copy)]
pub(super) struct TileCall<'c> {
    /// Row `r` starts `row_offsets[r]` elements after `left`.
    pub left: Reg<'c>,
    pub row_offsets: Reg<'c>,
    pub panel: Reg<'c>,
    pub depth: Reg<'c>,
    /// `rows` rows, each as wide as the panel.
    pub sums: Reg<'c>,
    /// Whether to add to the sums, and not to start from zero.
    pub resumes: Reg<'c>,
    /// Memory that is needed soon, and how far to go through it with each prefetch.
    pub ahead: Reg<'c>,
    pub ahead_step: Reg<'c>,
}

impl Tile {
    /// Of full height, for panels with this many columns.
    pub fn new(num: Num, lanes: usize, width: i64) -> Self {
        Self { num, lanes, vectors: width as usize / lanes, rows: TILE_ROWS, has_pairs: false }
    }

    /// The type in which the left operand is addressed.
    pub fn left_num(self) -> Num {
        if self.has_pairs { Num::I16 } else { self.num }
    }

    /// The bytes of panel for one step.
    pub fn line_bytes(self) -> i64 {
        self.width() * self.num.bytes()
    }

    pub fn width(self) -> i64 {
        (self.vectors * self.lanes) as i64
    }

    fn steps_per_trip(self) -> i64 {
        (TRIP_BYTES / self.line_bytes()).clamp(1, 4)
    }

    /// The bytes of panel that the inner loop reads for each prefetch.
    pub fn bytes_per_prefetch(self) -> i64 {
        self.steps_per_trip() * self.line_bytes() / 2
    }

    pub fn call<'c>(self, call: TileCall<'c>) {
        let code = call.left.code;
        let num = if self.has_pairs { Num::BF16 } else { self.num };
        let name = format!("tile_{num:?}_{}x{}", self.rows, self.width()).to_lowercase();
        let TileCall { left, row_offsets, panel, depth, sums, resumes, ahead, ahead_step } = call;
        let arguments = [left, row_offsets, panel, depth, sums, resumes, ahead, ahead_step];
        if !code.knows(&name) {
            let location = Location::unknown(code.module().context());
            let function =
                Code::function(code.module(), &name, &arguments.map(|argument| argument.num), None, location);
            let [left, row_offsets, panel, depth, sums, resumes, ahead, ahead_step] = function.parameters();
            self.emit(TileCall { left, row_offsets, panel, depth, sums, resumes, ahead, ahead_step });
            function.finish(None);
        }
        code.call(&name, &arguments, None);
    }

    fn emit<'c>(self, call: TileCall<'c>) {
        let Self { num, lanes, vectors, rows, has_pairs } = self;
        let multiply = if has_pairs { Reg::add_pair_products } else { |sum, a: Reg<'c>, b| a.mul_add(b, sum) };
        let code = call.left.code;
        let starts: Vec<_> = (0..rows)
            .map(|row| call.left.offset(self.left_num(), call.row_offsets.get(Num::I64, row as i64)))
            .collect();
        let places: Vec<_> = (0..rows * vectors).map(|sum| call.sums.offset(num, (sum * lanes) as i64)).collect();
        let step = |k: Reg<'c>, sums: &[Reg<'c>]| {
            let line = call.panel.offset(num, k * self.width());
            let columns: Vec<_> =
                (0..vectors).map(|v| line.offset(num, (v * lanes) as i64).load(num, lanes, None)).collect();
            let mut next = Vec::new();
            for (start, sums) in starts.iter().zip(sums.chunks(vectors)) {
                let factor = start.get(num, k).splat(lanes);
                next.extend(columns.iter().zip(sums).map(|(&column, &sum)| multiply(sum, factor, column)));
            }
            next
        };

        let zeros = vec![code.number(num, 0.0).splat(lanes); places.len()];
        let resumed = || places.iter().map(|place| place.load(num, lanes, None)).collect();
        let mut state = code.branch(call.resumes, &zeros, resumed, || zeros.clone());
        state.push(call.ahead);
        let steps = self.steps_per_trip();
        let whole = call.depth - call.depth.div_rem(steps).1;
        let mut sums = code.fold(code.int(0)..whole, steps, &state, |k, state| {
            let (&ahead, sums) = state.split_last().expect("it was pushed");
            let further = ahead.offset(Num::I8, call.ahead_step);
            ahead.prefetch();
            further.prefetch();
            let mut state = (0..steps).fold(sums.to_vec(), |sums, within| step(k + within, &sums));
            state.push(further.offset(Num::I8, call.ahead_step));
            state
        });
        sums.pop();
        if steps > 1 {
            sums = code.fold(whole..call.depth, 1, &sums, step);
        }
        places.iter().zip(sums).for_each(|(place, sum)| place.store(sum, None));
    }
}
