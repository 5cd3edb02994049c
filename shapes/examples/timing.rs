//! Times typical queries. Each is asked of new facts, so no answer comes from memory.

use std::hint::black_box;
use std::time::Instant;

use dynopt_shapes::{Claim, Expr, Facts};

const RUNS: usize = 51;

fn time<T>(name: &str, query: impl Fn(&Facts) -> T) {
    let runs = (0..RUNS).map(|_| {
        let facts = Facts::default();
        let start = Instant::now();
        black_box(query(&facts));
        start.elapsed()
    });
    let mut runs: Vec<_> = runs.collect();
    runs.sort();
    println!("{:>10.1?}  {name}", runs[RUNS / 2]);
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for text in ["b*s*12*32", "(h + 2 - 3)//2 + 1", "max(0, min(s, 512) - 1)"] {
        let expr: Expr = text.parse()?;
        time(&format!("simplify {text}"), |facts| facts.simplify(&expr));
    }
    let dims: Vec<Expr> = (0..100).map(|index| Expr::dim(&format!("d{index}"))).collect();
    let sum = Expr::sum(&dims);
    time("simplify a sum of 100 dims", |facts| facts.simplify(&sum));
    let chain = (0..50).fold(Expr::dim("h"), |size, _| (size + 2 - 3).floor_div(2) + 1);
    time("simplify 50 strided convolutions", |facts| facts.simplify(&chain));

    let (size, part): (Expr, Expr) = ("b*s*384".parse()?, "b*12".parse()?);
    time("divide b*s*384 by b*12", |facts| facts.exact_div(&size, &part));
    for text in ["b*s == s + 1", "s%8 == 0", "s//3 + (s + 1)//3 + (s + 2)//3 == s", "(h//2)*(w//2)*4 <= h*w"] {
        let claim: Claim = text.parse()?;
        time(&format!("prove {text}"), |facts| facts.prove(&claim));
    }
    Ok(())
}
