#!/usr/bin/env bash
# Installs the committed HEAD in each of the README's ways, outside the checkout, and uses what was installed:
#     installs.sh [--debug] [cargo] [wheel] [pip]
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

prepare_toolchain python3-venv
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
import numpy, torch
model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.GELU())
program = torch.export.export(model, (torch.ones(3, 8),), dynamic_shapes=({0: torch.export.Dim("rows")},))
torch.export.save(program, "model.pt2")
x = torch.randn(11, 8)
numpy.savez("in.npz", input=x)
numpy.save("expected.npy", model(x).detach())
PYTHON

use_commands() {
    rm -f model.dynx out.npy
    "$1/dynopt" model.pt2 -o model.dynx
    "$1/dynrun" model.dynx --input in.npz --output out.npy
    "$VENV/bin/python" -c 'import numpy as n; n.testing.assert_allclose(n.load("out.npy"), n.load("expected.npy"), atol=1e-5)'
    [[ $("$1/dynshape" prove '4*((s+3)//4) == s' --dim 's=mul(4)') == true* ]] || die "dynshape is wrong"
}

use_package() {
    use_commands "$1/bin"
    local packages
    packages=$("$1/bin/python" -c 'import site; print(site.getsitepackages()[0])')
    if ldd "$1"/bin/dyn{opt,run,shape} "$packages"/dynopt/*.so | grep -E 'lib(LLVM|MLIR)'; then
        die "what was installed needs LLVM"
    fi
    "$1/bin/python" - <<'PYTHON'
import importlib.util, numpy, dynopt
assert importlib.util.find_spec("torch") is None
for program in dynopt.load("model.dynx"), dynopt.compile("model.pt2"):
    numpy.testing.assert_allclose(program(**numpy.load("in.npz")), numpy.load("expected.npy"), atol=1e-5)
PYTHON
    # PyTorch is gigabytes, so it is borrowed from the tests' environment, which has no dynopt.
    "$VENV/bin/python" -c 'import site; print(site.getsitepackages()[0])' >"$packages/pytorch.pth"
    "$1/bin/python" - <<'PYTHON'
import torch
model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.GELU())
compiled = torch.compile(model, backend="dynopt", dynamic=True, options={"strict": True})
for rows in 3, 11:
    x = torch.randn(rows, 8)
    torch.testing.assert_close(compiled(x), model(x))
PYTHON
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
        wheel/bin/pip wheel --no-deps --wheel-dir dist ./source
        du -h dist/*.whl
        wheel/bin/pip install dist/*.whl
        use_package wheel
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
