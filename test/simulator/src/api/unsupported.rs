//! The other functions that cudarc's wrappers can call. cudarc panics if it does not find one.

use super::state::report;
use crate::error::{Error, Status};

// In the C calling convention the caller removes the arguments, so these need not declare any.
macro_rules! unsupported {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> Status {
            report(Err(Error::new(Status::NotSupported, concat!(stringify!($name), " is not supported"))))
        }
    )*};
}

unsupported! {
    cuCtxCreate_v3 cuCtxCreate_v4 cuCtxDestroy_v2 cuCtxGetCacheConfig cuCtxGetLimit cuCtxGetStreamPriorityRange
    cuCtxSetCacheConfig cuCtxSetFlags cuCtxSetLimit cuDestroyExternalMemory cuDeviceGetDefaultMemPool
    cuDeviceGetMemPool cuDeviceGetUuid cuDeviceGetUuid_v2 cuDeviceSetMemPool cuEventElapsedTime_v2
    cuExternalMemoryGetMappedBuffer cuFuncGetAttribute cuFuncSetCacheConfig cuGraphUpload cuImportExternalMemory
    cuLaunchCooperativeKernel cuLaunchHostFunc cuMemAdvise_v2 cuMemAllocAsync cuMemAllocFromPoolAsync
    cuMemAllocManaged cuMemFreeAsync cuMemFreeHost cuMemHostAlloc cuMemPoolCreate cuMemPoolDestroy
    cuMemPoolGetAttribute cuMemPoolSetAttribute cuMemPoolTrimTo cuMemPrefetchAsync_v2 cuMemcpyPeerAsync
    cuModuleGetGlobal_v2 cuModuleLoad cuOccupancyAvailableDynamicSMemPerBlock
    cuOccupancyMaxActiveBlocksPerMultiprocessor cuOccupancyMaxActiveBlocksPerMultiprocessorWithFlags
    cuOccupancyMaxActiveClusters cuOccupancyMaxPotentialBlockSize cuOccupancyMaxPotentialBlockSizeWithFlags
    cuOccupancyMaxPotentialClusterSize cuProfilerStart cuProfilerStop cuStreamAttachMemAsync
    cuStreamCreateWithPriority cuStreamIsCapturing
}
