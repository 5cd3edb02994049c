//! Sites that are ranks: each has a function, knows only the dims that have reached it, and communicates.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use dynopt_dialects::dist::{Cut, Join, Primitive, Transfer, WAIT};
use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Element, Function, Result, TensorType};
use dynopt_shapes::{Claim, Expr, Facts};
use melior::ir::Location;

use super::splitter::{Held, Sites};
use crate::dist::route::{Step, route};
use crate::dist::spread::{Mesh, Share, Spread, cut};

/// How many dims one empty tensor carries, as its sizes.
const DIMS_IN_A_MESSAGE: usize = 4;

pub(super) struct Ranks<'s, 'c> {
    mesh: &'s Mesh,
    ranks: Vec<Rank<'c>>,
    /// The first rank to have known each dim.
    finders: HashMap<String, usize>,
}

struct Rank<'c> {
    builder: Builder<'c>,
    /// What the source function has checked so far, of dims that this rank does not know yet.
    claims: Vec<(Claim, String, Location<'c>)>,
    /// A rank that only sends goes on with its work, and waits at the end.
    sending: Vec<Op<'c>>,
}

impl<'s, 'c> Ranks<'s, 'c> {
    pub fn new(mesh: &'s Mesh, functions: &[Function<'c>]) -> Result<Self> {
        let rank = |&function| Ok(Rank { builder: Builder::new(function)?, claims: Vec::new(), sending: Vec::new() });
        let mut ranks =
            Self { mesh, ranks: functions.iter().map(rank).collect::<Result<_>>()?, finders: HashMap::new() };
        ranks.catch_up(0)?;
        Ok(ranks)
    }

    /// Each rank checks the claim once it knows its dims, and may rely on it from then on. One does so now.
    pub fn require(&mut self, claim: &Claim, message: &str, location: Location<'c>) -> Result<()> {
        let dims = claim.dims();
        for rank in 0..self.ranks.len() {
            self.ranks[rank].claims.push((claim.clone(), message.to_owned(), location));
            self.catch_up(rank)?;
        }
        let missing = |&rank: &usize| dims.iter().filter(|dim| !self.ranks[rank].builder.scope.is_bound(dim)).count();
        self.teach((0..self.ranks.len()).min_by_key(missing).unwrap_or(0), &dims)
    }

    pub fn wait_for_sends(self) {
        for mut rank in self.ranks {
            for start in rank.sending {
                rank.builder.location = start.location();
                rank.builder.create_named(WAIT, &[start.result()], None, &[]);
            }
        }
    }

    /// Call it when a rank may have learnt a dim.
    fn catch_up(&mut self, number: usize) -> Result<()> {
        let Rank { builder, claims, .. } = &mut self.ranks[number];
        for dim in builder
            .scope
            .bound_dims()
            .iter()
            .filter(|&dim| !self.finders.contains_key(dim))
            .cloned()
            .collect::<Vec<_>>()
        {
            self.finders.insert(dim, number);
        }
        let is_known = |(claim, ..): &mut (Claim, _, _)| claim.dims().iter().all(|dim| builder.scope.is_bound(dim));
        for (claim, message, location) in claims.extract_if(.., is_known).collect::<Vec<_>>() {
            builder.location = location;
            builder.assert(&claim, &message)?;
        }
        Ok(())
    }

    /// Sends a rank those of `dims` that no tensor has brought it, as the sizes of an empty one.
    fn teach(&mut self, rank: usize, dims: &BTreeSet<String>) -> Result<()> {
        let mut by_finder = BTreeMap::<usize, Vec<Expr>>::new();
        for dim in dims.iter().filter(|dim| !self.ranks[rank].builder.scope.is_bound(dim)) {
            by_finder.entry(self.finders[dim]).or_default().push(Expr::dim(dim));
        }
        for (finder, dims) in by_finder {
            for dims in dims.chunks(DIMS_IN_A_MESSAGE) {
                let ty = TensorType::new(Element::U8, [&[Expr::int(0)], dims].concat());
                let builder = &mut self.ranks[finder].builder;
                let (location, empty) = (builder.location, builder.full(ty.element, &ty.shape, 0.0)?);
                let transfer = Transfer::new(Primitive::Move, vec![finder], vec![rank]);
                self.add(finder, &transfer, Some(empty), None, location)?;
                self.add(rank, &transfer, None, Some(ty), location)?;
            }
        }
        Ok(())
    }

    /// Adds one rank's op, and returns what it receives.
    fn add(
        &mut self,
        number: usize,
        transfer: &Transfer,
        operand: Option<Value<'c>>,
        result: Option<TensorType>,
        location: Location<'c>,
    ) -> Result<Option<Value<'c>>> {
        let rank = &mut self.ranks[number];
        rank.builder.location = location;
        let Some(mut ty) = result else {
            let start = Transfer { is_async: true, ..transfer.clone() };
            rank.sending.push(start.create(&rank.builder, operand, operand.map(Value::ty).as_ref()));
            return Ok(None);
        };
        let op = transfer.create(&rank.builder, operand, Some(&ty));
        rank.builder.scope.advance(op)?;
        let operand = operand.map(Value::shape);
        let sizes = transfer.result_sizes(number, operand.as_deref(), ty.shape.len(), rank.builder.facts());
        ty.shape.iter_mut().zip(sizes).for_each(|(size, known)| known.into_iter().for_each(|known| *size = known));
        op.result().set_ty(&ty);
        self.catch_up(number)?;
        Ok(Some(op.result()))
    }

    fn take(&mut self, step: &Step, whole: Value<'c>, from: &Held<'c>, facts: &Facts) -> Result<Held<'c>> {
        let (mesh, to, shape) = (self.mesh, &step.to, whole.shape());
        let mut parts = vec![None; mesh.sites()];
        let Some(primitive) = step.primitive else {
            mesh.holders(&to.shares).into_iter().for_each(|site| parts[site] = from.parts[site]);
            return Ok(Held { spread: to.clone(), parts });
        };
        let dims: BTreeSet<_> = shape.iter().flat_map(Expr::dims).collect();
        let is_first = |&site: &usize| step.along.is_none_or(|along| mesh.coordinate(site, along) == 0);
        for first in mesh.holders(&from.spread.shares).into_iter().filter(is_first) {
            let group = |spread: &Spread| -> Vec<usize> {
                let along = step.along.filter(|&along| spread.shares[along] != Share::Alone);
                let sites = along.map_or(vec![first], |along| mesh.line(first, along));
                sites.into_iter().map(|site| spread.stage * mesh.sites() + site).collect()
            };
            let mut transfer = Transfer::new(primitive, group(&from.spread), group(to));
            transfer.before = Some(mesh.layout(&from.spread.shares, shape.len()));
            transfer.after = Some(mesh.layout(&to.shares, shape.len()));
            if let Some(along) = step.along {
                transfer.join = joined(&from.spread.shares[along]);
                transfer.cut = cut_of(&to.shares[along], &shape, mesh.0[along], facts);
            }
            let named = transfer.sizes().iter().flat_map(Expr::dims).chain(dims.iter().cloned()).collect();
            transfer.sources.iter().try_for_each(|&rank| self.teach(rank, &named))?;
            for rank in transfer.participants() {
                let site = rank % mesh.sites();
                let operand = from.parts[site].filter(|_| transfer.sources.contains(&rank));
                let part = || TensorType::new(whole.element(), mesh.local_shape(&shape, &to.shares, site, facts));
                let result = transfer.destinations.contains(&rank).then(part);
                parts[site] = self.add(rank, &transfer, operand, result, whole.location())?.or(parts[site]);
            }
        }
        Ok(Held { spread: to.clone(), parts })
    }
}

fn joined(share: &Share) -> Option<Join> {
    if let Share::Piece { axis, .. } = *share { Some(Join { axis, pieces: Vec::new() }) } else { None }
}

fn cut_of(share: &Share, shape: &[Expr], ways: usize, facts: &Facts) -> Option<Cut> {
    if let Share::Piece { axis, blocks } = share { Some(cut(*axis, &shape[*axis], blocks, ways, facts)) } else { None }
}

impl<'c> Sites<'c> for Ranks<'_, 'c> {
    const ARE_ONE_RANK: bool = false;

    fn build<T>(
        &mut self,
        stage: usize,
        site: usize,
        dims: &BTreeSet<String>,
        build: impl FnOnce(&mut Builder<'c>) -> Result<T>,
    ) -> Result<T> {
        let rank = stage * self.mesh.sites() + site;
        self.teach(rank, dims)?;
        let built = build(&mut self.ranks[rank].builder)?;
        self.catch_up(rank)?;
        Ok(built)
    }

    fn respread(&mut self, whole: Value<'c>, held: &mut Vec<Held<'c>>, wanted: &Spread, facts: &Facts) -> Result<()> {
        let (start, steps) = route(self.mesh, &held.iter().map(|held| &held.spread).collect::<Vec<_>>(), wanted);
        let start = held.remove(start);
        held.push(start);
        for step in &steps {
            let next = self.take(step, whole, &held[held.len() - 1], facts)?;
            held.push(next);
        }
        Ok(())
    }
}
