# Build from the top of the checkout: docker build -f docs/deploy/Dockerfile -t dorepo .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /dorepo ./cmd/dorepo && mkdir -m 700 /data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /dorepo /bin/dorepo
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV DOREPO_DATA=/data TMPDIR=/data/tmp \
    DOREPO_DOP=0.0.0.0:9900 DOREPO_HANDLE=0.0.0.0:2641 DOREPO_HTTP=0.0.0.0:8000
VOLUME /data
EXPOSE 9900 2641 2641/udp 8000
ENTRYPOINT ["/bin/dorepo"]
CMD ["serve"]
