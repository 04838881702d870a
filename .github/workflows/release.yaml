# On a tag such as v0.2.0, publishes the archives, both images and the Helm chart.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  checks:
    uses: ./.github/workflows/ci.yaml

  publish:
    needs: checks
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with:
          go-version-file: go.mod

      - name: Check that the tag is the code's version
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "const Number = \"$version\"" internal/base/version/version.go
          echo "VERSION=$version" >>"$GITHUB_ENV"
          echo "REGISTRY=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" >>"$GITHUB_ENV"

      - name: Build the archives and the chart
        run: |
          make dist
          scripts/install-tools.sh helm
          echo "$PWD/.tools/bin" >>"$GITHUB_PATH"
          sed -i "s|^  repository: .*|  repository: $REGISTRY/weir|" deploy/helm/weir/values.yaml
          PATH=$PATH:$PWD/.tools/bin helm package deploy/helm/weir --destination dist
          cd dist
          sha256sum "weir-$VERSION.tgz" >>SHA256SUMS

      - uses: docker/setup-buildx-action@v3
      - uses: docker/login-action@v3
        with:
          registry: ghcr.io
          username: ${{ github.actor }}
          password: ${{ github.token }}

      # Go cross-compiles, and neither image runs a command as it is built, so no emulator is needed.
      - name: Publish the images
        run: |
          publish() {
            docker buildx build --push --platform linux/amd64,linux/arm64 --target "$1" --tag "$REGISTRY/$2:$VERSION" \
              --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          }
          publish server weir
          publish kong weir-kong

      - name: Publish the chart
        run: |
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/weir-$VERSION.tgz" "oci://$REGISTRY/charts"

      - name: Publish the archives
        run: gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*
