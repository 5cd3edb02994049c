//! All that an artifact holds, gathered for one CPU after another.

use std::io::Write;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Array, Diagnostic, Fault, Result, Weights};
use dynopt_runtime::manifest::{Catalog, Variant, WeightSource};
use dynopt_runtime::{CancelToken, CatalogPart, Metadata, weight_offsets, write_ranks_with};

use crate::emit::{check_lowered, device_module};
use crate::ranks::code_owners;
use crate::{MANIFEST, Target, WEIGHT_ORDER, checkpoint, element_type, emit_ptx, link, objects, rank_modules};

/// A program for each rank.
pub struct Build(Vec<Rank>);

struct Rank {
    catalog: Catalog,
    code: Vec<u8>,
    weights: Vec<Array>,
}

impl Build {
    /// Compiles and links a module in the `llvm` dialect.
    pub fn of(module: Op<'_>, weights: &Weights, target: &Target, cancel: &CancelToken) -> Result<Self> {
        let modules = rank_modules(module);
        let (owners, mut ranks) = (code_owners(&modules)?, Vec::<Rank>::new());
        for (&module, &owner) in modules.iter().zip(&owners) {
            ranks.push(Rank::without_code(module, ranks.get(owner), weights, target, cancel)?);
        }
        let with_code: Vec<_> =
            (0..modules.len()).filter(|&rank| owners[rank] == rank).map(|rank| modules[rank]).collect();
        let mut objects = objects::objects(&with_code, target, cancel)?.into_iter();
        for (rank, owner) in owners.into_iter().enumerate() {
            ranks[rank].code = match owner == rank {
                true => link::shared_object(&objects.next().expect("each has its objects"), target, cancel)?,
                false => ranks[owner].code.clone(),
            };
        }
        Ok(Self(ranks))
    }

    /// Adds the same program for a CPU that is to be chosen after those so far.
    pub fn add(&mut self, other: Self, cancel: &CancelToken) -> Result<()> {
        // Ranks on different machines must understand each other.
        let transfers = |build: &Self| {
            build
                .0
                .iter()
                .flat_map(|rank| rank.catalog.manifests())
                .map(|own| own.transfers.clone())
                .collect::<Vec<_>>()
        };
        if transfers(self) != transfers(&other) {
            let [first, second] = [self, &other].map(|build| &build.0[0].catalog.target().cpu);
            let error =
                Diagnostic::error(format!("the ranks would exchange other tensors on {first} than on {second}"));
            return Err(error.with_note("give Options::cpu only one of them").due_to(Fault::Option));
        }
        self.0.iter_mut().zip(other.0).try_for_each(|(rank, other)| rank.add(other, cancel))
    }

    pub fn write(&self, metadata: &Metadata, out: &mut impl Write) -> Result<()> {
        let bytes: Vec<Vec<_>> = self.0.iter().map(|rank| rank.weights.iter().map(Array::bytes).collect()).collect();
        let parts = self.0.iter().zip(&bytes);
        let parts: Vec<_> =
            parts.map(|(Rank { catalog, code, .. }, weights)| CatalogPart { catalog, code, weights }).collect();
        let mut metadata = metadata.clone();
        for weight in self.0.iter().flat_map(|rank| &rank.weights) {
            let total = metadata.weight_bytes.entry(element_type(weight.element()).to_string()).or_default();
            *total += weight.bytes().len() as u64;
        }
        write_ranks_with(out, &parts, &metadata).map_err(|error| Diagnostic::error(error).due_to(Fault::File))
    }
}

impl Rank {
    /// `owner` is the other rank whose code this one runs, if any.
    fn without_code(
        module: Op<'_>,
        owner: Option<&Self>,
        weights: &Weights,
        target: &Target,
        cancel: &CancelToken,
    ) -> Result<Self> {
        check_lowered(module)?;
        let unlowered = || Diagnostic::error("only a module that --lower-to-loops has made can become an artifact");
        let mut catalog: Catalog =
            serde_json::from_str(&module.get::<String>(MANIFEST).ok_or_else(unlowered)?).map_err(|_| unlowered())?;
        let manifest = &mut catalog.first.manifest;
        manifest.target = owner.map_or(target.description(), |owner| owner.catalog.target()).clone();
        if owner.is_none() {
            if manifest.target.gpu.is_some() != device_module(module).is_some() {
                return Err(Diagnostic::error("the module was lowered for another Options::target"));
            }
            if let Some(gpu) = &mut manifest.target.gpu {
                gpu.ptx = emit_ptx(module, target, cancel)?;
            }
        }
        let weight = |key: &String| {
            weights.get(key).cloned().ok_or_else(|| Diagnostic::error(format!("there is no weight `{key}`")))
        };
        let keys = module.get::<Vec<String>>(WEIGHT_ORDER).ok_or_else(unlowered)?;
        Ok(Self { catalog, code: Vec::new(), weights: keys.iter().map(weight).collect::<Result<_>>()? })
    }

    fn add(&mut self, other: Self, cancel: &CancelToken) -> Result<()> {
        let source = |weight| checkpoint(cancel).map(|()| self.source_of(weight));
        let sources = other.weights.into_iter().map(source).collect::<Result<_>>()?;
        let start = self.code.len();
        self.code.extend(other.code);
        self.catalog.other_cpus.push(Variant::new(other.catalog, start..self.code.len(), sources));
        Ok(())
    }

    /// Stores the weight only if it cannot be made from one that is stored.
    fn source_of(&mut self, weight: Array) -> WeightSource {
        let offsets = weight_offsets(self.weights.iter().chain([&weight]).map(|each| each.bytes().len()));
        let made_from = |(stored, &offset): (&Array, &u64)| {
            WeightSource::find((weight.shape(), weight.bytes()), (stored.shape(), stored.bytes()), offset as usize)
        };
        self.weights.iter().zip(&offsets).find_map(made_from).unwrap_or_else(|| {
            let source = WeightSource::copy(offsets[self.weights.len()] as usize, weight.bytes().len());
            self.weights.push(weight);
            source
        })
    }
}
