use dynopt::{DType, ElementType, ErrorCode, Options, Source, Tensor};

use crate::{runner, uncached};

/// A protobuf field that holds a message or a string of under 128 bytes.
fn field(number: u8, parts: &[&[u8]]) -> Vec<u8> {
    let contents = parts.concat();
    [vec![number << 3 | 2, contents.len() as u8], contents].concat()
}

/// `quotient = op(a, b)`, on vectors of uint32 with the dim `n`.
fn model(op: &str) -> Vec<u8> {
    let vector = field(2, &[&field(1, &[&[8, 12], &field(2, &[&field(1, &[&field(2, &[b"n"])])])])]);
    let [a, b, quotient] = [(11, "a"), (11, "b"), (12, "quotient")]
        .map(|(number, name)| field(number, &[&field(1, &[name.as_bytes()]), &vector]));
    let names = [(1, "a"), (1, "b"), (2, "quotient"), (4, op)].map(|(number, name)| field(number, &[name.as_bytes()]));
    let (ir_version, opset) = (vec![8, 10], field(8, &[&[16, 21]]));
    [ir_version, field(7, &[&field(1, &[&names.concat()]), &a, &b, &quotient]), opset].concat()
}

#[test]
fn a_model_compiles_from_its_path_and_from_its_bytes() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("model.onnx"), model("Div")).unwrap();
    for source in [Source::file(folder.path().join("model.onnx")), Source::bytes(model("Div"))] {
        let runner = runner(&source);
        for length in [1, 37] {
            let filled = |value: u32| Tensor::from_slice(&[length], &vec![value; length]).unwrap();
            let results = runner.run(&[filled(u32::MAX), filled(2)]).unwrap();
            assert_eq!(results[0].to_vec(), Some(vec![u32::MAX / 2; length]));
            assert_eq!((results[0].element_type(), results[0].dtype()), (ElementType::U32, DType::I32));
            assert_eq!(results[0].to_vec::<i32>(), None);
        }
        let signed = |value: i32| Tensor::from_slice(&[1], &[value]).unwrap();
        assert_eq!(runner.run(&[signed(7), signed(2)]).unwrap()[0].to_vec(), Some(vec![3_u32]));
        assert_eq!(runner.run(&[signed(-7), signed(2)]).unwrap_err().code(), ErrorCode::InputType);
    }
}

#[test]
fn an_op_that_is_lacking_is_named() {
    let error = uncached(Options::default()).compile(&Source::bytes(model("Unheard"))).unwrap_err();
    assert_eq!(error.code(), ErrorCode::Unsupported);
    assert!(error.to_string().contains("Unheard: this op is not supported"), "{error}");
}
