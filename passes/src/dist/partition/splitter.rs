//! Writes each op once for each site that runs it, on that site's parts of its operands.

use std::collections::{BTreeSet, HashMap};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Kind, Result, Scope, Weights};
use dynopt_shapes::{Expr, Facts, Splittable};

use super::custom;
use crate::dist::source::{Source, reads, resized};
use crate::dist::spread::{Mesh, Share, Spread, canonical_blocks};
use crate::rearranged::Rearranged;
use crate::weight_keys;

/// A tensor in one spread: each site's part, if it has one.
#[derive(Clone)]
pub(super) struct Held<'c> {
    pub spread: Spread,
    pub parts: Vec<Option<Value<'c>>>,
}

/// Where the parts of a split program go.
pub(super) trait Sites<'c> {
    /// Whether the sites share their memory, so that one copy of a tensor serves them all.
    const ARE_ONE_RANK: bool;

    /// Lets `build` add ops for a site, once it knows `dims`.
    fn build<T>(
        &mut self,
        stage: usize,
        site: usize,
        dims: &BTreeSet<String>,
        build: impl FnOnce(&mut Builder<'c>) -> Result<T>,
    ) -> Result<T>;

    /// Adds the wanted spread of `whole` to `held`, last.
    fn respread(&mut self, whole: Value<'c>, held: &mut Vec<Held<'c>>, wanted: &Spread, facts: &Facts) -> Result<()>;
}

/// What an op does along one axis of the mesh.
#[derive(Clone)]
pub(super) enum Task<'s> {
    Replica,
    Alone,
    Split { name: &'s Splittable, blocks: Expr },
}

/// The axis, start and size of each cut that leads to a piece.
type Ranges = Vec<(usize, Expr, Expr)>;

pub(super) struct Splitter<'s, 'c, S> {
    pub source: &'s Source<'c>,
    pub mesh: &'s Mesh,
    pub sites: S,
    /// What the source function knows at the op in hand.
    pub scope: &'s Scope,
    weights: &'s mut Weights,
    held: HashMap<Value<'c>, Vec<Held<'c>>>,
    /// The key of each piece of a weight that has been stored, by its place in the weight.
    weight_pieces: HashMap<(Value<'c>, Ranges), String>,
}

impl<'s> Task<'s> {
    /// Splits in `blocks` if the name has a whole number of them, and else in its own units.
    pub fn split(name: &'s Splittable, blocks: &Expr, ways: usize, scope: &Scope) -> Self {
        let fits = blocks.dims().iter().all(|dim| scope.is_bound(dim)) && scope.facts.divides(blocks, &name.size);
        Self::Split { name, blocks: canonical_blocks(if fits { blocks } else { &name.size }, ways, &scope.facts) }
    }

    pub fn of_operand(&self, number: usize) -> Share {
        self.share(|name| *name.inputs.get(number)?, Share::Replica)
    }

    pub fn of_result(&self, number: usize) -> Share {
        let is_summed = matches!(self, Self::Split { name, .. } if name.is_summed);
        self.share(|name| name.outputs[number], if is_summed { Share::Sum } else { Share::Replica })
    }

    fn share(&self, axis: impl Fn(&Splittable) -> Option<usize>, without_name: Share) -> Share {
        match self {
            Self::Replica => Share::Replica,
            Self::Alone => Share::Alone,
            Self::Split { name, blocks } => {
                axis(name).map_or(without_name, |axis| Share::Piece { axis, blocks: blocks.clone() })
            }
        }
    }
}

pub(super) fn shares(tasks: &[Task<'_>], share: impl Fn(&Task<'_>) -> Share) -> Vec<Share> {
    tasks.iter().map(share).collect()
}

impl<'s, 'c, S: Sites<'c>> Splitter<'s, 'c, S> {
    /// `inputs` stand for the source's.
    pub fn new(
        source: &'s Source<'c>,
        mesh: &'s Mesh,
        sites: S,
        inputs: Vec<Held<'c>>,
        weights: &'s mut Weights,
    ) -> Self {
        let held = source.function.inputs().into_iter().zip(inputs.into_iter().map(|held| vec![held])).collect();
        Self { source, mesh, sites, scope: &source.ops[0].1, weights, held, weight_pieces: HashMap::new() }
    }

    /// Each site's part of each of the source's results, which are wanted in these spreads.
    pub fn results(&mut self, spreads: Vec<Spread>) -> Result<Vec<Vec<Option<Value<'c>>>>> {
        self.scope = self.source.last_scope();
        self.fetch_all(self.source.function.results().into_iter().zip(spreads).collect())
    }

    /// Returns the ops that it has made.
    pub fn run(&mut self, op: Op<'c>, stage: usize, tasks: &[Task<'_>]) -> Result<Vec<Op<'c>>> {
        let (kind, scope) = (op.kind().expect("only dyn ops are split"), self.scope);
        let tasks = &custom::feasible(op, tasks, self.mesh, &scope.facts);
        let wanted = |(number, value)| (value, Spread { stage, shares: shares(tasks, |task| task.of_operand(number)) });
        let read = reads(op);
        let operands = self.fetch_all(read.iter().copied().enumerate().map(wanted).collect())?;

        let held = |number| Held {
            spread: Spread { stage, shares: shares(tasks, |task| task.of_result(number)) },
            parts: vec![None; self.mesh.sites()],
        };
        let mut results: Vec<_> = (0..op.results().len()).map(held).collect();
        let (dims, mut made) = (self.dims_of(op, &kind), Vec::new());
        for site in self.mesh.holders(&shares(tasks, |task| task.of_operand(0))) {
            let parts: Vec<_> =
                operands.iter().map(|parts| parts[site].expect("it was fetched for this site")).collect();
            let values = self.sites.build(stage, site, &dims, |builder| {
                builder.location = op.location();
                let values = if kind.is_pure() {
                    let shape =
                        self.mesh.local_shape(&op.result().shape(), &results[0].spread.shares, site, &scope.facts);
                    vec![builder.build(resized(kind.clone(), shape), &parts)?]
                } else if tasks.iter().any(|task| matches!(task, Task::Split { .. })) {
                    custom::call_on_parts(builder, op, &parts, tasks, self.mesh, site, &scope.facts)?
                } else {
                    let copy = copy_with(builder, op, &read, &parts)?;
                    made.push(copy);
                    copy.results()
                };
                Ok(values)
            })?;
            made.extend(values.iter().filter_map(|value| value.producer()));
            results.iter_mut().zip(values).for_each(|(held, value)| held.parts[site] = Some(value));
        }
        for (value, held) in op.results().into_iter().zip(results) {
            self.held.entry(value).or_default().push(held);
        }
        Ok(made)
    }

    /// The dims that a site must know to run the op. Regions rest on all that was known.
    fn dims_of(&self, op: Op<'c>, kind: &Kind) -> BTreeSet<String> {
        if !op.blocks().is_empty() {
            return self.scope.bound_dims();
        }
        let sizes = kind.sizes().into_iter().chain(op.results().into_iter().flat_map(Value::shape));
        sizes.flat_map(|size| size.dims()).filter(|dim| self.scope.is_bound(dim)).collect()
    }

    /// What must be sent comes first, as it may bring the dims that the rest need.
    pub fn fetch_all(&mut self, wanted: Vec<(Value<'c>, Spread)>) -> Result<Vec<Vec<Option<Value<'c>>>>> {
        for (value, spread) in wanted.iter().filter(|(value, _)| !self.source.is_constant(*value)) {
            self.fetch(*value, spread)?;
        }
        wanted.iter().map(|(value, spread)| self.fetch(*value, spread)).collect()
    }

    fn fetch(&mut self, value: Value<'c>, wanted: &Spread) -> Result<Vec<Option<Value<'c>>>> {
        let covers = |held: &Held<'_>| {
            let covers =
                |(has, wants): (&Share, &Share)| has == wants || (has, wants) == (&Share::Replica, &Share::Alone);
            held.spread.stage == wanted.stage && held.spread.shares.iter().zip(&wanted.shares).all(covers)
        };
        if let Some(held) = self.held.get(&value).and_then(|held| held.iter().find(|held| covers(held))) {
            return Ok(held.parts.clone());
        }
        if let Some(op) = self.source.maker(value) {
            let tasks = self.tasks_to_make(op, wanted);
            let is_cut_after = |(task, share): (&Task<'_>, &Share)| {
                matches!(share, Share::Piece { .. }) && !matches!(task, Task::Split { .. })
            };
            let made = Spread { stage: wanted.stage, shares: shares(&tasks, |task| task.of_result(0)) };
            if tasks.iter().zip(&wanted.shares).any(is_cut_after)
                && !S::ARE_ONE_RANK
                && self.store_pieces(value, wanted)?
            {
                return self.fetch(value, wanted);
            }
            if !self.held.get(&value).is_some_and(|held| held.iter().any(|held| held.spread == made)) {
                self.run(op, wanted.stage, &tasks)?;
            }
        }
        let held = self.held.get_mut(&value).expect("a value is made before it is read");
        if !held.last().is_some_and(|held| held.spread == *wanted) {
            self.sites.respread(value, held, wanted, &self.scope.facts)?;
        }
        Ok(held[held.len() - 1].parts.clone())
    }

    /// How an op on demand comes nearest to the wanted spread.
    fn tasks_to_make(&self, op: Op<'c>, wanted: &Spread) -> Vec<Task<'s>> {
        let whole = if S::ARE_ONE_RANK { Task::Alone } else { Task::Replica };
        let task = |share: &Share| match share {
            Share::Alone => Task::Alone,
            Share::Piece { axis, blocks } => {
                let fits =
                    |name: &&Splittable| name.outputs[0] == Some(*axis) && self.scope.facts.divides(blocks, &name.size);
                let name = self.source.names(op).iter().find(fits);
                name.map_or(whole.clone(), |name| Task::Split { name, blocks: blocks.clone() })
            }
            _ => whole.clone(),
        };
        wanted.shares.iter().map(task).collect()
    }

    /// If the value is a weight, gives each site its piece as a weight of its own.
    fn store_pieces(&mut self, value: Value<'c>, wanted: &Spread) -> Result<bool> {
        let is_static = |share: &Share| !matches!(share, Share::Piece { blocks, .. } if blocks.as_int().is_none());
        let weight = Rearranged::of(value, self.weights).filter(|_| wanted.shares.iter().all(is_static));
        let Some(weight) = weight else { return Ok(false) };
        let (whole, shape, facts) = (weight.evaluate(self.weights)?, value.shape(), &self.scope.facts);
        let mut parts = vec![None; self.mesh.sites()];
        for site in self.mesh.holders(&wanted.shares) {
            let ranges = self.mesh.ranges(&shape, &wanted.shares, site, facts);
            let key = match self.weight_pieces.get(&(value, ranges.clone())) {
                Some(key) => key.clone(),
                None => {
                    let piece = ranges.iter().cloned().try_fold(whole.clone(), |array, (axis, start, size)| {
                        dynopt_dialects::evaluate(
                            &Kind::Slice { axis, start, size, step: 1 },
                            &[array],
                            &Default::default(),
                        )
                    })?;
                    let key = weight_keys::insert(self.weights, &weight_keys::of_piece(&weight.key, site), piece);
                    self.weight_pieces.entry((value, ranges)).or_insert(key).clone()
                }
            };
            let kind = Kind::Weight {
                key,
                element: value.element(),
                shape: self.mesh.local_shape(&shape, &wanted.shares, site, facts),
            };
            parts[site] = Some(self.sites.build(wanted.stage, site, &BTreeSet::new(), |builder| {
                builder.location = value.location();
                builder.build(kind, &[])
            })?);
        }
        self.held.entry(value).or_default().push(Held { spread: wanted.clone(), parts });
        Ok(true)
    }
}

/// A copy of an op that reads `parts` in place of `read`, in its regions too.
pub(super) fn copy_with<'c>(
    builder: &mut Builder<'c>,
    op: Op<'c>,
    read: &[Value<'c>],
    parts: &[Value<'c>],
) -> Result<Op<'c>> {
    let replacements: HashMap<_, _> = read.iter().zip(parts).collect();
    let copy = builder.copy(op);
    for inner in copy.descendants() {
        let replaced = |operand: Value<'c>| replacements.get(&operand).map_or(operand, |&&part| part);
        inner.set_operands(&inner.operands().into_iter().map(replaced).collect::<Vec<_>>());
    }
    copy.set_operands(&parts[..op.operands().len()]);
    builder.scope.advance(copy)?;
    Ok(copy)
}
