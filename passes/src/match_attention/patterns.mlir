// The parts of attention that have one form. Each row holds the scores of one query.

!scores = tensor<?x?xf32, #dyn.shape<[rows, keys]>>
!rows = tensor<?xf32, #dyn.shape<[rows]>>
!column = tensor<?x1xf32, #dyn.shape<[rows, 1]>>

func.func @softmax(%scores: !scores) -> !scores attributes {dyn.any_rank, dyn.any_float} {
  %largest = dyn.reduce max %scores axes [1] : !scores -> !rows
  %largest_column = dyn.reshape %largest : !rows -> !column
  %all_largest = dyn.broadcast %largest_column : !column -> !scores
  %exponents = dyn.sub %scores, %all_largest : !scores
  %powers = dyn.exp %exponents : !scores
  %total = dyn.reduce add %powers axes [1] : !scores -> !rows
  %total_column = dyn.reshape %total : !rows -> !column
  %all_totals = dyn.broadcast %total_column : !column -> !scores
  %shares = dyn.div %powers, %all_totals : !scores
  return %shares : !scores
}

// The steps of a test for rows whose scores are all -inf. A `not` may stand between any two.

!flags = tensor<?x?xi1, #dyn.shape<[rows, keys]>>
!row_flags = tensor<?xi1, #dyn.shape<[rows]>>
!column_flags = tensor<?x1xi1, #dyn.shape<[rows, 1]>>

func.func @all(%flags: !flags) -> !row_flags attributes {dyn.any_rank} {
  %all = dyn.reduce and %flags axes [1] : !flags -> !row_flags
  return %all : !row_flags
}

func.func @any(%flags: !flags) -> !row_flags attributes {dyn.any_rank} {
  %any = dyn.reduce or %flags axes [1] : !flags -> !row_flags
  return %any : !row_flags
}

func.func @along_rows(%column: !column_flags, %chosen: !scores, %other: !scores) -> !scores
    attributes {dyn.any_rank, dyn.any_float} {
  %condition = dyn.broadcast %column : !column_flags -> !flags
  %result = dyn.select %condition, %chosen, %other : (!flags, !scores, !scores) -> !scores
  return %result : !scores
}
