// A transformer block's first half: x + attention(norm(x)), with 2 causal heads of size 32.
// It compiles once, and runs at any batch up to 64 and any length up to 4096. The weights are random.

!tokens = tensor<?x?x64xf32, #dyn.shape<[batch, seq, 64]>>
!rows = tensor<?x64xf32, #dyn.shape<[batch*seq, 64]>>
!per_row = tensor<?xf32, #dyn.shape<[batch*seq]>>
!column = tensor<?x1xf32, #dyn.shape<[batch*seq, 1]>>
!joined = tensor<?x192xf32, #dyn.shape<[batch*seq, 192]>>
!by_token = tensor<?x?x6x32xf32, #dyn.shape<[batch, seq, 6, 32]>>
!by_head = tensor<?x6x?x32xf32, #dyn.shape<[batch, 6, seq, 32]>>
!heads = tensor<?x2x?x32xf32, #dyn.shape<[batch, 2, seq, 32]>>
!merged = tensor<?x?x2x32xf32, #dyn.shape<[batch, seq, 2, 32]>>

module attributes {dyn.weights = "attention_block.safetensors"} {
  func.func @main(%x: !tokens) -> !tokens
      attributes {dyn.dims = {batch = #dyn.dim<min = 1, max = 64>, seq = #dyn.dim<min = 1, max = 4096>}} {
    %rows = dyn.reshape %x : !tokens -> !rows

    // Scale each row to length 1.
    %squares = dyn.mul %rows, %rows : !rows
    %sums = dyn.reduce add %squares axes [1] : !rows -> !per_row
    %tiny = dyn.constant dense<1.0e-6> : tensor<f32>
    %floor = dyn.broadcast %tiny : tensor<f32> -> !per_row
    %safe = dyn.add %sums, %floor : !per_row
    %scales = dyn.rsqrt %safe : !per_row
    %column = dyn.reshape %scales : !per_row -> !column
    %spread = dyn.broadcast %column : !column -> !rows
    %normed = dyn.mul %rows, %spread : !rows

    // Queries, keys and values come from one product.
    %w_in = dyn.weight "in" : tensor<64x192xf32>
    %joined = dyn.matmul %normed, %w_in : (!rows, tensor<64x192xf32>) -> !joined
    %by_token = dyn.reshape %joined : !joined -> !by_token
    %by_head = dyn.transpose %by_token [0, 2, 1, 3] : !by_token -> !by_head
    %q = dyn.slice %by_head axis 1 from "0" step 1 : !by_head -> !heads
    %k = dyn.slice %by_head axis 1 from "2" step 1 : !by_head -> !heads
    %v = dyn.slice %by_head axis 1 from "4" step 1 : !by_head -> !heads
    %heads = dyn.attention %q, %k, %v scale 0.1767767 causal : (!heads, !heads, !heads) -> !heads

    %merged = dyn.transpose %heads [0, 2, 1, 3] : !heads -> !merged
    %flat = dyn.reshape %merged : !merged -> !rows
    %w_out = dyn.weight "out" : tensor<64x64xf32>
    %mixed = dyn.matmul %flat, %w_out : (!rows, tensor<64x64xf32>) -> !rows
    %sum = dyn.add %rows, %mixed : !rows
    %y = dyn.reshape %sum : !rows -> !tokens
    return %y : !tokens
  }
}
