# One image for the client, the scheduler and the workers, so that their versions agree.
# Build from the repository's root:  docker build -f deploy/Dockerfile -t plfe .
FROM python:3.13-slim

# rasterio's wheel links against the system's expat.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY plfe /src/plfe
COPY pipeline /src/pipeline
RUN pip install --no-cache-dir "/src[geo,parquet,remote]" && rm -rf /src

RUN useradd --create-home --uid 1000 plfe && install -d -o plfe /data
USER 1000
WORKDIR /data

# A worker keeps almost nothing between tasks, so pausing it would free no memory. Letting
# glibc reuse freed blocks, which Dask turns off, makes a task a quarter faster.
ENV NUMBA_CACHE_DIR=/home/plfe/kernels \
    MALLOC_TRIM_THRESHOLD_=67108864 \
    MALLOC_MMAP_THRESHOLD_=8388608 \
    MALLOC_ARENA_MAX=2 \
    DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False

# Compile the kernels once here, not once in every new worker.
COPY deploy/warm.py /home/plfe/warm.py
RUN python /home/plfe/warm.py

CMD ["plfe", "--help"]
