// Registers the dyn dialect, and joins its text attributes to their Rust parsers.

#include "mlir/Bytecode/BytecodeOpInterface.h"
#include "mlir/CAPI/IR.h"
#include "mlir/CAPI/Registration.h"
#include "mlir/CAPI/Support.h"
#include "mlir/IR/Builders.h"
#include "mlir/IR/DialectImplementation.h"
#include "mlir/IR/OpImplementation.h"
#include "mlir/Interfaces/SideEffectInterfaces.h"
#include "llvm/ADT/TypeSwitch.h"

#include "dyn/Dialect.h.inc"
#define GET_ATTRDEF_CLASSES
#include "dyn/Attrs.h.inc"
#define GET_OP_CLASSES
#include "dyn/Ops.h.inc"

using namespace mlir;
using namespace dynopt;

// As in src/ir/registration.rs.
enum class TextKind : int { Shape, Dim, Format };

static Attribute textAttribute(MLIRContext *context, TextKind kind, StringRef text) {
  switch (kind) {
  case TextKind::Shape:
    return ShapeAttr::get(context, text);
  case TextKind::Dim:
    return DimAttr::get(context, text);
  case TextKind::Format:
    return FormatAttr::get(context, text);
  }
  return {};
}

// Passes `reply` the body in its standard spelling and returns -1, or an error and returns its offset.
extern "C" intptr_t dynoptRespellAttribute(TextKind kind, MlirStringRef body, MlirStringCallback reply, void *text);

Attribute DynDialect::parseAttribute(DialectAsmParser &parser, Type) const {
  StringRef body = parser.getFullSymbolSpec();
  std::optional<TextKind> kind;
  if (body.consume_front("shape<"))
    kind = TextKind::Shape;
  else if (body.consume_front("dim<"))
    kind = TextKind::Dim;
  else if (body.consume_front("format<"))
    kind = TextKind::Format;
  if (!kind || !body.consume_back(">")) {
    parser.emitError(parser.getNameLoc(), "expected #dyn.shape<[...]> or #dyn.dim<...>, or #dyn.format<...>");
    return {};
  }
  std::string text;
  auto keep = [](MlirStringRef reply, void *text) { *static_cast<std::string *>(text) = unwrap(reply).str(); };
  intptr_t errorOffset = dynoptRespellAttribute(*kind, wrap(body), keep, &text);
  if (errorOffset >= 0) {
    parser.emitError(SMLoc::getFromPointer(body.data() + errorOffset), text);
    return {};
  }
  return textAttribute(getContext(), *kind, text);
}

// MLIR's passes may remove an op that only allocates its results, but never merge two. They cannot see the uses of a
// dim that the op decides, so such an op stays, as does one that can only be there for its effects.
void CustomOp::getEffects(SmallVectorImpl<MemoryEffects::EffectInstance> &effects) {
  if (getEffects() || getOutputs().empty() || getAnnotation().contains('?'))
    effects.emplace_back(MemoryEffects::Write::get());
  for (OpResult output : getOutputs())
    effects.emplace_back(MemoryEffects::Allocate::get(), output);
}

LogicalResult AttentionOp::readProperties(DialectBytecodeReader &reader, OperationState &state) {
  auto &read = state.getOrAddProperties<Properties>();
  bool isFirstLayout = state.getContext()->getLoadedDialect<DynDialect>()->readsFirstLayout;
  return success((isFirstLayout || succeeded(reader.readOptionalAttribute(read.after_cache))) &&
                 succeeded(reader.readOptionalAttribute(read.causal)) && succeeded(reader.readAttribute(read.scale)) &&
                 succeeded(reader.readOptionalAttribute(read.unguarded)));
}

void AttentionOp::writeProperties(DialectBytecodeWriter &writer) {
  writer.writeOptionalAttribute(getAfterCacheAttr());
  writer.writeOptionalAttribute(getCausalAttr());
  writer.writeAttribute(getScaleAttr());
  writer.writeOptionalAttribute(getUnguardedAttr());
}

void DynDialect::printAttribute(Attribute attribute, DialectAsmPrinter &printer) const {
  if (auto shape = dyn_cast<ShapeAttr>(attribute))
    printer << "shape<" << shape.getText() << ">";
  else if (auto format = dyn_cast<FormatAttr>(attribute))
    printer << "format<" << format.getText() << ">";
  else
    printer << "dim<" << cast<DimAttr>(attribute).getText() << ">";
}

// One type where the operands and the result share it, else a function type.
static ParseResult parseMapTypes(OpAsmParser &parser, ArrayRef<OpAsmParser::UnresolvedOperand> operands,
                                 SmallVectorImpl<Type> &inputs, Type &result) {
  if (parser.parseType(result))
    return failure();
  auto function = dyn_cast<FunctionType>(result);
  if (!function) {
    inputs.assign(operands.size(), result);
    return success();
  }
  if (function.getNumResults() != 1)
    return parser.emitError(parser.getNameLoc(), "expected one result type");
  llvm::append_range(inputs, function.getInputs());
  result = function.getResult(0);
  return success();
}

static void printMapTypes(OpAsmPrinter &printer, Operation *op, OperandRange, TypeRange inputs, Type result) {
  if (llvm::all_of(inputs, [&](Type input) { return input == result; }))
    printer << result;
  else
    printer.printFunctionalType(op);
}

static ParseResult parseWord(OpAsmParser &parser, StringAttr &word) {
  std::string text;
  if (parser.parseKeywordOrString(&text))
    return failure();
  word = parser.getBuilder().getStringAttr(text);
  return success();
}

static void printWord(OpAsmPrinter &printer, Operation *, StringAttr word) { printer.printKeywordOrString(word); }

static ParseResult parseLiteral(OpAsmParser &parser, ElementsAttr &value, Type &result) {
  if (parser.parseAttribute(value))
    return failure();
  result = value.getType();
  return success();
}

static void printLiteral(OpAsmPrinter &printer, Operation *, ElementsAttr value, Type) { printer << value; }

#include "dyn/Dialect.cpp.inc"
#define GET_ATTRDEF_CLASSES
#include "dyn/Attrs.cpp.inc"
#define GET_OP_CLASSES
#include "dyn/Ops.cpp.inc"

void DynDialect::initialize() {
  addAttributes<ShapeAttr, DimAttr, FormatAttr>();
  addOperations<
#define GET_OP_LIST
#include "dyn/Ops.cpp.inc"
      >();
}

extern "C" {
MLIR_DEFINE_CAPI_DIALECT_REGISTRATION(Dyn, dyn, DynDialect)

MlirAttribute dynoptTextAttributeGet(MlirContext context, TextKind kind, MlirStringRef text) {
  return wrap(textAttribute(unwrap(context), kind, unwrap(text)));
}

// A null string if the attribute is of another kind.
MlirStringRef dynoptTextAttributeBody(MlirAttribute attribute, TextKind kind) {
  if (auto shape = dyn_cast<ShapeAttr>(unwrap(attribute)); shape && kind == TextKind::Shape)
    return wrap(shape.getText());
  if (auto dim = dyn_cast<DimAttr>(unwrap(attribute)); dim && kind == TextKind::Dim)
    return wrap(dim.getText());
  if (auto format = dyn_cast<FormatAttr>(unwrap(attribute)); format && kind == TextKind::Format)
    return wrap(format.getText());
  return {nullptr, 0};
}

void dynoptReadFirstLayout(MlirContext context) {
  unwrap(context)->getOrLoadDialect<DynDialect>()->readsFirstLayout = true;
}

// Takes an op out of the program, with its uses of other values, but frees nothing.
void dynoptPark(MlirOperation handle) {
  Operation *op = unwrap(handle);
  Block &erased = op->getContext()->getLoadedDialect<DynDialect>()->erased;
  op->dropAllReferences();
  op->moveBefore(&erased, erased.end());
}

// Frees the parked ops, unless a value of theirs is still used. Returns an op that uses one, or null.
MlirOperation dynoptFreeParked(MlirContext context) {
  Block &erased = unwrap(context)->getLoadedDialect<DynDialect>()->erased;
  erased.dropAllReferences();
  Operation *user = nullptr;
  auto inspect = [&](ValueRange values) {
    for (Value value : values)
      user = value.use_empty() ? user : *value.user_begin();
  };
  erased.walk([&](Operation *op) { inspect(op->getResults()); });
  erased.walk([&](Block *block) { inspect(block->getArguments()); });
  if (!user)
    erased.clear();
  return wrap(user);
}
}
