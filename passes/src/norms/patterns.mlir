// The parts of layer and RMS norms, which `mod.rs` joins: a scaling, the spread that it divides by, and for a layer
// norm the subtraction of a mean.

!all = tensor<?x?xf32, #dyn.shape<[rows, width]>>
!rows = tensor<?xf32, #dyn.shape<[rows]>>
!column = tensor<?x1xf32, #dyn.shape<[rows, 1]>>
!flags = tensor<?xi1, #dyn.shape<[rows]>>
!wide_all = tensor<?x?xf64, #dyn.shape<[rows, width]>>
!wide_rows = tensor<?xf64, #dyn.shape<[rows]>>

// Scalings. `%spread` is a variance, but a deviation if the epsilon is outside the root.

func.func @epsilon_inside(%numerator: !all, %spread: !rows, %epsilon: !rows) -> !all
    attributes {dyn.any_rank, dyn.any_float} {
  %shifted = dyn.add %spread, %epsilon : !rows
  %deviation = dyn.sqrt %shifted : !rows
  %column = dyn.reshape %deviation : !rows -> !column
  %divisor = dyn.broadcast %column : !column -> !all
  %result = dyn.div %numerator, %divisor : !all
  return %result : !all
}

func.func @epsilon_outside(%numerator: !all, %spread: !rows, %epsilon: !rows) -> !all
    attributes {dyn.any_rank, dyn.any_float} {
  %deviation = dyn.add %spread, %epsilon : !rows
  %column = dyn.reshape %deviation : !rows -> !column
  %divisor = dyn.broadcast %column : !column -> !all
  %result = dyn.div %numerator, %divisor : !all
  return %result : !all
}

// The form of PyTorch's own norms.
func.func @reciprocal_root(%numerator: !all, %spread: !rows, %epsilon: !rows) -> !all
    attributes {dyn.any_rank, dyn.any_float} {
  %shifted = dyn.add %spread, %epsilon : !rows
  %reciprocal = dyn.rsqrt %shifted : !rows
  %column = dyn.reshape %reciprocal : !rows -> !column
  %factor = dyn.broadcast %column : !column -> !all
  %result = dyn.mul %numerator, %factor : !all
  return %result : !all
}

// Spreads. `%x` is the input of an RMS norm, or the centred input of a layer norm.

func.func @mean_square(%x: !all, %count: !rows) -> !rows attributes {dyn.any_rank, dyn.any_float} {
  %squares = dyn.mul %x, %x : !all
  %total = dyn.reduce add %squares axes [1] : !all -> !rows
  %result = dyn.div %total, %count : !rows
  return %result : !rows
}

func.func @root_mean_square(%x: !all, %count: !rows) -> !rows attributes {dyn.any_rank, dyn.any_float} {
  %squares = dyn.mul %x, %x : !all
  %total = dyn.reduce add %squares axes [1] : !all -> !rows
  %variance = dyn.div %total, %count : !rows
  %result = dyn.sqrt %variance : !rows
  return %result : !rows
}

// `torch.var` sums in f64, and makes up for the rounding of the mean.
func.func @var(%x: !all, %mean: !rows, %exact: !wide_rows, %count: !wide_rows, %freedom: !wide_rows) -> !rows
    attributes {dyn.any_rank, dyn.any_float} {
  %wide = dyn.cast %x : !all -> !wide_all
  %squares = dyn.mul %wide, %wide : !wide_all
  %total = dyn.reduce add %squares axes [1] : !wide_all -> !wide_rows
  %rounded = dyn.cast %mean : !rows -> !wide_rows
  %rounding = dyn.sub %exact, %rounded : !wide_rows
  %square = dyn.mul %rounding, %rounding : !wide_rows
  %excess = dyn.mul %square, %count : !wide_rows
  %corrected = dyn.sub %total, %excess : !wide_rows
  %variance = dyn.div %corrected, %freedom : !wide_rows
  %result = dyn.cast %variance : !wide_rows -> !rows
  return %result : !rows
}

func.func @std(%x: !all, %mean: !rows, %exact: !wide_rows, %count: !wide_rows, %freedom: !wide_rows) -> !rows
    attributes {dyn.any_rank, dyn.any_float} {
  %wide = dyn.cast %x : !all -> !wide_all
  %squares = dyn.mul %wide, %wide : !wide_all
  %total = dyn.reduce add %squares axes [1] : !wide_all -> !wide_rows
  %rounded = dyn.cast %mean : !rows -> !wide_rows
  %rounding = dyn.sub %exact, %rounded : !wide_rows
  %square = dyn.mul %rounding, %rounding : !wide_rows
  %excess = dyn.mul %square, %count : !wide_rows
  %corrected = dyn.sub %total, %excess : !wide_rows
  %variance = dyn.div %corrected, %freedom : !wide_rows
  %root = dyn.sqrt %variance : !wide_rows
  %result = dyn.cast %root : !wide_rows -> !rows
  return %result : !rows
}

// What comes first in a layer norm.

func.func @centred(%x: !all, %mean: !rows) -> !all attributes {dyn.any_rank, dyn.any_float} {
  %column = dyn.reshape %mean : !rows -> !column
  %means = dyn.broadcast %column : !column -> !all
  %result = dyn.sub %x, %means : !all
  return %result : !all
}

func.func @mean(%x: !all, %count: !rows) -> !rows attributes {dyn.any_rank, dyn.any_float} {
  %total = dyn.reduce add %x axes [1] : !all -> !rows
  %result = dyn.div %total, %count : !rows
  return %result : !rows
}

// `%x` is the input cast to f64.
func.func @wide_mean(%x: !wide_all, %count: !wide_rows) -> !rows attributes {dyn.any_rank, dyn.any_float} {
  %total = dyn.reduce add %x axes [1] : !wide_all -> !wide_rows
  %mean = dyn.div %total, %count : !wide_rows
  %result = dyn.cast %mean : !wide_rows -> !rows
  return %result : !rows
}

// The mean of an input that is f64 already.
func.func @corrected_mean(%x: !all, %count: !rows, %is_finite: !flags) -> !rows
    attributes {dyn.any_rank, dyn.any_float} {
  %total = dyn.reduce add %x axes [1] : !all -> !rows
  %rough = dyn.div %total, %count : !rows
  %column = dyn.reshape %rough : !rows -> !column
  %means = dyn.broadcast %column : !column -> !all
  %gaps = dyn.sub %x, %means : !all
  %gap = dyn.reduce add %gaps axes [1] : !all -> !rows
  %error = dyn.div %gap, %count : !rows
  %corrected = dyn.add %rough, %error : !rows
  %result = dyn.select %is_finite, %corrected, %rough : (!flags, !rows, !rows) -> !rows
  return %result : !rows
}
