# shellcheck shell=bash
# Installs and finds what dynopt needs. The other scripts source this from the root of the repository.

VENV="${XDG_CACHE_HOME:-$HOME/.cache}/dynopt/venv"
export DYNOPT_BIN_DIR="${CARGO_TARGET_DIR:-$PWD/target}/release"

# Where Debian puts LLVM, and where .cargo/config.toml looks by default.
DEBIAN_LLVM=/usr/lib/llvm-22
BUILD_PACKAGES=(
    build-essential libclang-22-dev libmlir-22-dev libpolly-22-dev libzstd-dev
    llvm-22-dev llvm-22-tools mlir-22-tools zlib1g-dev
)

die() {
    echo "error: $*" >&2
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

is_debian_12() {
    grep -qsx 'ID=debian' /etc/os-release && grep -qsx 'VERSION_ID="12"' /etc/os-release
}

# Installs those of the given Debian packages that are missing.
apt_install() {
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        has sudo || die "as root, run: apt-get update && apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    echo "Installing ${missing[*]}"
    # One broken third-party source fails the update, though the packages may well be found.
    "${as_root[@]}" apt-get update -qq || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends -o DPkg::Lock::Timeout=300 "${missing[@]}" >/dev/null ||
        die "apt-get could not install ${missing[*]}"
}

# Prints the prefix of an LLVM 22 that has MLIR.
find_llvm() {
    local config prefix
    for config in "${MLIR_SYS_220_PREFIX:-$DEBIAN_LLVM}/bin/llvm-config" llvm-config-22 llvm-config \
        /usr/lib64/llvm22/bin/llvm-config /usr/lib/llvm22/bin/llvm-config /usr/lib/llvm/22/bin/llvm-config; do
        [[ $("$config" --version 2>/dev/null) == 22.* ]] || continue
        prefix=$("$config" --prefix)
        if [[ -x $prefix/bin/mlir-tblgen && -e $prefix/include/mlir-c/IR.h ]]; then
            echo "$prefix"
            return
        fi
    done
    return 1
}

# Makes sure that `cargo build` has all it needs. On Debian 12, installs any packages that are given as well.
prepare_toolchain() {
    [[ $(uname -s) == Linux ]] || die "dynopt runs on Linux only"
    has cargo || PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
    has cargo || die "install Rust 1.95 or later, with rustup for example"
    has python3 || die "install Python 3"
    if is_debian_12; then
        apt_install "${BUILD_PACKAGES[@]}" "$@"
    fi
    has c++ || die "install a C++ compiler"

    local prefix
    prefix=$(find_llvm) || die "LLVM 22 with MLIR was not found.
Install the development files of LLVM 22, MLIR, Polly, libclang and zstd. With apt, they are:
    ${BUILD_PACKAGES[*]}
If they are somewhere unusual, set MLIR_SYS_220_PREFIX to the folder that holds bin/llvm-config."
    if [[ $prefix != "$DEBIAN_LLVM" ]]; then
        local settings=(
            "MLIR_SYS_220_PREFIX=$prefix" "TABLEGEN_220_PREFIX=$prefix" "LLVM_SYS_221_PREFIX=$prefix"
            "LIBCLANG_PATH=${LIBCLANG_PATH:-$("$prefix/bin/llvm-config" --libdir)}"
        )
        export "${settings[@]}"
        echo "To run cargo yourself, first: export ${settings[*]@Q}"
    fi
}

# Brings the virtual environment up to date with requirements.txt.
install_python_packages() {
    local installed="$VENV/requirements.txt"
    if "$VENV/bin/python" -m pip --version &>/dev/null; then
        cmp -s scripts/requirements.txt "$installed" && return
    else
        python3 -m venv --clear "$VENV"
    fi
    echo "Installing Python packages in $VENV"
    "$VENV/bin/python" -m pip install --quiet --requirement scripts/requirements.txt
    cp scripts/requirements.txt "$installed"
}

install_benchmark_packages() {
    "$VENV/bin/python" -m pip install --quiet --no-deps --requirement bench/requirements.txt
}

# Builds the tools while the Python packages download. Arguments are as for prepare_toolchain.
build_with_python() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || die "install Python 3.11 or later"
    python3 -c 'import ensurepip' 2>/dev/null || set -- "$@" python3-venv
    prepare_toolchain "$@"

    install_python_packages &
    local installer=$! built=true
    cargo build --release --locked --workspace || built=false
    wait "$installer" || die "the packages of scripts/requirements.txt could not be installed in $VENV"
    $built || die "the build failed"
}
