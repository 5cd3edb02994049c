func.func @main(%x: tensor<?xf32, #dyn.shape<[n]>>) -> (tensor<?xf32, #dyn.shape<[u]>> {dyn.name = "kept"}) attributes {dist.rank = 0} {
  dist.move %x from [0] to [1]  : (tensor<?xf32, #dyn.shape<[n]>>) -> ()
  %v2 = dist.move  from [1] to [0]  : () -> tensor<?xf32, #dyn.shape<[u]>>
  return %v2 : tensor<?xf32, #dyn.shape<[u]>>
}

func.func @rank1() attributes {dist.rank = 1} {
  %v0 = dist.move  from [0] to [1]  : () -> tensor<?xf32, #dyn.shape<[n]>>
  %v1 = dyn.custom "mylib::above"(%v0) "n^ -> ?" {arguments = {limit = 0.5}} : (tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[u]>>
  dist.move %v1 from [1] to [0]  : (tensor<?xf32, #dyn.shape<[u]>>) -> ()
  return
}

