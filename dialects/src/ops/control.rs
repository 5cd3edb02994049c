//! Ops with regions, and the op that ends a region.

use super::definition::prelude::*;
use super::{GroupOp, IfOp, WhileOp, YieldOp};

impl Stored for IfOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { claim: op.optional("claim")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.optional_text("claim", self.claim.as_ref());
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl ImpureOp for IfOp {
    const REGIONS: usize = 2;
}

impl Stored for WhileOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl ImpureOp for WhileOp {
    const REGIONS: usize = 2;
}

impl Stored for GroupOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl ImpureOp for GroupOp {
    const REGIONS: usize = 1;
}

impl Stored for YieldOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl ImpureOp for YieldOp {
    const REGIONS: usize = 0;
}
