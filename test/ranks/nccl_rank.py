"""One rank of a test of the NCCL stand-in: `nccl_rank.py RANK RANKS ID_FILE STEPS`, with the steps in JSON.

It prints what the "show" steps see, and exits with the first result code that is an error.
"""

import ctypes
import json
import os
import sys
import time
from ctypes import byref, c_int, c_size_t, c_uint, c_uint64, c_void_p
from pathlib import Path

INVALID_USAGE, IN_PROGRESS, SUM, WORDS = 5, 7, 0, 4
TYPES = {"int32": 2, "float32": 7}
Words = c_int * WORDS
cuda, nccl = ctypes.CDLL("libcuda.so.1"), ctypes.CDLL("libnccl.so.2")


class UniqueId(ctypes.Structure):
    _fields_ = [("bytes", ctypes.c_char * 128)]


class Config(ctypes.Structure):
    _fields_ = [("size", c_size_t), ("magic", c_uint), ("version", c_uint), ("blocking", c_int)]


def check(code):
    if code not in (0, IN_PROGRESS):
        sys.exit(code)


class Rank:
    """Its buffer "a" starts with 10 times its rank and the next numbers, and "b" with zeros."""

    def __init__(self, rank, ranks, id_file):
        self.rank, self.ranks, self.id_file = rank, ranks, id_file
        context, self.stream, self.comm = c_void_p(), c_void_p(), c_void_p()
        self.buffers = {"a": c_uint64(), "b": c_uint64()}
        check(cuda.cuInit(0) or cuda.cuDevicePrimaryCtxRetain(byref(context), rank))
        check(cuda.cuCtxSetCurrent(context) or cuda.cuStreamCreate(byref(self.stream), 1))
        for buffer in self.buffers.values():
            check(cuda.cuMemAlloc_v2(byref(buffer), c_size_t(4 * WORDS)))
        self.buffers |= {f"a + {words}": c_uint64(self.buffers["a"].value + 4 * words) for words in (1, 2)}
        self.store("a", range(10 * rank, 10 * rank + WORDS))
        self.store("b", [0] * WORDS)

    def join(self, blocking=1):
        if self.rank == 0:
            unique = UniqueId()
            check(nccl.ncclGetUniqueId(byref(unique)))
            self.id_file.with_suffix(".draft").write_bytes(bytes(unique))
            os.rename(self.id_file.with_suffix(".draft"), self.id_file)
        while not self.id_file.exists():
            time.sleep(0.002)
        unique = UniqueId.from_buffer_copy(self.id_file.read_bytes())
        config = Config(ctypes.sizeof(Config), 0xCAFEBEEF, 21800, blocking)
        check(nccl.ncclCommInitRankConfig(byref(self.comm), self.ranks, unique, self.rank, byref(config)))
        self.poll()

    def poll(self):
        state = c_int(IN_PROGRESS)
        while state.value == IN_PROGRESS:
            check(nccl.ncclCommGetAsyncError(self.comm, byref(state)))
        check(state.value)

    def store(self, name, values):
        check(cuda.cuMemcpyHtoD_v2(self.buffers[name], Words(*values), c_size_t(4 * WORDS)))

    def show(self, name):
        """Reads on the default stream, which does not wait for this rank's."""
        words = Words()
        check(cuda.cuMemcpyDtoH_v2(words, self.buffers[name], c_size_t(4 * WORDS)))
        print(list(words))

    def send(self, peer, count=WORDS, dtype="int32"):
        check(nccl.ncclSend(self.buffers["a"], c_size_t(count), TYPES[dtype], peer, self.comm, self.stream))

    def receive(self, peer, count=WORDS, dtype="int32"):
        check(nccl.ncclRecv(self.buffers["b"], c_size_t(count), TYPES[dtype], peer, self.comm, self.stream))

    def sum(self, root=None, count=WORDS, to="b"):
        start = [self.buffers["a"], self.buffers[to], c_size_t(count), TYPES["int32"], SUM]
        end = [self.comm, self.stream]
        check(nccl.ncclAllReduce(*start, *end) if root is None else nccl.ncclReduce(*start, root, *end))

    def gather(self, count, source="a", to="b"):
        start = [self.buffers[source], self.buffers[to], c_size_t(count), TYPES["int32"]]
        check(nccl.ncclAllGather(*start, self.comm, self.stream))

    def scatter_sum(self, count, to="b"):
        start = [self.buffers["a"], self.buffers[to], c_size_t(count), TYPES["int32"], SUM]
        check(nccl.ncclReduceScatter(*start, self.comm, self.stream))

    def broadcast(self, root):
        start = [self.buffers["a"], self.buffers["b"], c_size_t(WORDS), TYPES["int32"], root]
        check(nccl.ncclBroadcast(*start, self.comm, self.stream))

    def copy_back(self, is_ordered):
        """Copies "b" to "a" on another stream, which may first wait for this rank's."""
        other, event = c_void_p(), c_void_p()
        check(cuda.cuStreamCreate(byref(other), 1) or cuda.cuEventCreate(byref(event), 0))
        if is_ordered:
            check(cuda.cuEventRecord(event, self.stream) or cuda.cuStreamWaitEvent(other, event, 0))
        check(cuda.cuMemcpyDtoDAsync_v2(self.buffers["a"], self.buffers["b"], c_size_t(4 * WORDS), other))

    def group(self):
        check(nccl.ncclGroupStart())

    def end(self):
        check(nccl.ncclGroupEnd())

    def wait(self):
        status = cuda.cuStreamSynchronize(self.stream)
        self.poll()
        check(status)

    def wait_for_all(self):
        check(cuda.cuCtxSynchronize())

    def free(self, name):
        check(cuda.cuMemFree_v2(self.buffers[name]) and INVALID_USAGE)

    def abort(self):
        check(nccl.ncclCommAbort(self.comm))

    def mark(self, name):
        self.id_file.with_name(name).touch()

    def show_mark(self, name):
        print(self.id_file.with_name(name).exists())

    def pause(self):
        time.sleep(0.1)


if __name__ == "__main__":
    this = Rank(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
    for step in json.loads(sys.argv[4]):
        name, *arguments = [step] if isinstance(step, str) else step
        getattr(this, name)(*arguments)
