// Norms that divide each row by its deviation. `%x` is the input of an RMS norm, or the centred input of a layer norm.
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
