# shellcheck shell=bash
# Sourced. Puts a cargo on the PATH that builds the standard library for any target, from Debian's Rust sources.
# The packages are only unpacked, so the machine's own toolchain stays as it is.

cross=$PWD/target/cross
if [[ ! -e $cross/rust/.complete ]]; then
  rm -rf "$cross/rust"
  mkdir -p "$cross/rust"
  # The compiler's libraries have versions in their names, so apt is asked which ones this machine lacks.
  apt-cache show rustc-web >/dev/null 2>&1 || apt-get update -qq
  mapfile -t lacking < <(apt-get install --simulate --no-install-recommends rustc-web cargo-web rust-web-src rust-web-clippy |
    awk '$1 == "Inst" { print $2 }')
  (cd "$cross/rust" && apt-get download -qq -o APT::Sandbox::User=root "${lacking[@]}" &&
    for deb in *.deb; do dpkg -x "$deb" . && rm "$deb"; done && touch .complete)
fi

export PATH=$cross/rust/usr/bin:$PATH LD_LIBRARY_PATH=$cross/rust/usr/lib/x86_64-linux-gnu
export RUSTC_BOOTSTRAP=1 CARGO_TARGET_DIR=$cross/build
