// RUN: dynopt @file --split-input-file --place-checks --verify-diagnostics
// In each piece that has a warning, the suggested flags remove both it and the check.
// RUN: csplit -s @file '/^.. -----/' '{*}'; for piece in $(grep -l 'to settle it now' xx*); do bash @dir/Inputs/apply-suggestion.sh $piece; done

func.func @multiple(%x: tensor<?xf32, #dyn.shape<[n]>>) -> tensor<4x?xf32, #dyn.shape<[4, n//4]>> {
  // expected-warning @below {{is checked at run time: reshape must keep the number of elements}}
  // expected-note @below {{to settle it now, add --dim 'x[0]=mul(4)'}}
  %y = dyn.reshape %x : tensor<?xf32, #dyn.shape<[n]>> -> tensor<4x?xf32, #dyn.shape<[4, n//4]>>
  return %y : tensor<4x?xf32, #dyn.shape<[4, n//4]>>
}

// -----

func.func @lower_bound(%x: tensor<2x?xf32>) {
  // expected-warning @below {{window needs an axis at least as long as its window}}
  // expected-note @below {{to settle it now, add --dim 'x[1]=min(3)'}}
  %y = dyn.window %x axis 1 size "3" stride 1 dilation 1 : tensor<2x?xf32> -> tensor<2x?x3xf32>
  return
}

// -----

func.func @upper_bound(%ids: tensor<?xi64, #dyn.shape<[n]>>, %table: tensor<512xf32>) {
  // expected-warning @below {{slice must not reach past the end of its axis}}
  // expected-note @below {{to settle it now, add --dim 'ids[0]=max(512)'}}
  %y = dyn.slice %table axis 0 from "0" step 1 : tensor<512xf32> -> tensor<?xf32, #dyn.shape<[n]>>
  return
}

// -----

func.func @equal_sizes(%x: tensor<?xf32>, %y: tensor<?xf32>) {
  // expected-warning @below {{add needs the sizes of [x_0], [y_0] to agree}}
  // expected-note-re @below {{to settle it now, add --assume '{{[xy]}}[0] == {{[xy]}}[0]'}}
  %z = dyn.add %x, %y : tensor<?xf32>
  return
}

// -----

func.func @derived_axis(%x: tensor<?xf32, #dyn.shape<[2*n + 1]>>) {
  // expected-warning @below {{n >= 3 is checked at run time}}
  // expected-note @below {{to settle it now, add --dim 'n=min(3)'}}
  dyn.assert "n >= 3", "long enough"
  return
}

// -----

func.func @in_a_branch(%x: tensor<?xf32, #dyn.shape<[n]>>, %c: tensor<i1>) {
  dyn.if %c : tensor<i1> {
    // expected-warning @below {{is checked at run time: even}}
    // expected-note @below {{to settle it now, add --dim 'x[0]=mul(2)'}}
    dyn.assert "n % 2 == 0", "even"
    dyn.yield
  } else {
    dyn.yield
  }
  return
}

// -----

func.func @several(%x: tensor<?x?xf32, #dyn.shape<[a, b]>>, %y: tensor<?xf32, #dyn.shape<[c]>>) {
  // expected-warning @below {{is checked at run time: first}}
  // expected-note @below {{to settle it now, add --assume 'x[0] + x[1] == y[0]'}}
  dyn.assert "a + b == c", "first"
  // expected-warning @below {{is checked at run time: second}}
  dyn.assert "a % 8 == 0", "second"
  return
}

// -----

// No flag can settle a check on data.
func.func @on_data(%x: tensor<?xf32, #dyn.shape<[n]>>, %count: tensor<i64>) {
  dyn.item %count as "u" : tensor<i64>
  %y = dyn.slice %x axis 0 from "0" step 1 : tensor<?xf32, #dyn.shape<[n]>> -> tensor<?xf32, #dyn.shape<[u]>>
  return
}

// -----

// A check that only refuses an empty input stays, without a warning.
func.func @not_empty(%x: tensor<2x?xf32>) {
  %y = dyn.slice %x axis 1 from "0" step 1 : tensor<2x?xf32> -> tensor<2x1xf32>
  return
}

// -----

// So do the bounds of a traced model, and its need for sizes to agree.
func.func @traced(%k: tensor<?xf32, #dyn.shape<[k]>>, %v: tensor<?xf32, #dyn.shape<[v]>>) attributes {
    dyn.dims = {k = #dyn.dim<example = 9>, v = #dyn.dim<example = 9>}} {
  dyn.assert "k == v", "as many keys as values"
  dyn.assert "k >= 7", "a whole window"
  dyn.assert "k <= 512", "a position for each"
  dyn.assert "min(k, 256) == k", "a slice of a table"
  return
}

// -----

func.func @traced_multiple(%x: tensor<?xf32, #dyn.shape<[n]>>) attributes {dyn.dims = {n = #dyn.dim<example = 8>}} {
  // expected-warning @below {{is checked at run time: whole patches}}
  // expected-note @below {{to settle it now, add --dim 'x[0]=mul(4)'}}
  dyn.assert "n % 4 == 0", "whole patches"
  return
}

// -----

func.func @one_warning_for_all_layers(%x: tensor<?xf32>, %y: tensor<?xf32>, %z: tensor<?xf32>, %w: tensor<?xf32>) {
  // expected-warning @below {{add needs the sizes of [x_0], [y_0] to agree}}
  // expected-note @below {{this is the first of 2 such checks}}
  // expected-note-re @below {{to settle it now, add --assume '{{[xy]}}[0] == {{[xy]}}[0]' --assume '{{[zw]}}[0] == {{[zw]}}[0]'}}
  %0 = dyn.add %x, %y : tensor<?xf32>
  %1 = dyn.add %z, %w : tensor<?xf32>
  return
}
