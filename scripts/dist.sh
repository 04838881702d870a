#!/usr/bin/env bash
# Builds the release archives and their checksums. PLATFORMS and DIST override
# what is built and where it goes.
set -euo pipefail
cd "$(dirname "$0")/.."

dist=${DIST:-dist}
version=$(sed -n 's/^const Number = "\(.*\)"/\1/p' internal/base/version/version.go)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$dist"

archives=()
for platform in ${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}; do
  name=weir_${version}_${platform/\//_}
  CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} go build -trimpath -ldflags='-s -w' -o "$stage/$name/" ./cmd/...
  cp -R LICENSE README.md deploy docs examples schema "$stage/$name/"
  tar -C "$stage" -czf "$dist/$name.tar.gz" "$name"
  archives+=("$name.tar.gz")
done

cd "$dist"
if command -v sha256sum >/dev/null; then sha256sum "${archives[@]}"; else shasum -a 256 "${archives[@]}"; fi | tee SHA256SUMS
