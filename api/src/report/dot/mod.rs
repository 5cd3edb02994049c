//! `--emit=dot`: the graph as Graphviz draws it. Layers that repeat are drawn once, and so are ranks that do the same.

mod labels;
mod nodes;
mod repeats;

use std::collections::{BTreeSet, HashMap};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Opcode, Result};

use super::provenance::{distinct, ranges, rank_functions};
use labels::{attributes, escaped, module_of};
use nodes::{Collector, Node, Role};
use repeats::{Repeat, find_repeats, layer};

const PREAMBLE: &str = "digraph program {
  graph [fontname=Helvetica, fontsize=13, labeljust=l, ranksep=0.3, nodesep=0.3, style=rounded, color=\"#888888\"];
  node [fontname=Helvetica, fontsize=11, style=\"filled,rounded\", color=\"#777777\", margin=\"0.12,0.05\"];
  edge [fontname=Helvetica, fontsize=9, arrowsize=0.7, color=\"#444444\"];
";

/// Takes a module whose shapes have been inferred.
pub(crate) fn draw(module: Op<'_>, folds: bool) -> Result<String> {
    let mut next_id = 0;
    let mut entries = Vec::new();
    for entry in Function::entries(module)? {
        let mut programs: Vec<(Vec<usize>, Vec<Node>)> = Vec::new();
        for (rank, function) in rank_functions(entry) {
            let nodes = Collector::collect(function, &mut next_id)?;
            match programs.iter_mut().find(|(_, drawn)| folds && do_the_same(drawn, &nodes)) {
                Some((ranks, _)) => ranks.push(rank),
                None => programs.push((vec![rank], nodes)),
            }
        }
        entries.push((entry.name(), programs));
    }
    let mut picture = Picture { text: PREAMBLE.to_owned(), folds, ..Picture::default() };
    for (name, programs) in &entries {
        match entries.len() {
            1 => draw_ranks(&mut picture, programs),
            _ => picture.boxed(&format!("entry {name}"), |picture| draw_ranks(picture, programs)),
        }
    }
    entries.iter().flat_map(|(_, programs)| programs).for_each(|(_, nodes)| picture.edges(nodes));
    let is_fused = module.descendants().iter().any(|op| op.is(Opcode::Group));
    let legend = [
        (is_fused, "Each box is one kernel, with the ops that are fused into it."),
        (!picture.twins.is_empty(), "A dashed edge leads from one copy to a later one."),
    ];
    let legend: Vec<_> = legend.into_iter().filter_map(|(applies, sentence)| applies.then_some(sentence)).collect();
    Ok(format!("{}  label=\"{}\";\n  fontsize=10;\n}}\n", picture.text, legend.join(" ")))
}

/// Whether two ranks differ at most in the sizes of their pieces.
fn do_the_same(these: &[Node], those: &[Node]) -> bool {
    let (these, those) = (with_inner(these), with_inner(those));
    let is_alike =
        |(a, b): (&&Node, &&Node)| a.role == b.role && a.lines == b.lines && (a.ops == b.ops || a.role == Role::Check);
    these.len() == those.len() && these.iter().zip(&those).all(is_alike)
}

/// The nodes, and all those in their regions.
fn with_inner(nodes: &[Node]) -> Vec<&Node> {
    let mut all = Vec::new();
    for node in nodes {
        all.push(node);
        all.extend(node.regions.iter().flat_map(|(_, inner)| with_inner(inner)));
    }
    all
}

/// Where a node of a repeat is drawn.
#[derive(Clone, Copy)]
struct Twin {
    drawn: usize,
    /// The first node of the repeat.
    repeat: usize,
    copy: usize,
}

#[derive(Default)]
struct Picture<'n> {
    text: String,
    folds: bool,
    boxes: usize,
    twins: HashMap<usize, Twin>,
    /// The nodes for which each drawn node of a repeat stands.
    copies: HashMap<usize, Vec<&'n Node>>,
    /// The module that the box of the current repeat names.
    layer: Option<String>,
}

impl<'n> Picture<'n> {
    fn boxed(&mut self, title: &str, draw: impl FnOnce(&mut Self)) {
        self.boxes += 1;
        self.text += &format!("  subgraph cluster_{} {{\n  label=<<b>{}</b>>;\n", self.boxes, escaped(title));
        draw(self);
        self.text += "  }\n";
    }

    fn block(&mut self, nodes: &'n [Node]) {
        let mut next = 0;
        let repeats = if self.folds && self.layer.is_none() { find_repeats(nodes) } else { Vec::new() };
        for repeat in repeats {
            nodes[next..repeat.start].iter().for_each(|node| self.node(node));
            self.repeat(nodes, repeat);
            next = repeat.end();
        }
        nodes[next..].iter().for_each(|node| self.node(node));
    }

    fn repeat(&mut self, nodes: &'n [Node], repeat: Repeat) {
        let copies: Vec<_> = nodes[repeat.start..repeat.end()].chunks(repeat.period).collect();
        let first = with_inner(copies[0]);
        for (copy, nodes) in copies.iter().enumerate() {
            for (node, drawn) in with_inner(nodes).into_iter().zip(&first) {
                self.twins.insert(node.id, Twin { drawn: drawn.id, repeat: first[0].id, copy });
                self.copies.entry(drawn.id).or_default().push(node);
            }
        }
        let layers = first.iter().filter_map(|node| {
            let copies = &self.copies[&node.id];
            let depth = layer(&copies[0].module, &copies[1].module)?.split('.').count();
            Some(module_of(copies).split('.').take(depth).collect::<Vec<_>>().join("."))
        });
        let layers = distinct(layers);
        let name = if let [only] = &layers[..] { only.clone() } else { String::new() };
        let title = format!("{} \u{d7} {name}", repeat.count);
        self.layer = Some(name);
        self.boxed(title.trim_end(), |picture| picture.block(copies[0]));
        self.layer = None;
    }

    fn node(&mut self, node: &'n Node) {
        let alone = vec![node];
        let attributes =
            attributes(self.copies.get(&node.id).unwrap_or(&alone), self.layer.as_deref().unwrap_or_default());
        let statement = format!("  n{} [{attributes}];\n", node.id);
        if node.regions.is_empty() {
            return self.text += &statement;
        }
        self.boxed(&node.ops, |picture| {
            node.regions.iter().for_each(|(name, nodes)| picture.boxed(name, |picture| picture.block(nodes)));
            picture.text += &statement;
        });
    }

    /// The edges of all copies meet in the one that is drawn. Those from one copy to a later one are dashed.
    fn edges(&mut self, nodes: &[Node]) {
        let place = |id| self.twins.get(&id).map_or((id, None), |twin| (twin.drawn, Some((twin.repeat, twin.copy))));
        let mut edges = BTreeSet::new();
        for node in with_inner(nodes) {
            for ((from, source), (to, target)) in node.reads.iter().map(|&read| (place(read), place(node.id))) {
                edges.insert((from, to, source.zip(target).is_some_and(|(a, b)| a.0 == b.0 && a.1 != b.1)));
            }
        }
        for (from, to, is_carried) in edges {
            let style = if is_carried { " [style=dashed, constraint=false, color=\"#b03030\"]" } else { "" };
            self.text += &format!("  n{from} -> n{to}{style};\n");
        }
    }
}

/// Each program comes with the ranks that run it.
fn draw_ranks<'n>(picture: &mut Picture<'n>, programs: &'n [(Vec<usize>, Vec<Node>)]) {
    for (ranks, nodes) in programs {
        match &ranks[..] {
            [_] if programs.len() == 1 => picture.block(nodes),
            [rank] => picture.boxed(&format!("rank {rank}"), |picture| picture.block(nodes)),
            _ => {
                let title = format!("ranks {}, as on rank {}", ranges(ranks.clone()), ranks[0]);
                picture.boxed(&title, |picture| picture.block(nodes));
            }
        }
    }
}
