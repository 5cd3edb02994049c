use dynopt::Options;
use dynopt::partition::{Graph, Plan, Policy};

use crate::{scale_by, uncached};

#[derive(Debug)]
struct By(fn(&Graph) -> Result<Plan, String>);

impl Policy for By {
    fn plan(&self, graph: &Graph) -> Result<Plan, String> {
        self.0(graph)
    }
}

fn explain(options: Options, policy: fn(&Graph) -> Result<Plan, String>) -> String {
    let compiler = uncached(options.ranks(2).custom_policy(By(policy)));
    compiler.explain(&scale_by([2.0, 3.0])).unwrap_or_else(|error| error.to_string())
}

/// The rows if they vary and split evenly, else the columns.
fn rows_or_columns(graph: &Graph) -> Result<Plan, String> {
    let [rows, columns] = [0, 1].map(|axis| graph.input_dim("x", axis).unwrap());
    assert!(!columns.is_dynamic() && graph.input_dim("x", 2).is_none());
    let mut plan = Plan::new(graph, 1, &[graph.ranks()]);
    plan.split(0, if rows.is_dynamic() && rows.is_multiple_of(graph.ranks()) { rows } else { columns });
    Ok(plan)
}

#[test]
fn a_policy_can_ask_about_dims() {
    for (constraint, split) in [("mul(4)", "n"), ("dynamic", "2"), ("static", "2")] {
        let report = explain(Options::default().dim("n", constraint), rows_or_columns);
        assert!(report.contains(&format!("policy custom: 2 ranks that split {split}\n")), "{report}");
    }
}

#[test]
fn a_bad_plan_is_an_error() {
    fn edited(graph: &Graph, edit: impl FnOnce(&mut Plan, dynopt::partition::Node<'_>)) -> Result<Plan, String> {
        let mut plan = Plan::new(graph, 1, &[2, 1]);
        edit(&mut plan, graph.nodes().next().unwrap());
        Ok(plan)
    }
    let check = |message: &str, policy| {
        let report = explain(Options::default(), policy);
        assert!(report.contains("cannot partition the program") && report.contains(message), "{report}");
    };
    check("not today", |_| Err("not today".to_owned()));
    check("3 stages with the mesh [] are not 2 ranks", |graph| Ok(Plan::new(graph, 3, &[])));
    check("placed in stage 1 of 1", |graph| edited(graph, |plan, node| plan.place(node, 1)));
    check("none is number 2", |graph| edited(graph, |plan, node| plan.run_alone(2, node)));
    check("dyn.mul has no name `k`", |graph| edited(graph, |plan, node| plan.split_node(0, node, "k")));
    check("along two axes", |graph| {
        edited(graph, |plan, node| (0..2).for_each(|axis| plan.split_node(axis, node, "*0")))
    });
    check("1 to 64 micro-batches", |graph| edited(graph, |plan, node| plan.micro_batch(node.dim("*0").unwrap(), 0)));
}
