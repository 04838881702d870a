# Two images: "server", the default, and "kong".

FROM --platform=$BUILDPLATFORM golang:1.26.8 AS build
ARG TARGETOS TARGETARCH
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY cmd cmd
COPY internal internal
COPY pkg pkg
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -ldflags="-s -w" -o /out/ ./cmd/...
RUN mkdir /server && cp /out/envoy-rls /out/weirctl /server/ && ln -s envoy-rls /server/ratelimit

FROM kong:3.9.3 AS kong
COPY --from=build /out/kong-plugin /usr/local/bin/weir
COPY --from=build /out/weirctl /usr/local/bin/weirctl
# Kong starts the plugin. With KONG_PLUGINSERVER_NAMES=sidecar, it leaves that to another container.
ENV KONG_PLUGINS=bundled,weir \
    KONG_PLUGINSERVER_NAMES=weir \
    KONG_PLUGINSERVER_SIDECAR_QUERY_CMD="/usr/local/bin/weir -dump"

FROM scratch AS server
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /server/ /bin/
USER 65532:65532
EXPOSE 8080 8081 6070
# There is no ENTRYPOINT, so that envoyproxy/ratelimit's "command: /bin/ratelimit"
# works unchanged. Under that name, the server reads that project's variables.
CMD ["/bin/ratelimit"]
