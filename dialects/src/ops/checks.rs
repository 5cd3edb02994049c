//! Ops that read a size from data, or that may fail a run.

use dynopt_shapes::is_dim_name;

use super::definition::prelude::*;
use super::{AssertOp, ItemOp, RequireOp};

impl Stored for ItemOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let dim: String = op.get("dim")?;
        ensure!(is_dim_name(&dim), "`{dim}` cannot name a dim");
        Ok(Self { dim, max: op.optional("max")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("dim", &self.dim).optional_text("max", self.max.as_ref());
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        self.max.iter_mut().collect()
    }
}

impl ImpureOp for ItemOp {
    const REGIONS: usize = 0;
}

impl Stored for AssertOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { claim: op.parsed("claim")?, message: op.get("message")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("claim", &self.claim).text("message", &self.message);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl ImpureOp for AssertOp {
    const REGIONS: usize = 0;
}

impl Stored for RequireOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { message: op.get("message")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("message", &self.message);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl ImpureOp for RequireOp {
    const REGIONS: usize = 0;
}
