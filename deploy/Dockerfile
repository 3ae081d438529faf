# From the top of the checkout: docker build -f deploy/Dockerfile -t redband .
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
ARG VERSION=dev
RUN --mount=type=cache,target=/go/pkg/mod --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=0 go build -trimpath -o /redband \
    -ldflags "-s -w -X github.com/prometheus/common/version.Version=${VERSION}" ./cmd/redband

FROM debian:trixie-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates redis-server \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -m 0700 -o 65532 -g 65532 /data
COPY --from=build /redband /usr/bin/redband
COPY LICENSE NOTICE /usr/share/doc/redband/
USER 65532:65532
WORKDIR /data
VOLUME /data
EXPOSE 9201
ENTRYPOINT ["redband"]
CMD ["serve", "--web.listen-address=:9201", "--data.dir=/data"]
