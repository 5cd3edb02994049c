//! What a policy decides.

use std::fmt::Debug;

use super::graph::{Dim, Graph, Node, NodeData};
use super::spread::Mesh;

/// Each has its own copy of the code.
pub const MAX_MICRO_BATCHES: usize = 64;

/// Decides how a program is spread over the ranks. Every plan gives the right result: they differ in speed and memory.
pub trait Policy: Debug + Send + Sync {
    /// An error is shown to the user.
    fn plan(&self, graph: &Graph) -> Result<Plan, String>;
}

/// What an op does along one axis of the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Replica,
    Alone,
    /// By the op's slot with this number.
    Split(usize),
}

/// The ranks are cut into stages, and each stage is a grid: the mesh. At first every op is in stage 0, and runs on
/// every rank of it.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(super) stages: usize,
    /// As given, axes of length 1 included.
    ways: Vec<usize>,
    /// These three have an entry for each op.
    pub(super) stage_of: Vec<usize>,
    roles: Vec<Vec<Role>>,
    pub(super) micro_roles: Vec<Role>,
    pub(super) micro_batches: usize,
    /// For reports: the dims that each axis splits.
    pub(super) labels: Vec<Vec<String>>,
    mistake: Option<String>,
}

impl Plan {
    /// `stages` times the product of `mesh` must be the number of ranks.
    pub fn new(graph: &Graph, stages: usize, mesh: &[usize]) -> Self {
        let (ops, ranks) = (graph.nodes.len(), graph.ranks);
        let fits = mesh.iter().try_fold(stages, |count, &ways| count.checked_mul(ways)) == Some(ranks);
        Self {
            stages,
            ways: mesh.to_vec(),
            stage_of: vec![0; ops],
            roles: vec![vec![Role::Replica; mesh.len()]; ops],
            micro_roles: vec![Role::Alone; ops],
            micro_batches: 1,
            labels: vec![Vec::new(); mesh.len()],
            mistake: (!fits).then(|| format!("{stages} stages with the mesh {mesh:?} are not {ranks} ranks")),
        }
    }

    /// Splits every op that has `dim` along an axis of the mesh.
    pub fn split(&mut self, axis: usize, dim: Dim<'_>) {
        dim.data().slots.iter().for_each(|&(node, slot)| self.assign(axis, node, Role::Split(slot)));
        self.label(axis, dim);
    }

    /// Splits one op, by a name of its annotation.
    pub fn split_node(&mut self, axis: usize, node: Node<'_>, name: &str) {
        match node.dims().enumerate().find(|(_, (each, _))| *each == name) {
            Some((slot, (_, dim))) => {
                self.assign(axis, node.index, Role::Split(slot));
                self.label(axis, dim);
            }
            None => self.object(format!("{} has no name `{name}` that may be split", node.name())),
        }
    }

    /// Runs an op on the first rank of an axis alone, so that the others need not hold its weights.
    pub fn run_alone(&mut self, axis: usize, node: Node<'_>) {
        self.assign(axis, node.index, Role::Alone);
    }

    pub fn place(&mut self, node: Node<'_>, stage: usize) {
        match self.stage_of.get_mut(node.index).filter(|_| stage < self.stages) {
            Some(place) => *place = stage,
            None => self.object(format!("{} is placed in stage {stage} of {}", node.name(), self.stages)),
        }
    }

    /// Cuts `dim` into `count` parts that go through the stages one behind the other.
    pub fn micro_batch(&mut self, dim: Dim<'_>, count: usize) {
        if !(1..=MAX_MICRO_BATCHES).contains(&count) {
            return self.object(format!("there can be 1 to {MAX_MICRO_BATCHES} micro-batches, not {count}"));
        }
        self.micro_batches = count;
        for &(node, slot) in &dim.data().slots {
            self.micro_roles.get_mut(node).into_iter().for_each(|role| *role = Role::Split(slot));
        }
    }

    pub(super) fn assign(&mut self, axis: usize, node: usize, role: Role) {
        let axes = self.ways.len();
        match self.roles.get_mut(node).filter(|_| axis < axes) {
            Some(roles) if matches!(role, Role::Split(_)) && roles.contains(&role) && roles[axis] != role => {
                self.object("one name of an op is split along two axes of the mesh".to_owned());
            }
            Some(roles) => roles[axis] = role,
            None => self.object(format!("the mesh has {axes} axes, so none is number {axis}")),
        }
    }

    fn label(&mut self, axis: usize, dim: Dim<'_>) {
        if let Some(labels) = self.labels.get_mut(axis).filter(|labels| !labels.contains(&dim.size())) {
            labels.push(dim.size());
        }
    }

    fn object(&mut self, mistake: String) {
        self.mistake.get_or_insert(mistake);
    }

    /// Whether [`Self::split`] would undo nothing, and split nothing twice.
    pub(super) fn is_free(&self, axis: usize, dim: Dim<'_>) -> bool {
        let is_free = |roles: &[Role], slot| roles[axis] == Role::Replica && !roles.contains(&Role::Split(slot));
        dim.data().slots.iter().all(|&(node, slot)| is_free(&self.roles[node], slot))
    }

    pub(super) fn role(&self, axis: usize, node: usize) -> Role {
        self.roles[node][axis]
    }

    /// The axes that matter.
    pub(super) fn long_axes(&self) -> impl Iterator<Item = usize> {
        (0..self.ways.len()).filter(|&axis| self.ways[axis] > 1)
    }

    pub(super) fn mesh(&self) -> Mesh {
        Mesh(self.long_axes().map(|axis| self.ways[axis]).collect())
    }

    /// For each axis of [`Self::mesh`].
    pub(super) fn roles(&self, graph: &Graph, node: usize) -> Vec<Role> {
        let roles = self.long_axes().map(|axis| self.roles[node][axis]);
        roles
            .map(|role| if role == Role::Replica && graph.nodes[node].runs_once { Role::Alone } else { role })
            .collect()
    }

    pub(super) fn check(&self, graph: &Graph) -> Result<(), String> {
        if let Some(mistake) = &self.mistake {
            return Err(mistake.clone());
        }
        let has_slots = |(node, data): (usize, &NodeData)| {
            let mut roles = self.roles[node].iter().chain([&self.micro_roles[node]]);
            roles.all(|role| !matches!(*role, Role::Split(slot) if slot >= data.slots.len()))
        };
        let is_of_graph = self.roles.len() == graph.nodes.len()
            && self.stages * self.mesh().sites() == graph.ranks
            && graph.nodes.iter().enumerate().all(has_slots);
        if is_of_graph { Ok(()) } else { Err("the plan was made for another graph".to_owned()) }
    }
}
