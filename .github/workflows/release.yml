# A tag such as v0.1.0 becomes a release with a wheel and an archive for each processor, and an image.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - name: The tag is the crate's version
        run: grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - run: scripts/check-licences
      - run: scripts/test
      - run: scripts/check-install

  build:
    needs: check
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, processor: x86_64 }
          - { runner: ubuntu-24.04-arm, processor: aarch64 }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.processor }}
          manylinux: "2_28"
          args: --release --out wheels
      - name: Pack the wheel's binary with its manual and completions
        run: |
          mkdir out lakepress
          cp wheels/*.whl out/
          unzip -j wheels/*.whl '*/scripts/lakepress' -d lakepress
          chmod +x lakepress/lakepress
          lakepress/lakepress demo
          lakepress/lakepress man > lakepress/lakepress.1
          for shell in bash zsh fish; do lakepress/lakepress completions "$shell" > "lakepress/lakepress.$shell"; done
          cp -r LICENSE README.md configs docs lakepress/
          tar -czf "out/lakepress-$GITHUB_REF_NAME-linux-$(uname -m).tar.gz" lakepress
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.processor }}
          path: out

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v5
        with:
          path: out
          merge-multiple: true
      - name: Image
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}"
          docker build --tag "$image" .
          docker run --rm "$image" demo
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<< "$GH_TOKEN"
          docker push "$image"
      - name: Release
        run: |
          (cd out && sha256sum -- * > ../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --generate-notes out/* SHA256SUMS
