// Syntax and structure only. Ranks, sizes and layouts are checked in Rust.

include "DynBase.td"

def Dist_Dialect : Dialect {
  let name = "dist";
  let cppNamespace = "::dynopt::dist";
  let summary = "Layouts of tensors over ranks, and the communication that changes them";
  let description = [{
    A program for several ranks has one function for each, marked `dist.rank`. Every rank that takes part in a
    primitive writes it, with an operand if it is a source and a result if it is a destination. With `async` the op
    only starts, and `dist.wait` gives its result. `before` and `after` state layouts, which are then verified.

    With several entries, each has a function for each rank. Rank 0's is marked `dyn.entry`, and the others name it, as in
    `dist.part_of = "decode"`.
  }];
  let useDefaultAttributePrinterParser = 1;
}

def Dist_LayoutAttr : AttrDef<Dist_Dialect, "Layout"> {
  let mnemonic = "layout";
  let summary = "Replicas, partial sums, and pieces on each axis: `#dist.layout<R = 2, V = 1, D = [3, 1]>`";
  let parameters = (ins "int64_t":$replicas, "int64_t":$sums, "::mlir::DenseI64ArrayAttr":$pieces);
  let assemblyFormat = "`<` `R` `=` $replicas `,` `V` `=` $sums `,` `D` `=` $pieces `>`";
}

// Some arguments of a primitive, and their syntax.
class Dist_Clause<dag fields, string text> {
  dag arguments = fields;
  string syntax = text;
}

def Dist_Within : Dist_Clause<(ins Dyn_Tensor:$input, DenseI64ArrayAttr:$group), "$input `group` $group">;

def Dist_Between : Dist_Clause<(ins Optional<Dyn_Tensor>:$input, DenseI64ArrayAttr:$from, DenseI64ArrayAttr:$to),
    "($input^)? `from` $from `to` $to">;

// The sources' operands are joined along this axis. `--sync-shapes` lists their sizes where they are known.
def Dist_Join : Dist_Clause<(ins I64Attr:$join, OptionalAttr<StrArrayAttr>:$pieces),
    "`join` $join (`pieces` $pieces^)?">;

// This axis is `of` blocks, each `times` elements long. Piece i of n has (of + n - 1 - i)//n blocks.
def Dist_Cut : Dist_Clause<(ins I64Attr:$cut, OptionalAttr<StrAttr>:$blocks, OptionalAttr<StrAttr>:$block),
    "`cut` $cut (`of` $blocks^)? (`times` $block^)?">;

// Sizes go first, with the values of `dims`, to all destinations but the `informed`.
def Dist_Sync : Dist_Clause<
    (ins UnitAttr:$sync_shape, OptionalAttr<StrArrayAttr>:$dims, OptionalAttr<DenseI64ArrayAttr>:$informed),
    "(`sync_shape` $sync_shape^)? (`dims` $dims^)? (`except` $informed^)?">;

// No trait says that these are free of effects, so no pass drops or reorders them.
class Dist_Primitive<string mnemonic, string text, list<Dist_Clause> clauses, string use>
    : Op<Dist_Dialect, mnemonic>, Dyn_Example {
  let summary = text;
  let example = use;
  let arguments = !con(!foldl((ins), clauses, all, clause, !con(all, clause.arguments)),
      (ins UnitAttr:$async, OptionalAttr<Dist_LayoutAttr>:$before, OptionalAttr<Dist_LayoutAttr>:$after));
  let results = (outs Optional<Dyn_Tensor>:$result);
  let assemblyFormat = "(`async` $async^)? " # !interleave(!foreach(clause, clauses, clause.syntax), " ") #
      " (`before` `(` $before^ `)`)? (`after` `(` $after^ `)`)? attr-dict `:` functional-type(operands, results)";
}

def Dist_AllGatherOp : Dist_Primitive<"all_gather", "Pieces to the whole, on every rank of a group",
    [Dist_Within, Dist_Join, Dist_Sync],
    "%y = dist.all_gather %v group [0, 1] join 0 : (tensor<6xf32>) -> tensor<12xf32>">;
def Dist_AllReduceOp : Dist_Primitive<"all_reduce", "Partial sums to the sum, on every rank of a group", [Dist_Within],
    "%y = dist.all_reduce %v group [0, 1] : (tensor<6xf32>) -> tensor<6xf32>">;
def Dist_ReduceScatterOp : Dist_Primitive<"reduce_scatter", "Partial sums to pieces of the sum",
    [Dist_Within, Dist_Cut],
    "%y = dist.reduce_scatter %v group [0, 1] cut 0 : (tensor<6xf32>) -> tensor<3xf32>">;
def Dist_AllToAllOp : Dist_Primitive<"all_to_all", "Pieces on one axis to pieces on another",
    [Dist_Within, Dist_Join, Dist_Cut, Dist_Sync],
    "%y = dist.all_to_all %m group [0, 1] join 1 cut 0 : (tensor<2x3xf32>) -> tensor<1x6xf32>">;
def Dist_ChunkOp : Dist_Primitive<"chunk", "Replicas to pieces, with no traffic", [Dist_Within, Dist_Cut],
    "%y = dist.chunk %v group [0, 1] cut 0 : (tensor<6xf32>) -> tensor<3xf32>">;
def Dist_VchunkOp : Dist_Primitive<"vchunk", "Replicas to partial sums, with no traffic: all but the first get zeros",
    [Dist_Within],
    "%y = dist.vchunk %v group [0, 1] : (tensor<6xf32>) -> tensor<6xf32>">;

def Dist_MoveOp : Dist_Primitive<"move", "From one rank to another", [Dist_Between, Dist_Sync],
    "dist.move %v from [0] to [1] : (tensor<6xf32>) -> ()">;
def Dist_BroadcastOp : Dist_Primitive<"broadcast", "From one rank to each destination", [Dist_Between, Dist_Sync],
    "%y = dist.broadcast %v from [0] to [0, 1] : (tensor<6xf32>) -> tensor<6xf32>">;
def Dist_RdscatterOp : Dist_Primitive<"rdscatter", "From one rank, a piece to each destination",
    [Dist_Between, Dist_Cut, Dist_Sync],
    "%y = dist.rdscatter %v from [0] to [0, 1] cut 0 : (tensor<6xf32>) -> tensor<3xf32>">;
def Dist_RvscatterOp : Dist_Primitive<"rvscatter", "From one rank to partial sums: all but the first get zeros",
    [Dist_Between, Dist_Sync],
    "%y = dist.rvscatter %v from [0] to [0, 1] : (tensor<6xf32>) -> tensor<6xf32>">;
def Dist_RdgatherOp : Dist_Primitive<"rdgather", "The sources' pieces to the whole, on one rank",
    [Dist_Between, Dist_Join, Dist_Sync],
    "%y = dist.rdgather %v from [0, 1] to [0] join 0 : (tensor<6xf32>) -> tensor<12xf32>">;
def Dist_RvgatherOp : Dist_Primitive<"rvgather", "The sources' partial sums to the sum, on one rank",
    [Dist_Between, Dist_Sync],
    "%y = dist.rvgather %v from [0, 1] to [0] : (tensor<6xf32>) -> tensor<6xf32>">;

def Dist_WaitOp : Op<Dist_Dialect, "wait">, Dyn_Example {
  let summary = "Ends an `async` primitive, and at a destination gives its result";
  let description = [{
    It is the only use of what the primitive returns. At a rank that only sends, that has the operand's type.
  }];
  let arguments = (ins Dyn_Tensor:$pending);
  let results = (outs Optional<Dyn_Tensor>:$result);
  let assemblyFormat = "$pending attr-dict `:` functional-type(operands, results)";
  let example = [{
    %p = dist.all_reduce async %v group [0, 1] : (tensor<6xf32>) -> tensor<6xf32> %y = dist.wait %p :
    (tensor<6xf32>) -> tensor<6xf32>
  }];
}
