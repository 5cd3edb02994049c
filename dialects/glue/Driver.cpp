// What a pass driver needs and the C APIs of MLIR and LLVM lack.

#include "mlir/CAPI/IR.h"
#include "mlir/CAPI/Support.h"
#include "mlir/Parser/Parser.h"
#include "mlir/Pass/PassRegistry.h"
#include "llvm/IR/LLVMContext.h"
#include "llvm/IR/OptBisect.h"
#include "llvm/Support/SourceMgr.h"

namespace {
// While it lives, LLVM asks the callback before each optional pass.
struct PassGate final : llvm::OptPassGate {
  llvm::LLVMContext &context;
  llvm::OptPassGate &previous;
  bool (*shouldRun)(const void *);
  const void *data;

  PassGate(llvm::LLVMContext &context, bool (*shouldRun)(const void *), const void *data)
      : context(context), previous(context.getOptPassGate()), shouldRun(shouldRun), data(data) {
    context.setOptPassGate(*this);
  }
  ~PassGate() override { context.setOptPassGate(previous); }
  bool isEnabled() const override { return true; }
  bool shouldRunPass(llvm::StringRef, llvm::StringRef) const override { return shouldRun(data); }
};
} // namespace

extern "C" {
// Text or bytecode, with `name` as the file of its locations. Null on failure.
MlirModule dynoptParseModule(MlirContext context, MlirStringRef contents, MlirStringRef name) {
  llvm::SourceMgr sources;
  sources.AddNewSourceBuffer(llvm::MemoryBuffer::getMemBufferCopy(unwrap(contents), unwrap(name)), llvm::SMLoc());
  return wrap(mlir::parseSourceFile<mlir::ModuleOp>(sources, unwrap(context)).release());
}

void *dynoptAttachPassGate(LLVMContextRef context, bool (*shouldRun)(const void *), const void *data) {
  return new PassGate(*llvm::unwrap(context), shouldRun, data);
}

void dynoptDetachPassGate(void *gate) { delete static_cast<PassGate *>(gate); }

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
