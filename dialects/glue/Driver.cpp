// What a pass driver needs and MLIR's C API lacks.

#include "mlir/CAPI/IR.h"
#include "mlir/CAPI/Support.h"
#include "mlir/Parser/Parser.h"
#include "mlir/Pass/PassRegistry.h"
#include "llvm/Support/SourceMgr.h"

extern "C" {
// Text or bytecode, with `name` as the file of its locations. Null on failure.
MlirModule dynoptParseModule(MlirContext context, MlirStringRef contents, MlirStringRef name) {
  llvm::SourceMgr sources;
  sources.AddNewSourceBuffer(llvm::MemoryBuffer::getMemBufferCopy(unwrap(contents), unwrap(name)), llvm::SMLoc());
  return wrap(mlir::parseSourceFile<mlir::ModuleOp>(sources, unwrap(context)).release());
}

bool dynoptIsRegisteredPass(MlirStringRef name) {
  return mlir::PassInfo::lookup(unwrap(name)) || mlir::PassPipelineInfo::lookup(unwrap(name));
}

void dynoptPrintRegisteredPasses() {
  mlir::printRegisteredPasses();
  // LLVM would end the process over a reader that has stopped listening.
  llvm::outs().flush();
  llvm::outs().clear_error();
}
}
