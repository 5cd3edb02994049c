#!/usr/bin/env bash
# Installs the committed HEAD in each of the README's ways, outside the checkout, and uses what was installed:
#     installs.sh [--debug] [cargo] [wheel] [pip]
# The trial of wheels also runs an artifact on the small package, and as a CPU with only AVX2.
# The trials share one target folder, which is new unless CARGO_TARGET_DIR names one.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

cargo_flags=()
if [[ ${1:-} == --debug ]]; then
    cargo_flags=(--debug)
    export MATURIN_PEP517_ARGS="--profile dev"
    shift
fi
(($#)) || set -- cargo wheel pip

prepare_toolchain python3-venv qemu-user
install_python_packages
llvm=$(find_llvm)
if [[ $llvm == "$DEBIAN_LLVM" ]]; then
    unset MLIR_SYS_220_PREFIX TABLEGEN_220_PREFIX LLVM_SYS_221_PREFIX LIBCLANG_PATH
fi
unset PYTHONPATH

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git init --quiet "$scratch/source"
git -C "$scratch/source" pull --quiet "$PWD" HEAD
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$scratch/target}" DYNOPT_CACHE_DIR="$scratch/cache"
url="file://$scratch/source"
cd "$scratch"

"$VENV/bin/python" - <<'PYTHON'
import numpy, torch, transformers
torch.manual_seed(0)
model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.GELU())
program = torch.export.export(model, (torch.ones(3, 8),), dynamic_shapes=({0: torch.export.Dim("rows")},))
torch.export.save(program, "model.pt2")
x = torch.randn(11, 8)
numpy.savez("in.npz", input=x)
numpy.save("expected.npy", model(x).detach())

config = transformers.GPT2Config(n_layer=1, n_head=2, n_embd=32, vocab_size=99, bos_token_id=0, eos_token_id=0)
decoder = transformers.GPT2LMHeadModel(config).eval()
decoder.save_pretrained("decoder")
numpy.save("tokens.npy", decoder.generate(torch.tensor([[5, 6, 7]]), max_new_tokens=8, do_sample=False))
PYTHON

# With no compiler or linker to be found, and nothing else either.
bare() {
    env PATH= "$@"
}

check_result() {
    "$VENV/bin/python" -c 'import numpy as n; n.testing.assert_allclose(n.load("out.npy"), n.load("expected.npy"), atol=1e-5)'
    rm out.npy
}

use_commands() {
    rm -f model.dynx
    bare "$1/dynopt" model.pt2 --cpu=portable-x86,portable-arm -o model.dynx
    bare "$1/dynrun" model.dynx --input in.npz --output out.npy
    check_result
    [[ $("$1/dynshape" prove '4*((s+3)//4) == s' --dim 's=mul(4)') == true* ]] || die "dynshape is wrong"
}

use_package() {
    use_commands "$1/bin"
    local packages
    packages=$("$1/bin/python" -c 'import site; print(site.getsitepackages()[0])')
    if ldd "$1"/bin/dyn{run,shape} "$packages"/dynopt/*.so | grep -E 'lib(LLVM|MLIR)'; then
        die "what was installed needs LLVM"
    fi
    bare "$1/bin/python" - <<'PYTHON'
import importlib.util, numpy, dynopt
assert importlib.util.find_spec("torch") is None
for program in dynopt.load("model.dynx"), dynopt.compile("model.pt2"):
    numpy.testing.assert_allclose(program(**numpy.load("in.npz")), numpy.load("expected.npy"), atol=1e-5)
PYTHON
    # PyTorch is gigabytes, so it is borrowed from the tests' environment, which has no dynopt.
    "$VENV/bin/python" -c 'import site; print(site.getsitepackages()[0])' >"$packages/pytorch.pth"
    bare "$1/bin/python" - <<'PYTHON'
import torch
model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.GELU())
compiled = torch.compile(model, backend="dynopt", dynamic=True, options={"strict": True})
for rows in 3, 11:
    x = torch.randn(rows, 8)
    torch.testing.assert_close(compiled(x), model(x))

import transformers
from dynopt import generation
decoder = transformers.AutoModelForCausalLM.from_pretrained("decoder")
generation.compile(decoder, max_length=32, cpu="portable").save("decoder.dynx")
PYTHON
    rm "$packages/pytorch.pth"
}

# Runs what the whole package has compiled.
use_small_package() {
    cat >small.py <<'PYTHON'
import sys, numpy, dynopt
from dynopt import generation
assert sys.argv[1:] in ([], [dynopt.inspect("model.dynx")["chosen_cpu"]])
numpy.testing.assert_allclose(dynopt.load("model.dynx")(**numpy.load("in.npz")), numpy.load("expected.npy"), atol=1e-5)
tokens = generation.load("decoder.dynx").generate(numpy.array([[5, 6, 7]]), max_new_tokens=8, do_sample=False)
numpy.testing.assert_array_equal(tokens, numpy.load("tokens.npy"))
PYTHON
    bare "$1/bin/python" small.py
    [[ $(uname -m) == x86_64 ]] || return 0
    local only_avx2=("$(command -v qemu-x86_64)" -cpu Haswell-v4,check=off)
    bare "${only_avx2[@]}" "$1/bin/python" small.py x86-64-v3
    bare "${only_avx2[@]}" "$1/bin/dynrun" model.dynx --input in.npz --output out.npy
    check_result
}

# Checks a wheel's tag, and that a user's type checker sees the package in the given environment.
audit() {
    local report claimed
    [[ ${1##*/} =~ manylinux_2_([0-9]+) ]] || die "$1 is not manylinux"
    claimed=${BASH_REMATCH[1]}
    report=$("$VENV/bin/auditwheel" show "$1" | tr '\n' ' ')
    [[ $report =~ consistent\ with[^\"]*\"manylinux_2_([0-9]+) ]] && ((BASH_REMATCH[1] <= claimed)) ||
        die "auditwheel does not confirm the tag of $1: $report"
    cat >user.py <<'PYTHON'
import dynopt
from dynopt import generation
program: dynopt.Program = dynopt.load("model.dynx", threads=2)
decoder: generation.Decoder = generation.load("decoder.dynx")
description: dynopt.Description = dynopt.inspect("model.dynx")
dynopt.load("model.dynx", threads="two")  # type: ignore[arg-type]
PYTHON
    "$VENV/bin/mypy" --strict --python-executable "$2/bin/python" user.py
}

for trial in "$@"; do
    case $trial in
    cargo)
        PATH="$llvm/bin:$PATH" cargo install --locked --git "$url" dynopt-cli dynrun dynshape \
            --root "$scratch/cargo" "${cargo_flags[@]}"
        use_commands cargo/bin
        ;;
    wheel)
        python3 -m venv wheel
        python3 -m venv small
        wheel/bin/pip wheel --no-deps --wheel-dir dist ./source ./source/api/python
        du -h dist/*.whl
        (($(stat -c %s dist/dynopt_runtime-*.whl) < 10 ** 7)) || die "the small wheel has more than 10 MB"
        wheel/bin/pip install dist/dynopt-*.whl
        small/bin/pip install dist/dynopt_runtime-*.whl
        [[ $(grep -rlF 'LLVM ERROR' wheel | wc -l) == 1 ]] || die "the wheel does not hold LLVM once"
        use_package wheel
        use_small_package small
        audit dist/dynopt-*.whl wheel
        audit dist/dynopt_runtime-*.whl small
        ;;
    pip)
        python3 -m venv pip
        pip/bin/pip install "git+$url"
        use_package pip
        ;;
    *) die "there is no trial called $trial; there are cargo, wheel and pip" ;;
    esac
    echo "The $trial install works."
done
