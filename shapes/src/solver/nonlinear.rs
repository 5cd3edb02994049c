//! What is known of products, beyond taking each as a variable of its own.

use std::collections::BTreeSet;

use super::bounds::Bounds;
use super::matrix::Matrix;
use super::problem::Problem;
use super::{Budget, Formula, MAX_NONLINEAR_DEGREE, Poly, Variable, has_no_linear_solution, simplex};
use crate::algebra::Monomial;

/// The most inequalities that are multiplied with each other.
const MAX_MULTIPLIED: usize = 40;
/// The most values that one split may enumerate.
const MAX_CASES: i128 = 64;
/// The most combinations of residues that are tried for one modulus.
const MAX_RESIDUES: i128 = 4096;

fn products(polys: &[Poly]) -> BTreeSet<&Monomial<Variable>> {
    polys.iter().flat_map(Poly::terms).map(|(monomial, _)| monomial).filter(|monomial| monomial.degree() > 1).collect()
}

fn multiplied_variables(polys: &[Poly]) -> BTreeSet<Variable> {
    products(polys).into_iter().flat_map(Monomial::factors).copied().collect()
}

/// Bounds on each product, and that squares of differences are not negative.
pub(super) fn product_bounds(known: &[Poly], bounds: &Bounds) -> Vec<Poly> {
    let mut implied = Vec::new();
    let mut squared = Vec::new();
    for monomial in products(known) {
        implied.extend(Poly::term(monomial.clone(), 1).within(bounds.of_monomial(monomial)));
        if let [first, second] = monomial.factors()
            && first == second
        {
            squared.push(Poly::variable(*first));
        }
    }
    for (index, root) in squared.iter().enumerate().take(MAX_MULTIPLIED) {
        let pairs = squared[..index].iter().flat_map(|other| [root.minus(other), root.plus(other)]);
        for base in pairs.flatten().chain([root.clone()]) {
            // No integer lies strictly between two neighbours.
            implied.extend([1, -1].into_iter().filter_map(|step| base.times(&base.offset(step)?)));
        }
    }
    implied
}

/// Multiplies inequalities pairwise: first only where that makes no new monomial, then all of them.
pub(super) fn refutes(known: &[Poly], budget: &mut Budget) -> bool {
    let mut short: Vec<&Poly> = known.iter().collect();
    short.sort_by_key(|poly| (poly.degree(), poly.terms().len()));
    short.truncate(MAX_MULTIPLIED);
    let existing = products(known);
    let highest = known.iter().map(Poly::degree).max().unwrap_or(0);
    let (mut familiar, mut others) = (known.to_vec(), Vec::new());
    for (index, left) in short.iter().enumerate() {
        for right in short[..=index].iter().filter(|right| left.degree() + right.degree() <= highest + 1) {
            if budget.spend(8 * left.terms().len() * right.terms().len()).is_none() {
                return false;
            }
            let Some(product) = left.times(right) else { continue };
            let is_familiar = product.terms().iter().all(|term| term.0.degree() < 2 || existing.contains(&term.0));
            if is_familiar { familiar.push(product) } else { others.push(product) }
        }
    }
    familiar.extend(
        existing.iter().filter(|monomial| monomial.degree() > 2).flat_map(|monomial| ceilings(monomial, known)),
    );
    if has_no_linear_solution(&familiar, budget) {
        return true;
    }
    familiar.extend(others);
    budget.with_share(|share| simplex::is_infeasible(Matrix::new(&familiar, share)?, share)) == Some(true)
}

/// A product of factors that are not negative is at most the product of their upper bounds.
fn ceilings(monomial: &Monomial<Variable>, known: &[Poly]) -> Vec<Poly> {
    let mut products = vec![Poly::constant(1)];
    for factor in monomial.factors() {
        let own = Poly::variable(*factor);
        if !known.iter().any(|poly| poly.without_constant() == own && poly.constant_term() <= 0) {
            return Vec::new();
        }
        let limiting =
            known.iter().filter(|poly| poly.degree() == 1 && poly.linear_terms().any(|term| term == (factor, -1)));
        let limits: Vec<Poly> = limiting.filter_map(|poly| poly.plus(&own)).chain([own.clone()]).collect();
        let extended = products.iter().flat_map(|product| limits.iter().filter_map(|limit| product.times(limit)));
        products = extended.take(MAX_MULTIPLIED).collect();
    }
    products.iter().filter_map(|product| product.minus(&Poly::term(monomial.clone(), 1))).collect()
}

/// Each way to write a nonlinear inequality as `factor*cofactor + rest`, with a factor that is not negative.
fn factorings(problem: &Problem, bounds: &Bounds) -> Vec<[Poly; 3]> {
    let inequalities = problem.inequalities();
    let variables = multiplied_variables(&inequalities).into_iter().map(Poly::variable);
    let mut factors: BTreeSet<Poly> = variables.chain(problem.factors.iter().cloned()).collect();
    factors.retain(|factor| factor.degree() > 0 && (bounds.of(factor).is_at_least(0) || problem.states(factor)));
    let mut found = Vec::new();
    for poly in inequalities.iter().filter(|poly| (2..=MAX_NONLINEAR_DEGREE).contains(&poly.degree())) {
        for factor in &factors {
            if let Some((cofactor, rest)) = poly.div_rem(factor).filter(|(cofactor, _)| cofactor.degree() > 0) {
                found.push([factor.clone(), cofactor, rest]);
            }
        }
    }
    found
}

/// From `factor*cofactor + rest >= 0`: the cofactor is at least 1 if `rest < 0`, and at least 0 if `rest < factor`.
pub(super) fn cancellations(problem: &Problem, bounds: &Bounds) -> Vec<Poly> {
    let is_positive = |poly: Option<Poly>| {
        let lowered = poly.and_then(|poly| poly.offset(-1));
        lowered.is_some_and(|poly| bounds.of(&poly).is_at_least(0) || problem.states(&poly))
    };
    let implied = factorings(problem, bounds).into_iter().filter_map(|[factor, cofactor, rest]| {
        if is_positive(Some(rest.negated())) {
            cofactor.offset(-1)
        } else {
            is_positive(factor.minus(&rest)).then_some(cofactor)
        }
    });
    implied.collect()
}

/// Whether `equality == 0` fails modulo one of its own coefficients, as `n*n + n - 2*q - 1` does.
pub(super) fn has_no_root_modulo(equality: &Poly, budget: &mut Budget) -> bool {
    let moduli: BTreeSet<i128> = equality.varying_terms().iter().map(|term| term.1.abs()).collect();
    moduli.into_iter().filter(|modulus| *modulus > 1).any(|modulus| {
        let reduced = equality.map_coefficients(|value| value % modulus);
        let variables: Vec<Variable> = reduced.variables().copied().collect::<BTreeSet<_>>().into_iter().collect();
        let count = modulus.checked_pow(variables.len() as u32).filter(|count| *count <= MAX_RESIDUES);
        (0..count.unwrap_or(1)).all(|combination| {
            let digit = |variable: &Variable| {
                Some(combination / modulus.pow(variables.binary_search(variable).ok()? as u32) % modulus)
            };
            count.is_some()
                && budget.spend(reduced.terms().len()).is_some()
                && reduced.eval(digit).is_some_and(|value| value % modulus != 0)
        })
    })
}

/// Cases that cover all solutions, each of which says more of some product.
pub(super) fn cases(problem: &Problem, bounds: &Bounds) -> Option<Vec<Formula>> {
    let multiplied = multiplied_variables(&problem.inequalities());
    let bands = || problem.bands().filter(|(_, width)| (1..MAX_CASES).contains(width));
    let is_multiplied = |poly: &Poly| poly.variables().any(|variable| multiplied.contains(variable));
    let values =
        |(poly, width): (Poly, i128)| (0..=width).map(|value| poly.offset(-value).map(Formula::Zero)).collect();
    let is_open = |poly: &Poly| {
        let is_settled = |side: &Poly| problem.states(side) || bounds.of(side).is_at_least(0);
        poly.negated().offset(-1).is_some_and(|opposite| !is_settled(poly) && !is_settled(&opposite))
    };
    let either_way = |poly: Poly| {
        let case = Formula::NonNegative(poly);
        Some(vec![case.negated()?, case])
    };

    let variables = || multiplied.iter().copied().map(Poly::variable);
    if let Some(unsigned) = variables().find(is_open) {
        return either_way(unsigned);
    }
    if let Some(band) = bands().filter(|(poly, _)| is_multiplied(poly)).min_by_key(|(_, width)| *width) {
        return values(band);
    }
    let cofactors = factorings(problem, bounds).into_iter().map(|[_, cofactor, _]| cofactor);
    let signs = variables().filter_map(|variable| variable.offset(-1)).chain(cofactors);
    either_way(signs.into_iter().find(is_open)?)
}
