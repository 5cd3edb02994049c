//! Where an op comes from, read from its MLIR location and written to one.
//!
//! One origin is `"aten.op"(fused<"origin">["stack"(...), "modules"(...), "ops"(...)])`. Each of the three is a chain
//! of call sites, so ops share what they have in common, in memory and in text. Several origins are a plain `fused`.
//! Any other location that names a file, such as a line of a `.mlir` file, is an origin too.

use std::collections::HashSet;
use std::fmt;

use melior::Context;
use melior::ir::{Attribute, Location};

use crate::SourcePoint;
use crate::ir::{Attr, Op, fused_parts, fused_tag, location_id, location_name, plain_fused};

const TAG: &str = "origin";
/// A longer chain loses its outermost links, so that its text stays within the limit on nesting.
const MAX_CHAIN: usize = 64;
/// Only something like a constant that a whole model shares has more. Its text must stay within the limit on size.
const MAX_ORIGINS: usize = 1024;

/// One operation of the source program. Each list starts with its outermost entry, and may be empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Origin {
    pub stack: Vec<Frame>,
    pub modules: Vec<ModuleCall>,
    /// Such as `cond`, then `linear`, then `aten.linear.default`, then `aten.addmm.default`.
    pub ops: Vec<SourceOp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub point: SourcePoint,
    /// Empty if it is unknown.
    pub function: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ModuleCall {
    /// Such as `encoder.layer.0`; empty for the model itself.
    pub path: String,
    /// Such as `torch.nn.modules.linear.Linear`.
    pub class: String,
    /// How often the module had been called before.
    pub call: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SourceOp {
    pub name: String,
    /// Tells this call from others under the same outer ops, such as `linear_3`.
    pub call: String,
}

impl Frame {
    pub fn is_pytorch(&self) -> bool {
        is_pytorch(&self.point.file)
    }
}

impl Origin {
    /// Every origin in a location, the main one first.
    pub fn all(location: Location<'_>) -> Vec<Self> {
        split_origins(location).into_iter().map(Self::read).collect()
    }

    /// The main origin.
    pub fn of(location: Location<'_>) -> Option<Self> {
        if is_list(location) {
            fused_parts(location).into_iter().find_map(Self::of)
        } else {
            is_origin(location).then(|| Self::read(location))
        }
    }

    /// The innermost frame of the user's own code; failing that, [`Self::model_point`].
    pub fn user_point(&self) -> Option<&SourcePoint> {
        self.points().find(|point| !is_installed(&point.file) && !is_pytorch(&point.file)).or(self.model_point())
    }

    /// The innermost frame outside PyTorch, which may be in a library of models; failing that, the innermost of all.
    pub fn model_point(&self) -> Option<&SourcePoint> {
        self.points().find(|point| !is_pytorch(&point.file)).or(self.points().next())
    }

    /// The path of the innermost module, unless that is the model itself.
    pub fn module_path(&self) -> Option<&str> {
        self.modules.last().map(|module| module.path.as_str()).filter(|path| !path.is_empty())
    }

    /// The name of the innermost source op.
    pub fn op_name(&self) -> Option<&str> {
        self.ops.last().map(|op| op.name.as_str())
    }

    pub fn to_location<'c>(&self, context: &'c Context) -> Location<'c> {
        let unknown = Location::unknown(context);
        let named = |name: &str, child| Location::name(context, name, child);
        let chain = |name: &str, links: Vec<Location<'c>>| {
            let kept = links[links.len().saturating_sub(MAX_CHAIN)..].iter().copied();
            named(name, kept.reduce(|outer, inner| Location::call_site(inner, outer)).unwrap_or(unknown))
        };
        let frame = |Frame { point, function }: &Frame| {
            named(function, Location::new(context, &point.file, point.line, point.column))
        };
        let module = |module: &ModuleCall| {
            let call = if module.call == 0 { unknown } else { named(&module.call.to_string(), unknown) };
            named(&module.path, named(&module.class, call))
        };
        let parts = [
            chain("stack", self.stack.iter().map(frame).collect()),
            chain("modules", self.modules.iter().map(module).collect()),
            chain("ops", self.ops.iter().map(|op| named(&op.name, named(&op.call, unknown))).collect()),
        ];
        let tag: Attribute<'c> = TAG.to_owned().write(context);
        named(self.op_name().unwrap_or_default(), Location::fused(context, &parts, tag))
    }

    fn points(&self) -> impl Iterator<Item = &SourcePoint> {
        self.stack.iter().rev().map(|frame| &frame.point)
    }

    fn read(location: Location<'_>) -> Self {
        let (names, inner) = peel_names(location);
        if !is_tagged(inner) {
            // `"op"("module.path"(stack))`, with or without the names.
            let op = names.first().map(|name| SourceOp { name: name.clone(), call: String::new() });
            let module = names.get(1).map(|path| ModuleCall { path: path.clone(), class: String::new(), call: 0 });
            return Self { stack: frames(inner), modules: Vec::from_iter(module), ops: Vec::from_iter(op) };
        }
        let mut origin = Self::default();
        for part in fused_parts(inner).into_iter().filter(|part| part.is_name()) {
            let chain = part.name_child_location();
            let entries = || links(chain).into_iter().map(|link| peel_names(link).0.into_iter());
            match location_name(part).as_str() {
                "stack" => origin.stack = frames(chain),
                "modules" => origin.modules.extend(entries().filter_map(|mut names| {
                    let (path, class) = (names.next()?, names.next()?);
                    Some(ModuleCall { path, class, call: names.next().and_then(|call| call.parse().ok()).unwrap_or(0) })
                })),
                "ops" => origin.ops.extend(
                    entries().filter_map(|mut names| Some(SourceOp { name: names.next()?, call: names.next()? })),
                ),
                _ => {}
            }
        }
        origin
    }
}

/// As in `aten.linear.default in encoder.dense at model.py:12`.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            ("", self.op_name().map(str::to_owned)),
            ("in ", self.module_path().map(str::to_owned)),
            ("at ", self.user_point().map(SourcePoint::to_string)),
        ];
        let known = parts.into_iter().filter_map(|(word, text)| Some((word, text?))).enumerate();
        known
            .into_iter()
            .try_for_each(|(i, (word, text))| if i == 0 { f.write_str(&text) } else { write!(f, " {word}{text}") })
    }
}

impl<'c> Op<'c> {
    /// The main one first. An op that stands for several has several.
    pub fn origins(self) -> Vec<Origin> {
        Origin::all(self.location())
    }

    /// Adds origins after those that it has.
    pub fn add_origins(self, locations: impl IntoIterator<Item = Location<'c>>) {
        self.set_location(join_origins(self.location(), locations));
    }
}

/// One location for each origin, without repeats. Equal origins have one [`location_id`], so this reads no text.
pub fn split_origins(location: Location<'_>) -> Vec<Location<'_>> {
    distinct_origins([location])
}

/// A location with the origins of `main` and then those of `others`.
pub fn join_origins<'c>(main: Location<'c>, others: impl IntoIterator<Item = Location<'c>>) -> Location<'c> {
    let mut origins = distinct_origins(std::iter::once(main).chain(others));
    origins.truncate(MAX_ORIGINS);
    if origins.is_empty() { main } else { plain_fused(&origins) }
}

/// A number that only origins from one call of one module share. This reads no text either.
pub(crate) fn module_call_id(mut location: Location<'_>) -> Option<usize> {
    if is_list(location) {
        location = *fused_parts(location).first()?;
    }
    let parts = location.is_name().then(|| fused_parts(location.name_child_location()))?;
    parts.get(1).copied().map(location_id)
}

fn distinct_origins<'c>(locations: impl IntoIterator<Item = Location<'c>>) -> Vec<Location<'c>> {
    let mut pending = Vec::from_iter(locations);
    pending.reverse();
    let (mut seen, mut origins) = (HashSet::new(), Vec::new());
    while let Some(location) = pending.pop() {
        if !seen.insert(location_id(location)) {
            continue;
        }
        if is_list(location) {
            pending.extend(fused_parts(location).into_iter().rev());
        } else if is_origin(location) {
            origins.push(location);
        }
    }
    origins
}

fn is_tagged(location: Location<'_>) -> bool {
    fused_tag(location).is_some_and(|tag| tag == TAG)
}

fn is_list(location: Location<'_>) -> bool {
    location.is_fused() && !is_tagged(location)
}

/// A bare name, such as a weight's, is no origin.
fn is_origin(mut location: Location<'_>) -> bool {
    while location.is_name() {
        location = location.name_child_location();
    }
    location.is_file_line_col_range() || location.is_call_site() || location.is_fused()
}

fn peel_names(mut location: Location<'_>) -> (Vec<String>, Location<'_>) {
    let mut names = Vec::new();
    while location.is_name() {
        names.push(location_name(location));
        location = location.name_child_location();
    }
    (names, location)
}

/// The places in a chain of call sites, outermost first.
fn links(chain: Location<'_>) -> Vec<Location<'_>> {
    let (mut pending, mut links) = (vec![chain], Vec::new());
    while let Some(link) = pending.pop().filter(|_| links.len() < MAX_CHAIN) {
        if link.is_call_site() {
            pending.extend([link.call_site_caller(), link.call_site_callee()]);
        } else {
            links.push(link);
        }
    }
    links.reverse();
    links
}

fn frames(chain: Location<'_>) -> Vec<Frame> {
    let frame = |link| {
        let (names, place) = peel_names(link);
        let point = if place.is_file_line_col_range() {
            SourcePoint {
                file: place.file_line_col_range_filename().as_string_ref().as_str().unwrap_or("?").to_owned(),
                line: place.file_line_col_range_start_line(),
                column: place.file_line_col_range_start_column(),
            }
        } else {
            SourcePoint::of(place)?
        };
        Some(Frame { point, function: names.into_iter().next().unwrap_or_default() })
    };
    links(chain).into_iter().filter_map(frame).collect()
}

fn has_folders(file: &str, folders: &[&str]) -> bool {
    let file = file.replace('\\', "/");
    folders.iter().any(|folder| file.contains(folder))
}

fn is_pytorch(file: &str) -> bool {
    has_folders(file, &["-packages/torch/", "/torch/nn/", "/torch/_", "/torch/fx/", "/torch/export/"])
}

fn is_installed(file: &str) -> bool {
    file.starts_with("<frozen ")
        || has_folders(file, &["/site-packages/", "/dist-packages/", "/lib/python3", "/src/transformers/"])
}
