FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock README.md ./
COPY crates crates
COPY src src
RUN cargo build --locked --release

# It has the C library and root certificates, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/lakepress /usr/local/bin/lakepress
ENTRYPOINT ["/usr/local/bin/lakepress"]
