// Registers the dist dialect, and lets Rust make and read its layout attribute.

#include "mlir/Bytecode/BytecodeOpInterface.h"
#include "mlir/CAPI/IR.h"
#include "mlir/CAPI/Registration.h"
#include "mlir/IR/Builders.h"
#include "mlir/IR/DialectImplementation.h"
#include "mlir/IR/OpImplementation.h"
#include "llvm/ADT/TypeSwitch.h"

#include "dist/Dialect.h.inc"
#define GET_ATTRDEF_CLASSES
#include "dist/Attrs.h.inc"
#define GET_OP_CLASSES
#include "dist/Ops.h.inc"

#include "dist/Dialect.cpp.inc"
#define GET_ATTRDEF_CLASSES
#include "dist/Attrs.cpp.inc"
#define GET_OP_CLASSES
#include "dist/Ops.cpp.inc"

using namespace mlir;
using namespace dynopt::dist;

void DistDialect::initialize() {
  addAttributes<LayoutAttr>();
  addOperations<
#define GET_OP_LIST
#include "dist/Ops.cpp.inc"
      >();
}

extern "C" {
MLIR_DEFINE_CAPI_DIALECT_REGISTRATION(Dist, dist, DistDialect)

MlirAttribute dynoptLayoutGet(MlirContext context, int64_t replicas, int64_t sums, MlirAttribute pieces) {
  return wrap(LayoutAttr::get(unwrap(context), replicas, sums, cast<DenseI64ArrayAttr>(unwrap(pieces))));
}

// Returns the pieces, or null if the attribute is of another kind.
MlirAttribute dynoptLayoutParts(MlirAttribute attribute, int64_t *replicas, int64_t *sums) {
  auto layout = dyn_cast<LayoutAttr>(unwrap(attribute));
  if (!layout)
    return {nullptr};
  *replicas = layout.getReplicas();
  *sums = layout.getSums();
  return wrap(Attribute(layout.getPieces()));
}
}
