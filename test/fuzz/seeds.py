"""Writes the valid inputs from which a fuzz target starts: seeds.py TARGET FOLDER."""

import io
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import safetensors.numpy

STORED = Path(__file__).resolve().parents[1] / "lit" / "stored" / "Inputs"


def onnx():
    from node_cases import all_cases

    models = (case.model.SerializeToString() for case in all_cases().values())
    return [model for model in models if len(model) < 4000]


def pt2():
    import exporting
    from cases import Suite, default_cache

    suite = Suite(default_cache())
    for op in list(exporting.entries(suite).values())[::3]:
        exporting.export_entry(suite, op, 1)
        for model in (suite.folder / op.full_name).glob("0/model.pt2"):
            with zipfile.ZipFile(model) as archive:
                names = (name for name in archive.namelist() if "sample_inputs" not in name)
                yield b"".join(name.encode() + b"\n" + archive.read(name) + b"\n--\n" for name in names)
            if op.full_name == "abs":
                yield model.read_bytes()


def guards():
    rows, columns = "L['x'].size()[0]", "L['x'].size()[1]"
    yield f"{rows} != 1\n({rows}*{columns}) % 4 == 0".encode()
    yield f"2 <= {rows} and ({rows} + 3) // 2 <= max(1, {columns}) or not {columns} > 9".encode()
    yield f"math.floor({rows} / 2.0) == min({columns} ** 2, -3 + {rows})".encode()
    yield f"L['x'].stride()[0] == {columns}\nmath.trunc(0.5*float({rows})) >= 1 if True else False".encode()


def arrays():
    examples = [np.arange(6, dtype=">u2").reshape(2, 3).T, np.float32(1), np.zeros((0, 2), bool)]
    for save in (np.save, np.savez, np.savez_compressed):
        for example in examples:
            save(file := io.BytesIO(), example)
            yield file.getvalue()
    yield safetensors.numpy.save({"a": np.ones((2, 2), np.float16), "b": np.arange(3)})


def dynx():
    for path in STORED.glob("*.dynx"):
        artifact = path.read_bytes()
        yield artifact
        if artifact[8] == 1:
            yield artifact[40:][: int.from_bytes(artifact[16:24], "little")]
        else:
            start, length = np.frombuffer(artifact, "<u8", 2, 40).tolist()
            yield artifact[start:][:length]


def sizes():
    yield from [b"4*((s + 3)//4) - min(n, 2) % m", b"max(a*b, -c)", b"and(mul(8),min(2),max(64))"]
    yield from [b"a % 2 == 0 and (a < b or not b >= 2*c)", b"n + 1 != n"]


def annotations():
    yield from [b"* m k+, k+ n -> * m n", b"(h d) s^, ? -> h d 3 s^", b"a b -> (a b); a -> {2*a + k} 1"]


def main(target, folder):
    folder.parent.mkdir(parents=True, exist_ok=True)
    make = {make.__name__: make for make in (onnx, pt2, guards, arrays, dynx, sizes, annotations)}[target]
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        (staged := Path(scratch, target)).mkdir()
        for number, seed in enumerate(make()):
            (staged / f"seed-{number}").write_bytes(seed)
        staged.rename(folder)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
