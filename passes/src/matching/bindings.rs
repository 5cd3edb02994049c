//! What a pattern's dims and its float type stand for.

use std::collections::BTreeMap;

use dynopt_dialects::{Element, TensorType};
use dynopt_shapes::{Claim, Expr, Facts};

/// A size in the pattern's dims, and one in the graph's. The two may use one name for different things.
pub(super) type Equation = (Expr, Expr);

#[derive(Clone, Debug, Default)]
pub(super) struct Bindings {
    pub dims: BTreeMap<String, Expr>,
    /// What `f32` stands for, if not for itself.
    pub float: Option<Element>,
}

impl Bindings {
    /// Values for all dims of the equations under which each is proved. `hints` may settle a dim, but need not hold.
    pub fn solve(equations: &[Equation], hints: &[Equation], facts: &Facts) -> Option<Self> {
        let mut bindings = Self::default();
        // Plain dims go first, since a size such as `(n + 1)//2` is not linear.
        let in_order =
            || equations.iter().filter(|(wanted, _)| wanted.as_dim().is_some()).chain(equations).chain(hints);
        while let Some((dim, size)) = in_order().find_map(|equation| bindings.isolate(equation, facts)) {
            bindings.dims.insert(dim, size);
        }
        let holds = |(wanted, found): &Equation| {
            let size = bindings.size(wanted);
            bindings.unknowns(wanted).is_empty()
                && (size == *found || facts.simplify(&size) == *found || facts.equal(&size, found))
        };
        equations.iter().all(holds).then_some(bindings)
    }

    fn unknowns(&self, size: &Expr) -> Vec<String> {
        size.dims().into_iter().filter(|dim| !self.dims.contains_key(dim)).collect()
    }

    /// Solves an equation for its one unknown dim, as if it were linear in that.
    fn isolate(&self, (wanted, found): &Equation, facts: &Facts) -> Option<(String, Expr)> {
        let [dim] = <[String; 1]>::try_from(self.unknowns(wanted)).ok()?;
        if wanted.as_dim().is_some() {
            return Some((dim, facts.simplify(found)));
        }
        let at = |value| wanted.substitute(&|name| self.dims.get(name).cloned().or(Some(Expr::int(value))));
        let slope = Some(facts.simplify(&(at(1) - at(0)))).filter(|slope| slope.as_int() != Some(0))?;
        let size = facts.simplify(&facts.exact_div(&(found - at(0)), &slope)?);
        facts.holds(&size.at_least(0)).then_some((dim, size))
    }

    pub fn size(&self, size: &Expr) -> Expr {
        size.substitute(&|dim| self.dims.get(dim).cloned())
    }

    pub fn claim(&self, claim: &Claim) -> Claim {
        claim.substitute(&|dim| self.dims.get(dim).cloned())
    }

    pub fn element(&self, element: Element) -> Element {
        self.float.filter(|_| element == Element::F32).unwrap_or(element)
    }

    pub fn ty(&self, ty: &TensorType) -> TensorType {
        TensorType::new(self.element(ty.element), ty.shape.iter().map(|size| self.size(size)).collect())
    }
}

/// `None` if the ranks differ.
pub(super) fn axis_by_axis(wanted: &[Expr], found: &[Expr]) -> Option<Vec<Equation>> {
    (wanted.len() == found.len()).then(|| wanted.iter().cloned().zip(found.iter().cloned()).collect())
}
