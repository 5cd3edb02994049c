// RUN: dynopt @file --split-input-file --verify-communication --verify-diagnostics

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0 is at move from [0] to [1], but rank 1 has no communication left}}
  dist.move %x from [0] to [1] : (tensor<4xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  return
}

// -----

// Each sends before it receives.
func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0 is at move from [0] to [1], but rank 1 is at move from [1] to [0]}}
  dist.move %x from [0] to [1] : (tensor<4xf32>) -> ()
  %y = dist.move from [1] to [0] : () -> tensor<4xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  %x = dyn.constant dense<1.0> : tensor<4xf32>
  dist.move %x from [1] to [0] : (tensor<4xf32>) -> ()
  %y = dist.move from [0] to [1] : () -> tensor<4xf32>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{but rank 1 is at all_reduce group [1, 0]}}
  %y = dist.all_reduce %x group [0, 1] : (tensor<4xf32>) -> tensor<4xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  %x = dyn.constant dense<1.0> : tensor<4xf32>
  %y = dist.all_reduce %x group [1, 0] : (tensor<4xf32>) -> tensor<4xf32>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{rank 0 has f32[4] for this dist.move, but rank 1 has i32[4]}}
  dist.move %x from [0] to [1] : (tensor<4xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  %y = dist.move from [0] to [1] : () -> tensor<4xi32>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  dist.move %x from [0] to [1] : (tensor<4xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  // expected-error @below {{rank 1 expects axis 0 to have size 5, but rank 0 sends 4}}
  %y = dist.move from [0] to [1] : () -> tensor<5xf32>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  dist.rdscatter %x from [0] to [1] cut 0 : (tensor<4xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  // expected-error @below {{rank 1 cuts blocks of 2, but rank 0 of 1}}
  %y = dist.rdscatter from [0] to [1] cut 0 of "2" times "2" : () -> tensor<4xf32>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{ranks 0 and 1 differ in `sync_shape`}}
  dist.move %x from [0] to [1] sync_shape : (tensor<4xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  %y = dist.move from [0] to [1] : () -> tensor<4xf32>
  return
}

// -----

func.func @rank0(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dist.rank = 0} {
  dist.move %x from [0] to [1] : (tensor<?xf32, #dyn.shape<[n]>>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  // expected-error @below {{rank 1 does not know n, and is not sent it}}
  %y = dist.move from [0] to [1] : () -> tensor<?xf32, #dyn.shape<[n]>>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  dist.rdgather %x from [0] to [1] join 0 : (tensor<4xf32>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  // expected-error @below {{rank 1 does not know the sizes of the pieces}}
  %y = dist.rdgather from [0] to [1] join 0 : () -> tensor<4xf32>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  // expected-error @below {{the pieces add up to 8, not 9}}
  %y = dist.rdgather %x from [0, 1] to [0] join 0 pieces ["4", "4"] : (tensor<4xf32>) -> tensor<9xf32>
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  %x = dyn.constant dense<1.0> : tensor<4xf32>
  dist.rdgather %x from [0, 1] to [0] join 0 : (tensor<4xf32>) -> ()
  return
}

// -----

func.func @rank0(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dist.rank = 0} {
  dist.move %x from [0] to [1] sync_shape : (tensor<?xf32, #dyn.shape<[n]>>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  // expected-error @below {{rank 1 cannot read k off the sizes that it is sent}}
  %y = dist.move from [0] to [1] sync_shape : () -> tensor<?xf32, #dyn.shape<[2*k]>>
  return
}

// -----

func.func @rank0(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dist.rank = 0} {
  dist.move %x from [0] to [1] sync_shape dims ["k"] : (tensor<?xf32, #dyn.shape<[n]>>) -> ()
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  // expected-error @below {{rank 1 needs k, which rank 0 does not know}}
  %y = dist.move from [0] to [1] sync_shape dims ["k"] : () -> tensor<?xf32, #dyn.shape<[2*k]>>
  return
}

// -----

func.func @rank0(%x: tensor<4xf32>) attributes {dist.rank = 0} {
  return
}
func.func @rank1() attributes {dist.rank = 1} {
  // expected-error @below {{k cannot be learnt here}}
  %y = dist.move from [0] to [1] : () -> tensor<?xf32, #dyn.shape<[k - k + 4]>>
  return
}
