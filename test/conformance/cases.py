"""The cache of exported samples: CACHE/FORM-DTYPE/ENTRY/N/ holds one program and the calls to make on it."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

DTYPES = {
    "f32": torch.float32,
    "f64": torch.float64,
    "f16": torch.float16,
    "bf16": torch.bfloat16,
    "i64": torch.int64,
    "i32": torch.int32,
    "i8": torch.int8,
    "u8": torch.uint8,
    "bool": torch.bool,
}


def default_cache() -> Path:
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "dynopt" / f"conformance-{torch.__version__}"


@dataclass(frozen=True)
class Suite:
    cache: Path
    dtype: str = "f32"
    decomposed: bool = False

    @property
    def folder(self) -> Path:
        return self.cache / f"{'core' if self.decomposed else 'plain'}-{self.dtype}"

    def cases(self, entry: str, limit: int) -> list[Path]:
        folders = (self.folder / entry / str(number) for number in range(limit))
        return [folder for folder in folders if (folder / "case.json").is_file()]


@dataclass
class Case:
    """Each call has CALL.in.safetensors, and CALL.out.safetensors with what eager PyTorch gave."""

    sample: str
    export_error: str | None = None
    calls: list[str] = field(default_factory=list)
    # (rtol, atol), where the OpInfo overrides those of `torch.testing.assert_close`.
    tolerance: tuple[float, float] = (0.0, 0.0)
    # False for `empty` and its kin, whose results have only a shape and a type.
    has_values: bool = True

    def save(self, folder: Path) -> None:
        """Comes last, so that an interrupted export leaves no case."""
        (folder / "case.tmp").write_text(json.dumps(asdict(self)))
        (folder / "case.tmp").replace(folder / "case.json")

    @staticmethod
    def load(folder: Path) -> "Case":
        return Case(**json.loads((folder / "case.json").read_text()))
