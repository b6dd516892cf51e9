# NOT YET RUN. This workflow has only been linted. It publishes nothing: the packages are the run's artifacts.
name: Release (not yet run)

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  packages:
    name: ${{ matrix.platform }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          # An old Ubuntu, since the program needs the glibc that it was built with.
          - { platform: linux-x64, runner: ubuntu-22.04 }
          - { platform: linux-arm64, runner: ubuntu-22.04-arm }
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: darwin-arm64, runner: macos-15 }
          # With the C runtime linked in, the program needs no redistributable.
          - { platform: win32-x64, runner: windows-2025, rustflags: -C target-feature=+crt-static }
          - { platform: win32-arm64, runner: windows-11-arm, rustflags: -C target-feature=+crt-static }
    defaults:
      run:
        shell: bash
    env:
      RUSTFLAGS: ${{ matrix.rustflags }}
      # As the wheels' tags say.
      MACOSX_DEPLOYMENT_TARGET: "11.0"
      AWS_LC_SYS_PREBUILT_NASM: "1"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - uses: actions/setup-node@v5
        with:
          node-version: "22"
      - name: Install Rust
        run: rustup toolchain install stable --profile minimal --no-self-update && rustup default stable
      - name: Build the packages
        run: python packaging/build
      - name: Install them, and hold and release a call
        run: PACKAGES=target/packages python tests/platforms/test_packages.py
      - uses: actions/upload-artifact@v4
        with:
          name: countersign-${{ matrix.platform }}
          path: target/packages
          if-no-files-found: error
