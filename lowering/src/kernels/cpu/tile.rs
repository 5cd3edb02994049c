//! The register tile, or microkernel: a few rows times one panel, with every sum in a register. All matrix products of a
//! module share these functions, so that each product adds only its loops and epilogue to the compile.

use dynopt_dialects::{Element, Format};
use dynopt_passes::TILE_ROWS;

use crate::code::{Code, Num, Reg};
use crate::math;

/// A trip of the inner loop reads at least this much of the panel.
const TRIP_BYTES: i64 = 256;
pub(super) const CACHE_LINE: i64 = 64;

#[derive(Clone, Copy)]
pub(super) struct Tile {
    pub num: Num,
    pub lanes: usize,
    /// In a line of the panel, and in a row of sums.
    pub vectors: usize,
    /// The first so many of those are computed.
    pub used_vectors: usize,
    pub rows: usize,
    /// Each step takes a pair of bf16 numbers from each column, which together are as wide as a sum.
    pub has_pairs: bool,
    /// The left operand is bf16 too, and one instruction multiplies two pairs. Otherwise a pair is widened.
    pub multiplies_pairs: bool,
    /// The panel holds these half floats singly, and they are widened as they are loaded.
    pub halves: Option<Element>,
    pub prefetches: bool,
}

/// A range of the summed axis: some lines of a panel, and the columns of the left operand that multiply them.
#[derive(Clone, Copy)]
pub(super) struct KBlock<'c> {
    /// Run `n` of row `r` starts `row_offsets[r] + run_offsets[n]` elements after `left`.
    pub left: Reg<'c>,
    pub row_offsets: Reg<'c>,
    pub run_offsets: Reg<'c>,
    pub runs: Reg<'c>,
    /// The steps in each run.
    pub depth: Reg<'c>,
    pub panel: Reg<'c>,
    /// Whether to add to the sums, and not to start from zero.
    pub resumes: Reg<'c>,
}

#[derive(Clone, Copy)]
pub(super) struct TileCall<'c> {
    pub k_block: KBlock<'c>,
    /// `rows` rows, each as wide as the panel.
    pub sums: Reg<'c>,
    /// Memory that is needed soon, and how far to go through it with each prefetch.
    pub ahead: Reg<'c>,
    pub ahead_step: Reg<'c>,
}

impl Tile {
    /// Of full height, with sums of type `num`, for panels in this format.
    pub fn new(num: Num, lanes: usize, format: Format) -> Self {
        let vectors = format.width / lanes;
        let has_pairs = format.group == 2;
        let halves = Some(format.element).filter(|element| element.is_half() && !has_pairs);
        Self {
            num,
            lanes,
            vectors,
            used_vectors: vectors,
            rows: TILE_ROWS,
            has_pairs,
            multiplies_pairs: false,
            halves,
            prefetches: true,
        }
    }

    /// The type in which the left operand is addressed.
    pub fn left_num(self) -> Num {
        if self.multiplies_pairs { Num::I16 } else { self.num }
    }

    /// The type in which the panel is addressed.
    pub fn panel_num(self) -> Num {
        self.halves.map_or(self.num, Num::of)
    }

    /// The terms of a sum that one step, a line of the panel, holds.
    pub fn terms_per_line(self) -> i64 {
        if self.has_pairs { 2 } else { 1 }
    }

    /// The bytes of panel for one step.
    pub fn line_bytes(self) -> i64 {
        self.width() * self.panel_num().bytes()
    }

    pub fn width(self) -> i64 {
        (self.vectors * self.lanes) as i64
    }

    fn steps_per_trip(self) -> i64 {
        (TRIP_BYTES / self.line_bytes()).clamp(1, 4)
    }

    /// A short tile waits on memory, so it may ask for every cache line. A full one has little time to spare.
    fn prefetches_per_trip(self) -> i64 {
        if self.rows == TILE_ROWS { 2 } else { (self.steps_per_trip() * self.line_bytes() / CACHE_LINE).max(1) }
    }

    /// The bytes of panel that the inner loop reads for each prefetch.
    pub fn bytes_per_prefetch(self) -> i64 {
        self.steps_per_trip() * self.line_bytes() / self.prefetches_per_trip()
    }

    pub fn call<'c>(self, call: TileCall<'c>) {
        let num = if self.multiplies_pairs { Num::BF16 } else { self.num };
        let columns = self.used_vectors * self.lanes;
        let halves = match self.halves {
            Some(element) => format!("_{element}"),
            None if self.has_pairs && !self.multiplies_pairs => "_pairs".to_owned(),
            None => String::new(),
        };
        let cached = if self.prefetches { "" } else { "_cached" };
        let name = format!("tile_{num:?}_{}x{columns}_of_{}{halves}{cached}", self.rows, self.width()).to_lowercase();
        let KBlock { left, row_offsets, run_offsets, runs, depth, panel, resumes } = call.k_block;
        let arguments =
            [left, row_offsets, run_offsets, runs, depth, panel, resumes, call.sums, call.ahead, call.ahead_step];
        call.sums.code.call_shared(&name, arguments, |parameters| {
            let [left, row_offsets, run_offsets, runs, depth, panel, resumes, sums, ahead, ahead_step] = parameters;
            let k_block = KBlock { left, row_offsets, run_offsets, runs, depth, panel, resumes };
            self.emit(TileCall { k_block, sums, ahead, ahead_step });
        });
    }

    fn emit<'c>(self, call: TileCall<'c>) {
        let code = call.sums.code;
        // Each K block starts from zero, so that a term is never added to a sum of thousands.
        let state = [self.zeros(code), vec![call.ahead]].concat();
        let state = code.fold(code.int(0)..call.k_block.runs, 1, &state, |run, state| self.add_run(call, run, state));
        self.store(&state, call.sums, call.k_block.resumes);
    }

    pub fn zeros<'c>(self, code: &'c Code<'c>) -> Vec<Reg<'c>> {
        vec![code.number(self.num, 0.0).splat(self.lanes); self.rows * self.used_vectors]
    }

    /// The address of each vector of sums.
    pub fn places(self, sums: Reg<'_>) -> Vec<Reg<'_>> {
        let used = (0..self.rows * self.vectors).filter(|sum| sum % self.vectors < self.used_vectors);
        used.map(|sum| sums.offset(self.num, (sum * self.lanes) as i64)).collect()
    }

    /// Writes a K block's totals to the sums, or adds them to those if it `resumes`.
    pub fn store<'c>(self, totals: &[Reg<'c>], sums: Reg<'c>, resumes: Reg<'c>) {
        let places = self.places(sums);
        let pairs = || places.iter().zip(totals.iter().copied());
        let add =
            || pairs().for_each(|(place, total)| place.store(place.load(self.num, self.lanes, None) + total, None));
        sums.code.when(resumes, add);
        sums.code.when(!resumes, || pairs().for_each(|(place, total)| place.store(total, None)));
    }

    /// The FMAs that each sum takes in one step.
    fn terms_in_step(self) -> i64 {
        if self.has_pairs && !self.multiplies_pairs { 2 } else { 1 }
    }

    /// One vector of a line of the panel, as it is multiplied.
    fn column<'c>(self, line: Reg<'c>, vector: usize, term: i64) -> Reg<'c> {
        let (stored, lanes) = (self.panel_num(), self.lanes);
        let place = line.offset(stored, (vector * lanes) as i64);
        match self.halves {
            Some(element) => math::cast(place.load(stored, lanes, None), element, Element::F32),
            None if self.terms_in_step() == 1 => place.load(stored, lanes, None),
            None if term == 0 => (place.load_in_order(Num::I32, lanes) << 16).bitcast(Num::F32),
            None => (place.load_in_order(Num::I32, lanes) & !0xffff).bitcast(Num::F32),
        }
    }

    /// The state is the sums, and then the next address to prefetch.
    fn add_run<'c>(self, call: TileCall<'c>, run: Reg<'c>, state: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let Self { num, lanes, used_vectors: vectors, rows, multiplies_pairs, .. } = self;
        let multiply = if multiplies_pairs { Reg::add_pair_products } else { |sum, a: Reg<'c>, b| a.mul_add(b, sum) };
        let (code, KBlock { left, row_offsets, run_offsets, depth, panel, .. }) = (run.code, call.k_block);
        let left = left.offset(self.left_num(), run_offsets.get(Num::I64, run));
        let starts: Vec<_> =
            (0..rows).map(|row| left.offset(self.left_num(), row_offsets.get(Num::I64, row as i64))).collect();
        let (stored, terms) = (self.panel_num(), self.terms_in_step());
        let panel = panel.offset(stored, run * depth * self.width());
        let add_term = |k: Reg<'c>, term: i64, sums: &[Reg<'c>]| {
            let line = panel.offset(stored, k * self.width());
            let columns: Vec<_> = (0..vectors).map(|vector| self.column(line, vector, term)).collect();
            let mut next = Vec::new();
            for (start, sums) in starts.iter().zip(sums.chunks(vectors)) {
                let factor = start.get(num, k * terms + term).splat(lanes);
                next.extend(columns.iter().zip(sums).map(|(&column, &sum)| multiply(sum, factor, column)));
            }
            next
        };
        let step = |k: Reg<'c>, sums: &[Reg<'c>]| (0..terms).fold(sums.to_vec(), |sums, term| add_term(k, term, &sums));

        let steps = self.steps_per_trip();
        let whole = depth - depth.div_rem(steps).1;
        let mut sums = code.fold(code.int(0)..whole, steps, state, |k, state| {
            let (&ahead, sums) = state.split_last().expect("the state ends with an address");
            let ahead =
                prefetch_on(ahead, call.ahead_step, if self.prefetches { self.prefetches_per_trip() } else { 0 });
            let mut state = (0..steps).fold(sums.to_vec(), |sums, within| step(k + within, &sums));
            state.push(ahead);
            state
        });
        let ahead = sums.split_off(rows * vectors);
        if steps > 1 {
            sums = code.fold(whole..depth, 1, &sums, step);
        }
        [sums, ahead].concat()
    }
}

/// Prefetches `count` addresses that are `step` bytes apart, and gives the one after them.
pub(super) fn prefetch_on<'c>(first: Reg<'c>, step: Reg<'c>, count: i64) -> Reg<'c> {
    (0..count).fold(first, |address, _| {
        address.prefetch();
        address.offset(Num::I8, step)
    })
}
