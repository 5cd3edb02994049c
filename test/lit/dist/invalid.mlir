// RUN: dynopt @file --split-input-file --verify-diagnostics

// expected-error @below {{there are 1 ranks, so dist.rank must be from 0 to 0}}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0() attributes {dist.rank = 0} {
  return
}
// expected-error @below {{two functions are for rank 0}}
func.func @again() attributes {dist.rank = 0} {
  return
}

// -----

func.func @rank0() attributes {dist.rank = 0} {
  return
}
// expected-error @below {{rank 1 has inputs or results, but only rank 0 may}}
func.func @rank1(%x: tensor<4x6xf32>) attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dist.move names rank 2, but no function is marked}}
  dist.move %x from [0] to [2] : (tensor<4x6xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{a rank is from 0 to 1023, not -1}}
  dist.move %x from [0] to [-1] : (tensor<4x6xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @main(%x: tensor<4x6xf32>) {
  // expected-error @below {{must be in a function that has the attribute dist.rank}}
  %y = dist.all_reduce %x group [0] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>, %c: tensor<i1>) attributes {dist.rank = 0} {
  dyn.if %c : tensor<i1> {
    // expected-error @below {{dist.move cannot be in a dyn.if}}
    dist.move %x from [0] to [1] : (tensor<4x6xf32>) -> ()
    dyn.yield
  } else {
    dyn.yield
  }
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dist.wait takes what an async primitive returns}}
  %y = dist.wait %x : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{needs a list of different ranks, not [0, 0]}}
  %y = dist.all_reduce %x group [0, 0] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dist.broadcast has one source, not 2}}
  %y = dist.broadcast %x from [0, 1] to [0] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dist.rvgather has one destination, not 2}}
  %y = dist.rvgather %x from [0] to [0, 1] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{`except` names rank 0, which is no destination}}
  dist.move %x from [0] to [1] sync_shape except [0] : (tensor<4x6xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{`dims` and `except` go with `sync_shape`}}
  dist.move %x from [0] to [1] dims ["n"] : (tensor<4x6xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{`2n` cannot name a dim}}
  dist.move %x from [0] to [1] sync_shape dims ["2n"] : (tensor<4x6xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0, which takes no part in this dist.all_reduce}}
  %y = dist.all_reduce %x group [1] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0 is a source, so its dist.move takes an operand}}
  dist.move from [0] to [1] : () -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0 is no source, so its dist.move takes no operand}}
  %y = dist.move %x from [1] to [0] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0 is no destination, so its dist.move has no result}}
  %y = dist.move %x from [0] to [1] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0 is a destination, so its dist.wait has a result}}
  %p = dist.all_reduce async %x group [0, 1] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  dist.wait %p : (tensor<4x6xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{whose only use is one dist.wait}}
  %p = dist.all_reduce async %x group [0, 1] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  %y = dyn.exp %p : tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dist.vchunk sends nothing, so it cannot be async}}
  %p = dist.vchunk async %x group [0, 1] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{keeps the element type and the number of axes}}
  %y = dist.all_reduce %x group [0, 1] : (tensor<4x6xf32>) -> tensor<24xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<i1>) attributes {dist.rank = 0} {
  // expected-error @below {{works on sums, which i1 does not have}}
  %y = dist.all_reduce %x group [0, 1] : (tensor<i1>) -> tensor<i1>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{names axis 2 of a tensor with 2 axes}}
  %y = dist.chunk %x group [0, 1] cut 2 : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{axis -1 is negative}}
  %y = dist.chunk %x group [0, 1] cut -1 : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{joins one axis and cuts another}}
  %y = dist.all_to_all %x group [0, 1] join 0 cut 0 : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{`pieces` needs a size for each of the 2 sources}}
  %y = dist.all_gather %x group [0, 1] join 0 pieces ["4"] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{with no operand, dist.rdscatter must say what it cuts}}
  %y = dist.rdscatter from [1] to [0] cut 0 : () -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{needs the axis that it cuts to be 4 blocks of 2}}
  %y = dist.chunk %x group [0, 1] cut 1 of "4" times "2" : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dim k is not given by an input}}
  %y = dist.chunk %x group [0, 1] cut 1 of "k" : (tensor<4x6xf32>) -> tensor<4x?xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dist.chunk gives axis 1 the size 4}}
  %y = dist.chunk %x group [0, 1] cut 1 of "3" times "2" : (tensor<4x6xf32>) -> tensor<4x3xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{must give the size of axis 0}}
  %y = dist.all_gather %x group [0, 1] join 0 : (tensor<4x6xf32>) -> tensor<?x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{a sender's operand and its result must have one type}}
  %p = dist.move async %x from [0] to [1] : (tensor<4x6xf32>) -> tensor<4x5xf32>
  dist.wait %p : (tensor<4x5xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  %p = dist.all_reduce async %x group [0, 1] : (tensor<4x6xf32>) -> tensor<4x6xf32>
  // expected-error @below {{what dist.wait takes and gives must have one type}}
  %y = dist.wait %p : (tensor<4x6xf32>) -> tensor<4xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{`before` and `after` go together}}
  %y = dist.all_reduce %x group [0, 1] before(<R = 1, V = 2, D = [1, 1]>) : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{needs positive numbers, and one in D for each of 2 axes}}
  %y = dist.all_reduce %x group [0, 1] before(<R = 1, V = 2, D = [1]>) after(<R = 2, V = 1, D = [1]>) : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{dist.all_reduce over 2 ranks cannot start from <R = 2}}
  %y = dist.all_reduce %x group [0, 1] before(<R = 2, V = 1, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{into <R = 2, V = 1, D = [1, 1]>, not}}
  %y = dist.all_reduce %x group [0, 1] before(<R = 1, V = 2, D = [1, 1]>) after(<R = 1, V = 1, D = [2, 1]>) : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @rank0(%x: tensor<4x6xf32>) attributes {dist.rank = 0} {
  %y = dist.all_reduce %x group [0, 1] before(<R = 1, V = 2, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<4x6xf32>) -> tensor<4x6xf32>
  // expected-error @below {{the operand has the layout <R = 2, V = 1}}
  %z = dist.all_reduce %y group [0, 1] before(<R = 1, V = 2, D = [1, 1]>) after(<R = 2, V = 1, D = [1, 1]>) : (tensor<4x6xf32>) -> tensor<4x6xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

func.func @main() attributes {dist.rank = 0} {
  return
}
// expected-error @below {{entry other must be rank 0's function, since the program is for several ranks}}
func.func @other() attributes {dyn.entry} {
  return
}

// -----

func.func @main() attributes {dist.rank = 0} {
  return
}
// expected-error @below {{dist.part_of names step, which is no entry}}
func.func @worker() attributes {dist.rank = 1, dist.part_of = "step"} {
  return
}

// -----

// expected-error @below {{the function needs dist.part_of, with the name of its entry}}
func.func @worker() attributes {dist.rank = 1} {
  return
}
func.func @step() attributes {dist.rank = 0, dyn.entry} {
  return
}

// -----

// expected-error @below {{one entry is for 1 ranks, and another for 2}}
func.func @main() attributes {dist.rank = 0} {
  return
}
func.func @step() attributes {dist.rank = 0, dyn.entry} {
  return
}
func.func @worker() attributes {dist.rank = 1, dist.part_of = "step"} {
  return
}
