# Build from the repository's root: docker build -f service/Dockerfile -t liverecon .
FROM python:3.11-slim

ARG EXTRAS=dicom
COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[${EXTRAS}]" \
    && useradd --create-home --uid 10001 liverecon \
    && install -d -o liverecon -g liverecon /data /cache /home/liverecon/.ray

# Kernels are compiled for the CPU that runs them, so at the first start and not here.
ENV LIVERECON_HOST=0.0.0.0 LIVERECON_PORT=8000 LIVERECON_DATA=/data NUMBA_CACHE_DIR=/cache
USER liverecon
WORKDIR /home/liverecon
VOLUME ["/data", "/cache"]
EXPOSE 8000

HEALTHCHECK --interval=5s --timeout=5s --start-period=300s CMD ["python", "-c", "\
import os, httpx; \
scheme = 'https' if os.environ.get('LIVERECON_TLS_CERT') else 'http'; \
port = os.environ['LIVERECON_PORT']; \
httpx.get(f'{scheme}://127.0.0.1:{port}/healthz', verify=False, trust_env=False).raise_for_status()"]
CMD ["liverecon", "serve"]
