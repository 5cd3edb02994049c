//! Each rank's inputs and results. Those of the caller are on rank 0, and trained state is where it is updated.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Function, Kind, Result, TensorType, Weights, evaluate};
use dynopt_shapes::{Expr, Facts};
use melior::ir::Attribute;

use super::splitter::Held;
use crate::dist::spread::{Mesh, Spread};

/// What an input keeps when it moves to a rank's function.
const KEPT: [&str; 4] = [Function::STATE, Function::DEFAULT, Function::OUTER_AXIS, Function::PARAMETER];

pub(super) struct Interface<'s, 'c> {
    main: Function<'c>,
    mesh: &'s Mesh,
    pub functions: Vec<Function<'c>>,
    /// For each input of `main`.
    pub inputs: Vec<Held<'c>>,
}

/// An empty function with the inputs, dims and assumptions of another.
pub(super) fn twin(function: Function<'_>) -> Function<'_> {
    let twin = Function::create(function.module(), &function.name(), function.op().location());
    for input in function.inputs() {
        twin.body().add_argument(input.mlir_type(), input.location());
    }
    twin.copy_attributes(function);
    twin
}

/// Makes it one rank's part of the entry with this name, or else of `main`.
pub(super) fn set_rank(function: Function<'_>, entry: Option<String>, rank: usize) {
    let name = match (entry, rank) {
        (None, 0) => "main".to_owned(),
        (None, _) => format!("rank{rank}"),
        (Some(entry), 0) => {
            function.op().set(Function::ENTRY, &());
            entry
        }
        (Some(entry), _) => {
            function.op().set(Function::PART_OF, &entry);
            format!("{entry}.rank{rank}")
        }
    };
    function.op().set("sym_name", &name);
    function.op().set(Function::RANK, &(rank as i64));
}

impl<'s, 'c> Interface<'s, 'c> {
    /// `homes` says how each input of `main` is held.
    pub fn new(
        main: Function<'c>,
        mesh: &'s Mesh,
        ranks: usize,
        homes: Vec<Spread>,
        weights: &mut Weights,
    ) -> Result<Self> {
        let (mut functions, keeps_all) = (Vec::new(), !main.trains());
        for rank in 0..ranks {
            let function = if rank == 0 && keeps_all {
                twin(main)
            } else {
                let function = Function::create(main.module(), "rank", main.op().location());
                function.set_dims(&main.dims()?);
                function
            };
            set_rank(function, main.entry_name(), rank);
            functions.push(function);
        }
        let mut interface = Self { main, mesh, functions, inputs: Vec::new() };
        for (number, (input, spread)) in main.inputs().into_iter().zip(homes).enumerate() {
            let mut parts = vec![None; mesh.sites()];
            for site in mesh.holders(&spread.shares) {
                parts[site] = Some(match keeps_all {
                    true => interface.functions[0].inputs()[number],
                    false => interface.add_input((number, input), &spread, site, weights)?,
                });
            }
            interface.inputs.push(Held { spread, parts });
        }
        if !keeps_all {
            interface.functions[0].set_assumptions(&main.assumptions()?);
        }
        Ok(interface)
    }

    fn add_input(
        &self,
        (number, whole): (usize, Value<'c>),
        spread: &Spread,
        site: usize,
        weights: &mut Weights,
    ) -> Result<Value<'c>> {
        let (main, function) = (self.main, self.functions[spread.stage * self.mesh.sites() + site]);
        let (mut shape, own) = (whole.shape(), function.body().argument_count());
        let ranges = self.mesh.ranges(&shape, &spread.shares, site, &Facts::default());
        let mut start = vec![Expr::int(0); shape.len()];
        ranges.iter().cloned().for_each(|(axis, first, size)| (start[axis], shape[axis]) = (first, size));
        let ty = TensorType::new(whole.element(), shape);
        let part = function.add_input(&main.input_name(number), &ty, whole.location());
        for key in KEPT {
            if let Some(attribute) = main.input_attribute::<Attribute>(number, key) {
                function.set_input_attribute(own, key, &attribute);
            }
        }
        if ranges.is_empty() {
            return Ok(part);
        }
        let place: Box<[i64]> = whole.shape().iter().chain(&start).filter_map(Expr::as_int).collect();
        function.set_input_attribute(own, Function::PIECE, &place);
        let key = main.input_attribute::<String>(number, Function::STATE);
        if let Some((key, initial)) = key.and_then(|key| weights.get(&key).cloned().map(|initial| (key, initial))) {
            let piece = ranges.into_iter().try_fold(initial, |array, (axis, start, size)| {
                evaluate(&Kind::Slice { axis, start, size, step: 1 }, &[array], &Default::default())
            })?;
            let key = crate::weight_keys::insert(weights, &format!("{key}.piece{site}"), piece);
            function.set_input_attribute(own, Function::STATE, &key);
        }
        Ok(part)
    }

    /// How each result of `main` is wanted: as the input that it updates is held, or else on rank 0.
    pub fn result_spreads(&self) -> Vec<Spread> {
        let spread = |result| match self.main.updated_input(result) {
            Some(input) => self.inputs[input].spread.clone(),
            None => self.mesh.at_first(),
        };
        (0..self.main.results().len()).map(spread).collect()
    }

    /// Ends each function. `results` has each site's part of each result of `main`.
    pub fn finish(&self, results: &[Vec<Option<Value<'c>>>]) {
        let mut shares = vec![Vec::new(); self.functions.len()];
        for (number, spread) in self.result_spreads().into_iter().enumerate() {
            for site in self.mesh.holders(&spread.shares) {
                shares[spread.stage * self.mesh.sites() + site].push((number, site));
            }
        }
        for (function, share) in self.functions.iter().zip(shares) {
            let parts: Vec<_> = share.iter().filter_map(|&(number, site)| results[number][site]).collect();
            function.finish(&parts);
            let inputs = function.inputs();
            for (own, (number, site)) in share.into_iter().enumerate() {
                if let Some(name) = self.main.result_attribute::<String>(number, Function::NAME) {
                    function.set_result_attribute(own, Function::NAME, &name);
                }
                let updated = self.main.updated_input(number).and_then(|input| self.inputs[input].parts[site]);
                if let Some(input) = inputs.iter().position(|&input| Some(input) == updated) {
                    function.set_result_attribute(own, Function::UPDATES, &(input as i64));
                }
            }
            function.update_signature();
        }
    }
}
