#!/usr/bin/env bash
# Builds dynrun for AArch64, and runs tests on it under QEMU's user mode:
#     arm.sh [random] [ops] [models] [quantized]
# ARM_CPU names the CPU to compile for. With `tools`, it only prints the folder of a dynopt and a dynrun that do this.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

TRIPLE=aarch64-unknown-linux-gnu
cpu=${ARM_CPU:-neoverse-n1}
folder=$(dirname "$DYNOPT_BIN_DIR")/arm
tools=$folder/$cpu
(($#)) || set -- random ops models quantized

# Unpacks Debian's Rust with both standard libraries. Installing it would displace the user's own.
unpack_debian_rust() (
    mkdir -p "$1/download/lists/partial"
    cd "$1/download"
    apt=(apt-get -qq -o "APT::Architectures=amd64,arm64" -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD")
    "${apt[@]}" update || true
    "${apt[@]}" download rustc-web libstd-rust-web-dev libstd-rust-web-dev:arm64
    "${apt[@]}" download "$(dpkg-deb --field libstd-rust-web-dev_*_amd64.deb Depends | cut -d ' ' -f 1)"
    for package in *.deb; do
        dpkg-deb --extract "$package" ..
    done
    rm -r "$1/download"
)

find_rust_for_arm() {
    local debian=${VENV%/*}/rust-for-arm
    [[ -d $(rustc --print target-libdir --target $TRIPLE) ]] && return
    is_debian_12 || die "add Rust's standard library for AArch64: rustup target add $TRIPLE"
    [[ -x $debian/usr/bin/rustc ]] || unpack_debian_rust "$debian"
    printf '#!/bin/bash\nLD_LIBRARY_PATH=%q exec %q --sysroot %q "$@"\n' \
        "$debian/usr/lib/x86_64-linux-gnu" "$debian/usr/bin/rustc" "$debian/usr" >"$debian/rustc"
    chmod +x "$debian/rustc"
    export RUSTC=$debian/rustc
}

# The dev profile builds soonest, and keeps the runtime's assertions.
build_dynrun() (
    find_rust_for_arm
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    cargo build --locked --target $TRIPLE --target-dir "$folder/build" --package dynrun \
        --config profile.dev.package.dynopt-shapes.opt-level=0
)

# Programs for a GPU stay on this machine, where the driver's stand-in is.
write_tools() {
    mkdir -p "$tools"
    ln -sf "$DYNOPT_BIN_DIR"/*.so "$DYNOPT_BIN_DIR"/{deps,dynshape} "$tools"
    cat >"$tools/dynopt" <<SCRIPT
#!/bin/bash
[[ " \$*" == *" --cpu"* || " \$*" == *" --target"* ]] || set -- "\$@" --cpu=$cpu
exec ${DYNOPT_BIN_DIR@Q}/dynopt "\$@"
SCRIPT
    cat >"$tools/dynrun" <<SCRIPT
#!/bin/bash
head -c 200 "\$1" | grep -qaF '"arch":"x86_64"' && exec ${DYNOPT_BIN_DIR@Q}/dynrun "\$@"
exec qemu-aarch64 -L /usr/aarch64-linux-gnu -cpu ${cpu/armv8-a/cortex-a53} ${folder@Q}/build/$TRIPLE/debug/dynrun "\$@"
SCRIPT
    chmod +x "$tools"/dyn{opt,run}
}

on_arm() {
    DYNOPT_BIN_DIR=$tools "$VENV/bin/python" -m pytest "$@"
}

packages=(gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user)
if [[ $* == tools ]]; then
    prepare_toolchain "${packages[@]}" >&2
else
    build_with_python "${packages[@]}"
fi
has qemu-aarch64 && has aarch64-linux-gnu-gcc || die "install QEMU's user mode, and GCC for AArch64, which links dynrun"
build_dynrun >&2
write_tools

for suite in "$@"; do
    case $suite in
    tools) echo "$tools" ;;
    random) "$DYNOPT_BIN_DIR/dynopt-random-test" 0 200 --cpu "$cpu" --dynrun "$tools/dynrun" ;;
    # Several ranks would need an MPI library for AArch64.
    ops) on_arm test/conformance/test_sample.py test/export -k "not test_architecture and not test_ranks" ;;
    models) on_arm test/export/test_architectures.py ;;
    quantized) ARM_CPU=$cpu on_arm test/kernels/test_quantized.py -m "sweep or not sweep" -k "$cpu" ;;
    *) die "there is no suite called $suite; there are random, ops, models and quantized" ;;
    esac
done
