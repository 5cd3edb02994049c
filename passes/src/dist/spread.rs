//! Where the ranks are, and how they hold a tensor.
//!
//! The ranks are cut into stages of equal size, and each stage is a grid: a *mesh*. A *site* is a place in the mesh.

use dynopt_dialects::dist::{Cut, Layout};
use dynopt_shapes::{Expr, Facts};

/// How a tensor is held along one axis of the mesh.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Share {
    /// By the first site only.
    Alone,
    Replica,
    Sum,
    /// The tensor's axis is `blocks` equal blocks, which are dealt out whole.
    Piece {
        axis: usize,
        blocks: Expr,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Spread {
    pub stage: usize,
    /// One for each axis of the mesh.
    pub shares: Vec<Share>,
}

/// The length of each axis, none of which is 1. Along the last, neighbours have consecutive numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mesh(pub Vec<usize>);

impl Mesh {
    pub fn sites(&self) -> usize {
        self.0.iter().product()
    }

    fn stride(&self, axis: usize) -> usize {
        self.0[axis + 1..].iter().product()
    }

    pub fn coordinate(&self, site: usize, axis: usize) -> usize {
        site / self.stride(axis) % self.0[axis]
    }

    /// The sites along an axis, from one that is first on it.
    pub fn line(&self, first: usize, axis: usize) -> Vec<usize> {
        (0..self.0[axis]).map(|step| first + step * self.stride(axis)).collect()
    }

    /// The sites that have some of a tensor.
    pub fn holders(&self, shares: &[Share]) -> Vec<usize> {
        let is_left_out = |site, axis| shares[axis] == Share::Alone && self.coordinate(site, axis) > 0;
        (0..self.sites()).filter(|&site| !(0..shares.len()).any(|axis| is_left_out(site, axis))).collect()
    }

    pub fn everywhere(&self, stage: usize, share: Share) -> Spread {
        Spread { stage, shares: vec![share; self.0.len()] }
    }

    /// On rank 0 alone.
    pub fn at_first(&self) -> Spread {
        self.everywhere(0, Share::Alone)
    }

    /// The axis, start and size of each cut that leads to a site's part.
    pub fn ranges(&self, whole: &[Expr], shares: &[Share], site: usize, facts: &Facts) -> Vec<(usize, Expr, Expr)> {
        let range = |(along, share): (usize, &Share)| {
            let Share::Piece { axis, blocks } = share else { return None };
            let (index, ways) = (self.coordinate(site, along), self.0[along]);
            let cut = cut(*axis, &whole[*axis], blocks, ways, facts);
            Some((*axis, cut.start(index, ways, facts), cut.piece(index, ways, facts)))
        };
        shares.iter().enumerate().filter_map(range).collect()
    }

    /// The shape of a site's part.
    pub fn local_shape(&self, whole: &[Expr], shares: &[Share], site: usize, facts: &Facts) -> Vec<Expr> {
        let mut shape = whole.to_vec();
        for (along, share) in shares.iter().enumerate() {
            if let Share::Piece { axis, blocks } = share {
                let cut = cut(*axis, &whole[*axis], blocks, self.0[along], facts);
                shape[*axis] = cut.piece(self.coordinate(site, along), self.0[along], facts);
            }
        }
        shape
    }

    pub fn layout(&self, shares: &[Share], axes: usize) -> Layout {
        let mut layout = Layout { replicas: 1, sums: 1, pieces: vec![1; axes] };
        for (share, &ways) in shares.iter().zip(&self.0) {
            match share {
                Share::Alone => {}
                Share::Replica => layout.replicas *= ways as i64,
                Share::Sum => layout.sums *= ways as i64,
                Share::Piece { axis, .. } => layout.pieces[*axis] *= ways as i64,
            }
        }
        layout
    }
}

/// All even splits give the same pieces, so they get one spelling: a block for each rank.
pub fn canonical_blocks(blocks: &Expr, ways: usize, facts: &Facts) -> Expr {
    let one_each = Expr::int(ways as i64);
    if facts.divides(&one_each, blocks) { one_each } else { blocks.clone() }
}

/// `blocks` divides `size`.
pub fn cut(axis: usize, size: &Expr, blocks: &Expr, ways: usize, facts: &Facts) -> Cut {
    let is_even = blocks.as_int() == Some(ways as i64);
    if size == blocks || (is_even && (size.as_int().is_some() || size.as_dim().is_some())) {
        return Cut { axis, blocks: Some(size.clone()), block: Expr::int(1) };
    }
    let block = facts.exact_div(size, blocks).unwrap_or_else(|| size.floor_div(blocks.maximum(1)));
    Cut { axis, blocks: Some(blocks.clone()), block }
}
