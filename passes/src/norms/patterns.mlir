// Norms scale each row by its deviation. `%x` is the input of an RMS norm, or the centred input of a layer norm.
// `%numerator` is `%x` too, or `%x` with a gain.

!all = tensor<?x?xf32, #dyn.shape<[rows, width]>>
!rows = tensor<?xf32, #dyn.shape<[rows]>>
!column = tensor<?x1xf32, #dyn.shape<[rows, 1]>>

func.func @epsilon_inside(%numerator: !all, %x: !all, %count: !rows, %epsilon: !rows) -> !all
    attributes {dyn.any_rank, dyn.any_float} {
  %squares = dyn.mul %x, %x : !all
  %total = dyn.reduce add %squares axes [1] : !all -> !rows
  %variance = dyn.div %total, %count : !rows
  %shifted = dyn.add %variance, %epsilon : !rows
  %deviation = dyn.sqrt %shifted : !rows
  %column = dyn.reshape %deviation : !rows -> !column
  %divisor = dyn.broadcast %column : !column -> !all
  %result = dyn.div %numerator, %divisor : !all
  return %result : !all
}

func.func @epsilon_outside(%numerator: !all, %x: !all, %count: !rows, %epsilon: !rows) -> !all
    attributes {dyn.any_rank, dyn.any_float} {
  %squares = dyn.mul %x, %x : !all
  %total = dyn.reduce add %squares axes [1] : !all -> !rows
  %variance = dyn.div %total, %count : !rows
  %root = dyn.sqrt %variance : !rows
  %deviation = dyn.add %root, %epsilon : !rows
  %column = dyn.reshape %deviation : !rows -> !column
  %divisor = dyn.broadcast %column : !column -> !all
  %result = dyn.div %numerator, %divisor : !all
  return %result : !all
}

// The form of PyTorch's own norms.
func.func @reciprocal_root(%numerator: !all, %x: !all, %count: !rows, %epsilon: !rows) -> !all
    attributes {dyn.any_rank, dyn.any_float} {
  %squares = dyn.mul %x, %x : !all
  %total = dyn.reduce add %squares axes [1] : !all -> !rows
  %variance = dyn.div %total, %count : !rows
  %shifted = dyn.add %variance, %epsilon : !rows
  %reciprocal = dyn.rsqrt %shifted : !rows
  %column = dyn.reshape %reciprocal : !rows -> !column
  %factor = dyn.broadcast %column : !column -> !all
  %result = dyn.mul %numerator, %factor : !all
  return %result : !all
}

// What comes first in a layer norm.
func.func @centred(%x: !all, %count: !rows) -> !all attributes {dyn.any_rank, dyn.any_float} {
  %total = dyn.reduce add %x axes [1] : !all -> !rows
  %mean = dyn.div %total, %count : !rows
  %column = dyn.reshape %mean : !rows -> !column
  %means = dyn.broadcast %column : !column -> !all
  %result = dyn.sub %x, %means : !all
  return %result : !all
}
