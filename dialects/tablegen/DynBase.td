#ifndef DYN_BASE_TD
#define DYN_BASE_TD

include "mlir/IR/AttrTypeBase.td"
include "mlir/IR/OpBase.td"

def Dyn_Dialect : Dialect {
  let name = "dyn";
  let cppNamespace = "::dynopt";
  let summary = "Tensors whose sizes are expressions over named dims";
  let useDefaultAttributePrinterParser = 0;
  let extraClassDeclaration = [{
    ::mlir::Attribute parseAttribute(::mlir::DialectAsmParser &parser, ::mlir::Type type) const override;
    void printAttribute(::mlir::Attribute attribute, ::mlir::DialectAsmPrinter &printer) const override;
    // Erased ops wait here, so that a handle to one stays valid until its pass has ended.
    ::mlir::Block erased;
    // The bytecode being read is from before `dyn.attention` had `after_cache`.
    bool readsFirstLayout = false;
  }];
}

// MLIR's lexer reads `//` as a comment, so these attributes keep their body as text, which Rust parses.
class Dyn_TextAttr<string name> : AttrDef<Dyn_Dialect, name> {
  let attrName = "dyn." # !tolower(name);
  let parameters = (ins StringRefParameter<>:$text);
}

def Dyn_ShapeAttr : Dyn_TextAttr<"Shape"> {
  let summary = "The sizes of a tensor: `#dyn.shape<[2*n, 384]>`";
}

def Dyn_DimAttr : Dyn_TextAttr<"Dim"> {
  let summary = "What is known of a dim: `#dyn.dim<mul = 8, max = 1000>`";
}

def Dyn_FormatAttr : Dyn_TextAttr<"Format"> {
  let summary = "How a matrix is packed in panels: `#dyn.format<bf16, width = 64, group = 2>`";
  let description = [{
    A panel is `width` columns, and each of its lines holds `group` rows (1 by default), column by column. A `[k, n]`
    matrix becomes `[ceil(n/width), k/group, width*group]`.
  }];
}

def Dyn_Tensor : RankedTensorOf<[I1, UI8, UI16, UI32, UI64, I8, I16, I32, I64, F16, BF16, F32, F64]>;

// Every op shows one use of itself, which the dialect reference prints and a test parses. It may use the inputs of the
// function at the top of that page.
class Dyn_Example {
  string example = ?;
}

class Dyn_Op<string mnemonic, list<Trait> traits = []> : Op<Dyn_Dialect, mnemonic, traits>, Dyn_Example;

#endif
