//! The cheapest way from one spread of a tensor to another: a shortest path, whose edges are the primitives.

use dynopt_dialects::dist::Primitive;
use pathfinding::directed::dijkstra::dijkstra;

use super::spread::{Mesh, Share, Spread};

/// The cost of sending a whole tensor once. Costs are relative, so one route serves every size.
const TENSOR: usize = 1 << 20;
/// What a message costs whatever its size. It settles ties in favour of fewer steps.
const LATENCY: usize = TENSOR / 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// `None` only forgets replicas.
    pub primitive: Option<Primitive>,
    /// The axis of the mesh that it works along; `None` for a move to another stage.
    pub along: Option<usize>,
    pub to: Spread,
    /// What all ranks together send, in units of [`TENSOR`].
    sent: usize,
}

impl Step {
    /// What all ranks together send, as a multiple of the whole tensor.
    pub fn traffic(&self) -> f64 {
        self.sent as f64 / TENSOR as f64
    }

    fn cost(&self) -> usize {
        match self.primitive {
            None => 0,
            Some(primitive) if primitive.has_traffic() => self.sent + LATENCY,
            Some(_) => 1,
        }
    }
}

/// Which of `held` to start from, and the steps from there.
pub fn route(mesh: &Mesh, held: &[&Spread], wanted: &Spread) -> (usize, Vec<Step>) {
    let steps = |from: &Spread| steps_from(mesh, from, wanted);
    let successors = |from: &Option<Spread>| -> Vec<_> {
        match from {
            None => held.iter().map(|&start| (Some(start.clone()), 0)).collect(),
            Some(from) => steps(from).into_iter().map(|step| (Some(step.to.clone()), step.cost())).collect(),
        }
    };
    let found = dijkstra(&None, successors, |at| at.as_ref() == Some(wanted));
    let path: Vec<_> = found.expect("a tensor can always go by way of one rank").0.into_iter().flatten().collect();
    let taken = path.windows(2).filter_map(|pair| steps(&pair[0]).into_iter().find(|step| step.to == pair[1]));
    (held.iter().position(|&start| *start == path[0]).expect("the path starts at one of them"), taken.collect())
}

fn steps_from(mesh: &Mesh, from: &Spread, wanted: &Spread) -> Vec<Step> {
    // Replicas and partial sums on the other axes each repeat the traffic.
    let copies = |along: Option<usize>| -> usize {
        let repeats = |&axis: &usize| Some(axis) != along && matches!(from.shares[axis], Share::Replica | Share::Sum);
        (0..mesh.0.len()).filter(repeats).map(|axis| mesh.0[axis]).product()
    };
    let mut steps = Vec::new();
    if from.stage != wanted.stage {
        let to = Spread { stage: wanted.stage, ..from.clone() };
        steps.push(Step { primitive: Some(Primitive::Move), along: None, to, sent: TENSOR * copies(None) });
    }
    for (along, share) in from.shares.iter().enumerate() {
        let is_taken =
            |axis| from.shares.iter().any(|other| matches!(other, Share::Piece { axis: cut, .. } if *cut == axis));
        let piece = wanted.shares.iter().filter(|each| matches!(each, Share::Piece { axis, .. } if !is_taken(*axis)));
        let piece = piece.filter(|&each| *each == wanted.shares[along]);
        for next in [Share::Alone, Share::Replica, Share::Sum].iter().chain(piece) {
            let Some(primitive) = primitive_between(share, next) else { continue };
            let (times, per) = primitive.map_or((0, 1), |primitive| primitive.traffic(mesh.0[along]));
            let mut to = from.clone();
            to.shares[along] = next.clone();
            steps.push(Step { primitive, along: Some(along), to, sent: TENSOR * copies(Some(along)) * times / per });
        }
    }
    steps
}

/// The outer `None`: there is no one step between the two.
fn primitive_between(from: &Share, to: &Share) -> Option<Option<Primitive>> {
    use Share::*;
    Some(Some(match (from, to) {
        (Replica, Alone) => return Some(None),
        (Alone, Replica) => Primitive::Broadcast,
        (Alone, Sum) => Primitive::Rvscatter,
        (Alone, Piece { .. }) => Primitive::Rdscatter,
        (Replica, Sum) => Primitive::Vchunk,
        (Replica, Piece { .. }) => Primitive::Chunk,
        (Sum, Alone) => Primitive::Rvgather,
        (Sum, Replica) => Primitive::AllReduce,
        (Sum, Piece { .. }) => Primitive::ReduceScatter,
        (Piece { .. }, Alone) => Primitive::Rdgather,
        (Piece { .. }, Replica) => Primitive::AllGather,
        (Piece { .. }, Piece { .. }) => Primitive::AllToAll,
        (Alone, Alone) | (Replica, Replica) | (Sum | Piece { .. }, Sum) => return None,
    }))
}

#[cfg(test)]
mod tests {
    use dynopt_shapes::Expr;

    use super::Primitive::*;
    use super::Share::*;
    use super::*;

    fn piece(axis: usize, blocks: i64) -> Share {
        Piece { axis, blocks: Expr::int(blocks) }
    }

    fn primitives(ways: &[usize], from: (usize, &[Share]), to: (usize, &[Share])) -> Vec<Primitive> {
        let [from, to] = [from, to].map(|(stage, shares)| Spread { stage, shares: shares.to_vec() });
        route(&Mesh(ways.to_vec()), &[&from], &to).1.iter().filter_map(|step| step.primitive).collect()
    }

    #[test]
    fn one_primitive_is_used_where_one_will_do() {
        let shares = [Alone, Replica, Sum, piece(0, 4), piece(1, 4)];
        for (from, to) in shares.iter().flat_map(|from| shares.iter().map(move |to| (from, to))) {
            if let Some(direct) = primitive_between(from, to).filter(|_| from != to) {
                let found = primitives(&[4], (0, std::slice::from_ref(from)), (0, std::slice::from_ref(to)));
                assert_eq!(found, Vec::from_iter(direct), "{from:?} to {to:?}");
            }
        }
    }

    #[test]
    fn longer_routes_send_the_least() {
        assert_eq!(primitives(&[4], (0, &[piece(0, 6)]), (0, &[piece(0, 7)])), [Rdgather, Rdscatter]);
        assert_eq!(primitives(&[4], (0, &[Replica]), (1, &[piece(0, 4)])), [Chunk, Move]);
        assert_eq!(primitives(&[4], (0, &[Sum]), (1, &[Alone])), [Rvgather, Move]);
        assert_eq!(primitives(&[2, 3], (0, &[Replica, Sum]), (0, &[piece(0, 2), Replica])), [Chunk, AllReduce]);
    }
}
