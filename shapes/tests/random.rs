//! Seeded random expressions and claims: whatever is concluded must be so at every size that is tried.

use std::ops::Range;

use dynopt_shapes::{BinaryOp, Claim, Comparison, Constraint, Expr, Facts, ReasoningLog, SizeGraph, Truth, validate};
use fastrand::Rng;

const NAMES: [&str; 3] = ["a", "b", "c"];

type Point = [i64; 3];

fn at(point: &Point) -> impl Fn(&str) -> Option<i64> {
    |name| NAMES.iter().position(|other| *other == name).map(|index| point[index])
}

fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

fn expr(rng: &mut Rng, depth: usize) -> Expr {
    use BinaryOp::{Add, FloorDiv, Max, Min, Mod, Mul, Sub};
    if depth == 0 || rng.u8(..8) == 0 {
        return match rng.u8(..60) {
            0 => pick(rng, &[i64::MAX, i64::MIN, 1 << 62, 1 << 32]).into(),
            1..20 => rng.i64(-3..9).into(),
            _ => Expr::dim(pick(rng, &NAMES)),
        };
    }
    let op = pick(rng, &[Add, Add, Sub, Mul, Mul, FloorDiv, FloorDiv, Mod, Min, Max]);
    let by_constant = matches!(op, Mul | FloorDiv | Mod) && rng.bool();
    let right = if by_constant { pick(rng, &[2, 2, 3, 4, 6, 8, -2]).into() } else { expr(rng, depth - 1) };
    Expr::binary(op, expr(rng, depth - 1), right)
}

fn claim(rng: &mut Rng, depth: usize) -> Claim {
    use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
    match rng.u8(..12) {
        0 => Claim::Or(vec![claim(rng, depth), claim(rng, depth)]),
        1 => Claim::Not(Box::new(Claim::And(vec![claim(rng, depth), claim(rng, depth)]))),
        _ => Claim::Compare(pick(rng, &[Eq, Eq, Ne, Lt, Le, Gt, Ge]), expr(rng, depth), expr(rng, depth - 1)),
    }
}

/// Random facts, and sizes that satisfy them.
fn world(rng: &mut Rng, log: Option<&ReasoningLog>) -> (Facts, Vec<Point>) {
    let mut facts = Facts::default();
    log.inspect(|log| facts.record_into(log));
    let sizes = NAMES.map(|name| {
        let max = pick(rng, &[None, None, None, Some(8), Some(40)]);
        let (mul, min) = (pick(rng, &[1, 1, 1, 1, 2, 4, 6]), pick(rng, &[0, 0, 1, 1, 3]));
        let constraint = Constraint { mul, min, max, is_static: false };
        facts.declare(name, &constraint).unwrap();
        let mut legal: Vec<i64> = (0..200).filter(|size| constraint.check(*size).is_ok()).collect();
        let greatest = legal.pop();
        legal.truncate(6);
        legal.extend(greatest);
        legal
    });
    let [first, second, third] = &sizes;
    let grid = first.iter().flat_map(|a| second.iter().flat_map(move |b| third.iter().map(move |c| [*a, *b, *c])));
    let mut points: Vec<Point> = grid.collect();
    for _ in 0..rng.usize(..4) {
        let assumed = claim(rng, 2);
        let kept: Vec<Point> = points.iter().copied().filter(|point| assumed.eval(&at(point)) == Ok(true)).collect();
        match facts.assume(&assumed) {
            Ok(()) => points = kept,
            Err(error) => assert!(kept.is_empty(), "{error}, yet it holds at {:?} under {facts:?}", kept[0]),
        }
    }
    (facts, points)
}

fn check_expr(facts: &Facts, points: &[Point], original: &Expr, divisor: &Expr) {
    assert_eq!(original.to_string().parse().as_ref(), Ok(original));
    let (simple, range) = (facts.simplify(original), facts.range(original));
    let quotient = facts.exact_div(original, divisor);
    if !points.is_empty() {
        assert_eq!(facts.simplify(&simple), simple, "from {original} under {facts:?}");
    }
    for point in points {
        let Ok(value) = original.eval(&at(point)) else { continue };
        let is_right = |other: &Expr| match other.eval(&at(point)) {
            Err(error) => error == dynopt_shapes::EvalError::Overflow,
            Ok(other) => other == value,
        };
        assert!(is_right(&simple), "{original} is not {simple} at {point:?} under {facts:?}");
        let is_within = range.min.is_none_or(|min| min <= value) && range.max.is_none_or(|max| value <= max);
        assert!(is_within, "{original} is outside {range:?} at {point:?} under {facts:?}");
        if let (Some(quotient), Ok(_)) = (&quotient, divisor.eval(&at(point))) {
            assert!(is_right(&(quotient * divisor)), "{original} over {divisor} is not {quotient} under {facts:?}");
        }
    }
}

/// Gives whether the claim was decided.
fn check_claim(facts: &Facts, points: &[Point], claim: &Claim) -> bool {
    assert_eq!(claim.to_string().parse().as_ref(), Ok(claim));
    let truth = facts.prove(claim);
    let contrary = |point: &&Point| claim.eval(&at(point)) == Ok(truth == Truth::False);
    if let Some(point) = points.iter().find(contrary).filter(|_| truth != Truth::Unknown) {
        panic!("{claim} is not {truth} at {point:?} under {facts:?}");
    }
    truth != Truth::Unknown
}

/// A claim that fails at only one of the sizes tried gets past the prover's trials, and so tests its solver.
fn nearly_true(rng: &mut Rng, points: &[Point]) -> Option<Claim> {
    let size = expr(rng, 3);
    let values: Vec<i64> = points.iter().filter_map(|point| size.eval(&at(point)).ok()).collect();
    let rarest = values.iter().min_by_key(|value| values.iter().filter(|other| other == value).count())?;
    Some(if rng.bool() { size.differs(*rarest) } else { size.below(*values.iter().max()?) })
}

fn sweep(seeds: Range<u64>, log: Option<&ReasoningLog>) {
    let mut decided = 0;
    for seed in seeds.clone() {
        let mut rng = Rng::with_seed(seed);
        let (facts, points) = world(&mut rng, log);
        for depth in 2..5 {
            check_expr(&facts, &points, &expr(&mut rng, depth), &expr(&mut rng, 1));
            let claims = [Some(claim(&mut rng, depth)), nearly_true(&mut rng, &points)];
            decided += claims.iter().flatten().filter(|claim| check_claim(&facts, &points, claim)).count();
        }
    }
    assert!(decided >= seeds.count() / 2, "only {decided} claims were decided");
}

/// Assumes only what is barely true at one hidden point. Few other sizes are then legal, the prover's trials among
/// them, so each answer comes from its solver.
fn planted(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let point: Point = NAMES.map(|_| pick(&mut rng, &[0, 1, 2, 5, 30]) * rng.i64(1..4) + rng.i64(..).rem_euclid(2));
    let mut facts = Facts::default();
    for (name, size) in NAMES.into_iter().zip(point) {
        let max = rng.bool().then(|| size + pick(&mut rng, &[1, 5000]));
        facts.declare(name, &Constraint { min: size.min(rng.i64(0..3)), max, ..Constraint::default() }).unwrap();
    }
    for _ in 0..5 {
        let depth = rng.usize(2..4);
        let size = expr(&mut rng, depth);
        let Ok(value) = size.eval(&at(&point)) else { continue };
        let tight = [size.equals(value), size.at_most(value), size.at_least(value)][rng.usize(..3)].clone();
        check_claim(&facts, &[point], &tight);
        check_expr(&facts, &[point], &size, &expr(&mut rng, 1));
        facts.assume(&tight).unwrap_or_else(|error| panic!("{error}, yet it holds at {point:?} under {facts:?}"));
    }
}

/// Assumes equalities that hold at one point, one by one, and builds sizes from their sides. Returns how many sizes the
/// graph changed.
fn planted_equalities(seed: u64, log: Option<&ReasoningLog>) -> usize {
    let mut rng = Rng::with_seed(seed);
    let point: Point = NAMES.map(|_| rng.i64(0..30));
    let (mut facts, mut graph, mut changed) = (Facts::default(), SizeGraph::default(), 0);
    log.inspect(|log| facts.record_into(log));
    for _ in 0..2 {
        let [left, right] = [expr(&mut rng, 2), expr(&mut rng, 2)];
        let Ok(gap) = (&left - &right).eval(&at(&point)) else { continue };
        let right = right + gap;
        facts.assume(&left.equals(&right)).unwrap();
        let around = expr(&mut rng, 2);
        let within = |side: &Expr| around.substitute(&|name| (name == "a").then(|| side.clone()));
        let sizes = [within(&left), within(&right), left, right, expr(&mut rng, 3)].map(|size| facts.simplify(&size));
        for (size, form) in sizes.iter().zip(graph.canonical(&facts, &sizes)) {
            if let (Ok(expected), Ok(actual)) = (size.eval(&at(&point)), form.eval(&at(&point))) {
                assert_eq!(actual, expected, "{size} is not {form} at {point:?} under {facts:?}");
            }
            changed += usize::from(*size != form);
        }
    }
    changed
}

#[test]
fn the_size_graph_keeps_each_value() {
    let changed: usize = (0..60).map(|seed| planted_equalities(seed, None)).sum();
    assert!(changed >= 30, "only {changed} sizes changed");
}

#[test]
fn a_planted_solution_is_never_ruled_out() {
    (0..30).for_each(planted);
}

#[test]
fn conclusions_hold_at_every_size_tried() {
    sweep(0..40, None);
}

#[test]
fn z3_finds_no_wrong_step() {
    let log = ReasoningLog::new();
    sweep(250..262, Some(&log));
    assert!((0..4).map(|seed| planted_equalities(seed, Some(&log))).sum::<usize>() > 0);
    let validation = validate(&log.to_string().parse().unwrap()).unwrap();
    assert!(validation.confirmed > 10 * validation.undecided.len(), "{validation}");
}

#[test]
#[ignore = "takes minutes"]
fn long_sweep() {
    sweep(1000..1600, None);
}

#[test]
#[ignore = "takes minutes"]
fn long_planted_sweep() {
    (1000..1400).for_each(planted);
    (1000..3000).for_each(|seed| _ = planted_equalities(seed, None));
}
