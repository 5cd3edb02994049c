use dynopt::builder::{Builder, Fold, Limits, Size, Value};
use dynopt::{CustomOp, DType, Error, ErrorCode, Keyword, Tensor};

use crate::{floats, runner};

fn vector_input<'g>(builder: &mut Builder<'g>) -> Result<(Size, Value<'g>), Error> {
    let n = builder.dim("n", Limits::default().max(100))?;
    Ok((n.clone(), builder.input("x", DType::F32, &[n])?))
}

fn ints(shape: &[usize], values: &[i64]) -> Tensor {
    Tensor::from_slice(shape, values).unwrap()
}

#[test]
fn weights_state_and_limits() {
    let source = Builder::build(|builder| {
        let n = builder.dim("n", Limits::default().multiple_of(2).min(2).max(8))?;
        let x = builder.input("x \"raw\"", DType::F32, &[&n * 2])?;
        let rows = builder.reshape(x, &[n.clone(), 2.into()])?;
        let w = builder.weight("w", &floats(&[2, 1], &[1.0, 10.0]))?;
        let y = builder.matmul(rows, w)?;
        assert_eq!(format!("{} {}", y.shape()[0], y.dtype()), "n float32");
        let total = builder.state("total", &floats(&[], &[100.0]))?;
        builder.assume(n.differs(4))?;
        let sum = builder.reduce(Fold::Sum, y, &[0, 1])?;
        let next = builder.add(total, sum)?;
        builder.update(total, next)?;
        builder.output("y", y)?;
        builder.output("before", total)
    });
    let runner = runner(&source.unwrap());
    for before in [100.0, 164.0] {
        let results = runner.run(&[floats(&[4], &[1.0, 2.0, 3.0, 4.0])]).unwrap();
        assert_eq!(results, [floats(&[2, 1], &[21.0, 43.0]), floats(&[], &[before])]);
    }
    for length in [0, 6, 8, 20] {
        assert_eq!(runner.run(&[floats(&[length], &vec![0.0; length])]).unwrap_err().code(), ErrorCode::InputShape);
    }
}

#[test]
fn each_op_takes_its_operands_in_the_documented_order() {
    let source = Builder::build(|builder| {
        let (n, x) = vector_input(builder)?;
        builder.check(n.at_least(2), "two are needed")?;
        let nine = builder.full(DType::F32, &[], 9.0)?;
        let order = builder.argsort(x, true)?;
        let positions = builder.iota(&n)?;
        let is_early = builder.lt(positions, order)?;
        let negated = builder.neg(x)?;
        let image = builder.reshape(x, &[1.into(), 1.into(), n.clone()])?;
        let filter = builder.constant(&floats(&[1, 1, 2], &[1.0, 10.0]))?;
        let column = builder.reshape(x, &[n.clone(), 1.into()])?;
        let zeros = builder.full(DType::F32, &column.shape(), 0.0)?;
        let count = builder.size(&n - 1)?;
        let fewer = builder.item(count, Limits::default())?;
        let results = [
            builder.slice(x, 0, &n - 1, fewer, -1)?,
            builder.pad(x, 0, 1, 0, nine)?,
            builder.window(x, 0, 2, 1, 1)?,
            builder.concat(&[negated, x], 0)?,
            builder.scan(Fold::Product, x)?,
            builder.gather(x, &[order])?,
            builder.scatter(negated, &[order], x, Some(Fold::Sum))?,
            builder.select(is_early, x, negated)?,
            builder.conv(image, filter, &[1], &[1], 1)?,
            builder.attention([zeros, zeros, column], None, 1.0, true)?,
        ];
        results.into_iter().enumerate().try_for_each(|(number, result)| builder.output(&format!("r{number}"), result))
    });
    let runner = runner(&source.unwrap());
    let results = runner.run(&[floats(&[3], &[1.0, 5.0, 3.0])]).unwrap();
    let expected: [&[f32]; 10] = [
        &[3.0, 5.0],
        &[9.0, 1.0, 5.0, 3.0],
        &[1.0, 5.0, 5.0, 3.0],
        &[-1.0, -5.0, -3.0, 1.0, 5.0, 3.0],
        &[1.0, 5.0, 15.0],
        &[5.0, 3.0, 1.0],
        &[2.0, -4.0, 2.0],
        &[1.0, 5.0, -3.0],
        &[51.0, 35.0],
        &[1.0, 3.0, 3.0],
    ];
    assert_eq!(results.iter().map(|result| result.to_vec::<f32>().unwrap()).collect::<Vec<_>>(), expected);
    let error = runner.run(&[floats(&[1], &[1.0])]).unwrap_err();
    assert!(error.to_string().contains("two are needed") && error.to_string().contains("building.rs:"), "{error}");
}

#[test]
fn a_custom_op_in_a_branch_in_a_loop() {
    let below = CustomOp::new("below").annotation("1 -> ?").function(|call| {
        let (end, Some(&Keyword::Int(first))) = (call.inputs[0].to_vec::<i64>().unwrap()[0], call.keyword("first"))
        else {
            return Err("no first".into());
        };
        let all: Vec<_> = (first..end).collect();
        Ok(vec![ints(&[all.len()], &all)])
    });
    let source = Builder::build(|builder| {
        let end = builder.input("end", DType::I64, &[])?;
        let [zero, one, two] = [0.0, 1.0, 2.0].map(|value| builder.full(DType::I64, &[], value).unwrap());
        let last = builder.repeat(
            &[zero, zero],
            |builder, carried| builder.lt(carried[0], end),
            |builder, carried| {
                let parity = builder.rem(carried[0], two)?;
                let is_odd = builder.eq(parity, one)?;
                let terms = builder.branch(
                    is_odd,
                    |builder| {
                        builder.custom(&below, &[carried[0]], &[], &[("first", Keyword::Int(1))], &[(DType::I64, 1)])
                    },
                    |builder| Ok(vec![builder.full(DType::I64, &[2.into()], 500.0)?]),
                )?;
                let sum = builder.reduce(Fold::Sum, terms[0], &[0])?;
                Ok(vec![builder.add(carried[0], one)?, builder.add(carried[1], sum)?])
            },
        )?;
        builder.output("sum", last[1])
    });
    let runner = runner(&source.unwrap());
    for end in [0, 1, 6, 200] {
        let sum = (0..end).map(|i: i64| if i % 2 == 1 { (1..i).sum() } else { 1000 }).sum();
        assert_eq!(runner.run(&[ints(&[], &[end])]).unwrap(), [ints(&[], &[sum])]);
    }
}

#[test]
fn a_branch_on_sizes_may_rely_on_its_claim() {
    let source = Builder::build(|builder| {
        let (n, x) = vector_input(builder)?;
        let head = builder.branch_on_sizes(
            n.at_least(2),
            |builder| Ok(vec![builder.slice(x, 0, 0, 2, 1)?]),
            |_| Ok(vec![x]),
        )?;
        let never = |_: &mut Builder<'_>| unreachable!("n is at most 100");
        let same = builder.branch_on_sizes(n.at_least(101), never, |_| Ok(head))?;
        builder.output("head", same[0])
    });
    let runner = runner(&source.unwrap());
    assert_eq!(runner.run(&[floats(&[3], &[1.0, 2.0, 3.0])]).unwrap(), [floats(&[2], &[1.0, 2.0])]);
    assert_eq!(runner.run(&[floats(&[1], &[7.0])]).unwrap(), [floats(&[1], &[7.0])]);
}

fn nest<'g>(builder: &mut Builder<'g>, flag: Value<'g>) -> Result<Vec<Value<'g>>, Error> {
    builder.branch(flag, |builder| nest(builder, flag), |_| Ok(Vec::new()))
}

#[test]
fn mistakes_are_errors_even_if_ignored() {
    type Mistake = for<'g> fn(&mut Builder<'g>, Size, Value<'g>, Value<'g>) -> Option<Error>;
    let cases: [(Mistake, &str); 14] = [
        (|builder, _, x, flag| builder.add(x, flag).err(), "one element type"),
        (|builder, n, x, _| builder.reshape(x, &[n + 1]).err(), "number of elements"),
        (|builder, _, x, _| builder.reduce(Fold::Sum, x, &[usize::MAX]).err(), "names axis"),
        (|builder, _, _, _| builder.concat(&[], 0).err(), "0 operands"),
        (|builder, _, _, _| builder.dim("n", Limits::default()).err(), "already a dim"),
        (|builder, _, _, _| builder.dim("a b", Limits::default()).err(), "cannot name a dim"),
        (|builder, _, _, _| builder.dim("m", Limits::default().min(3).max(2)).err(), "max"),
        (|builder, _, _, _| builder.input("y", DType::F32, &[(-1).into()]).err(), "never hold"),
        (|builder, _, _, _| builder.input("y", DType::F32, &vec![1.into(); 33]).err(), "limit is 32"),
        (|builder, n, _, _| builder.iota((0..100).fold(n, |size, _| &size + &size)).err(), "200 operators"),
        (|builder, _, x, _| builder.update(x, x).err(), "only state"),
        (|builder, _, x, _| builder.custom(&CustomOp::new("f"), &[x], &[], &[], &[]).err(), "no annotation"),
        (|builder, _, _, flag| nest(builder, flag).err(), "limit of 32"),
        (
            |builder, _, x, flag| {
                let mut inner = x;
                let leak =
                    |builder: &mut _| Builder::neg(builder, x).map(|negated| inner = negated).map(|()| Vec::new());
                builder.branch(flag, leak, |_| Ok(Vec::new())).and_then(|_| builder.abs(inner)).err()
            },
            "outside its branch",
        ),
    ];
    for (mistake, words) in cases {
        let built = Builder::build(|builder| {
            let (n, x) = vector_input(builder)?;
            let flag = builder.input("flag", DType::Bool, &[])?;
            assert!(mistake(builder, n, x, flag).is_some());
            Ok(())
        });
        let error = built.unwrap_err();
        assert_eq!(error.code(), ErrorCode::InvalidProgram, "{words}: {error}");
        assert!(error.to_string().contains(words) && error.to_string().contains("building.rs:"), "{words}: {error}");
    }
    assert!(Builder::build(|_| panic!("no idea")).unwrap_err().to_string().contains("panicked: no idea"));
}
