FROM python:3.12-slim AS build
# Such as --build-arg EXTRAS=formats,web,bucket,ray
ARG EXTRAS=formats,web,bucket
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY annsvc annsvc
RUN python -m venv /opt/annsvc && /opt/annsvc/bin/pip install --no-cache-dir --constraint constraints.txt ".[${EXTRAS}]"

FROM python:3.12-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data annsvc \
    && install -d -o annsvc -g annsvc /data
COPY --from=build /opt/annsvc /opt/annsvc
# The volume is all that the server writes to, which lets the root file system be read-only.
ENV PATH=/opt/annsvc/bin:$PATH \
    ANNSVC_DATA=/data/collections \
    ANNSVC_LISTEN=0.0.0.0:50051 \
    ANNSVC_HEALTH_LISTEN=127.0.0.1:50052 \
    NUMBA_CACHE_DIR=/opt/kernels \
    TMPDIR=/data
# The kernel cache is code, so it belongs to root and stays out of the volume. It suits the processor that builds the
# image. On another kind, the server compiles in the background at each start, and keeps the result in memory.
RUN python -m annsvc.kernels.warmup && chmod -R a+rX /opt/kernels
USER 10001:10001
WORKDIR /data
VOLUME /data
# gRPC, and HTTP if ANNSVC_HTTP_LISTEN is set.
EXPOSE 50051 8080
HEALTHCHECK --interval=15s --timeout=10s --start-period=180s CMD ["annsvc", "health", "--server", "127.0.0.1:50052"]
ENTRYPOINT ["annsvc"]
CMD ["serve"]
