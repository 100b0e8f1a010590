# dorepo with Postgres and an S3 server, reachable from this machine only:
#   POSTGRES_PASSWORD=... S3_SECRET=... docker compose -f docs/deploy/compose.yaml up
name: dorepo

services:
  dorepo:
    build:
      context: ../..
      dockerfile: docs/deploy/Dockerfile
    environment:
      DOREPO_PREFIX: ${DOREPO_PREFIX:-local}
      DOREPO_ADVERTISE: ${DOREPO_ADVERTISE:-127.0.0.1}
      DOREPO_DATABASE: postgres://dorepo@postgres/dorepo
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for Postgres}
      DOREPO_ELEMENTS: s3://dorepo?endpoint=http://s3:7070&region=us-east-1
      AWS_ACCESS_KEY_ID: dorepo
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?choose a secret for the S3 server}
    ports:
      - 127.0.0.1:9900:9900
      - 127.0.0.1:2641:2641
      - 127.0.0.1:2641:2641/udp
      - 127.0.0.1:8000:8000
    volumes: [data:/data]
    depends_on:
      postgres: {condition: service_healthy}
      s3: {condition: service_started}
    stop_grace_period: 70s
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: dorepo
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for Postgres}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=dorepo]
      interval: 2s
      retries: 30
    restart: unless-stopped

  s3:
    image: versity/versitygw:v1.8.0
    environment:
      ROOT_ACCESS_KEY: dorepo
      ROOT_SECRET_KEY: ${S3_SECRET:?choose a secret for the S3 server}
    # Each folder of /buckets is a bucket, so mounting one there creates it.
    command: [--port, ":7070", --keep-alive, --quiet, posix, /buckets]
    volumes: [elements:/buckets/dorepo]
    restart: unless-stopped

volumes:
  data:
  postgres:
  elements:
