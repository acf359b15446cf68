# Any Debian-based image with Python 3.11 or later will do. It must be glibc: musl's resolver
# returns at most 48 of the workers' addresses.
ARG BASE_IMAGE=python:3.12-slim-bookworm

FROM ${BASE_IMAGE}

# tc for netem, and nginx to stand before the replicas
RUN apt-get update \
    && apt-get install --yes --no-install-recommends iproute2 nginx-light \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 coded-als \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp coded-als \
    && install --directory --owner 10001 --group 10001 /data /replicas

ENV PATH=/opt/coded-als/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 \
    CODED_ALS_HOST=0.0.0.0 CODED_ALS_PORT=8000 CODED_ALS_DATA_DIR=/data NUMBA_CACHE_DIR=/tmp/numba
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=3s --start-period=120s CMD ["coded-als-healthcheck"]
ENTRYPOINT ["coded-als-entrypoint"]
CMD ["python", "-m", "master_service"]

# The dependencies get a layer of their own, which a change to the source leaves cached.
COPY pyproject.toml constraints.txt /src/
RUN python3 -m venv /opt/coded-als \
    && cd /src \
    && python -c "import tomllib; \
p = tomllib.load(open('pyproject.toml', 'rb'))['project']; e = p['optional-dependencies']; \
print(*p['dependencies'], *e['postgres'], *e['s3'], sep='\n')" \
        > dependencies.txt \
    && pip install --constraint constraints.txt --requirement dependencies.txt

COPY . /src/
RUN pip install --no-deps /src \
    && install --mode 755 /src/container/coded-als-* /usr/local/bin/ \
    && install -D --mode 644 --target-directory /etc/coded-als /src/container/nginx/*

# The loops, compiled for this processor. A container on another kind compiles its own.
RUN export NUMBA_CACHE_DIR=/opt/coded-als/share/coded-als/compiled \
    && python -m coded_als.kernels \
    && python -W ignore -m coded_als.jobs.warm_up \
    && chmod -R a+rX "$NUMBA_CACHE_DIR"
USER 10001:10001
