# docker build -t vpt-hpc .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" vpt-hpc mpirun -n 2 vpt-hpc run job.toml
ARG BASE=debian:trixie-slim
FROM ${BASE}

WORKDIR /opt/vpt-hpc
COPY pyproject.toml README.md ./
COPY scripts/setup scripts/
COPY symmetry symmetry
COPY vpt_hpc vpt_hpc
COPY examples examples
# Open MPI wants a remote shell even on one node.
RUN VPT_EXTRAS=qutip PIP_NO_CACHE_DIR=1 scripts/setup \
    && apt-get install -y -qq --no-install-recommends openssh-client \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home physicist \
    && install -d -o physicist /data

# The image may be read-only and run under any user, so caches go to /tmp. Containers may not read
# each other's memory, which Open MPI would otherwise try.
ENV PATH=/opt/vpt-hpc/.venv/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/vpt-hpc/numba \
    MPLCONFIGDIR=/tmp/vpt-hpc/matplotlib \
    OMPI_MCA_smsc=^cma \
    GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.top_pad=134217728
USER physicist
WORKDIR /data
CMD ["vpt-hpc", "--help"]
