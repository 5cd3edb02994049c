//! Cases that random programs once found.

use dynopt_dialects::ir::{Op, new_context, parse_module};
use dynopt_dialects::{Array, Element, Weights};
use dynopt_random_test::Compiled;

fn run(text: &str, inputs: &[Array]) -> Vec<Array> {
    let context = new_context();
    let module = parse_module(&context, text.as_bytes(), "test.mlir", &mut Vec::new()).unwrap();
    Compiled::new(Op::of_module(&context, &module), &Weights::new(), "native").unwrap().run(inputs).unwrap()
}

fn zeros(shape: &[usize]) -> Array {
    Array::new(Element::F32, shape.to_vec(), vec![0; 4 * shape.iter().product::<usize>()])
}

#[test]
fn unguarded_attention_over_no_keys_gives_zeros() {
    let text = "
        !q = tensor<2x4xf32>
        !k = tensor<?x4xf32, #dyn.shape<[n, 4]>>
        func.func @main(%q: !q, %k: !k) -> !q {
          %0 = dyn.attention %q, %k, %k scale 1.0 unguarded : (!q, !k, !k) -> !q
          return %0 : !q
        }";
    assert_eq!(run(text, &[zeros(&[2, 4]), zeros(&[0, 4])]), [zeros(&[2, 4])]);
}
