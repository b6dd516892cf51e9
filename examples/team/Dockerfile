# This file has not been built or run.
#
# From the repository's root:
#
#   docker build -f examples/team/Dockerfile -t countersign .
#   docker run --env-file secrets.env --stop-timeout 45 -p 127.0.0.1:7373:7373 \
#     -v "$PWD/examples/team:/etc/countersign:ro" countersign

FROM rust:1-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY src src
# Cargo.toml names targets in these, and Cargo wants them to exist.
COPY benches benches
COPY tests/fuzz tests/fuzz
COPY tests/product tests/product
COPY tests/upstream tests/upstream
RUN cargo build --profile dist --locked --bin countersign

# A server that the gate starts by `command` must be added to this image.
FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home countersign
COPY --from=build /src/target/dist/countersign /usr/local/bin/countersign
USER 10001
WORKDIR /etc/countersign
ENV COUNTERSIGN_LISTEN=0.0.0.0:7373
EXPOSE 7373
ENTRYPOINT ["countersign"]
CMD ["serve", "--http"]
