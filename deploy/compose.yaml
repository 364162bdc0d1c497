# A scheduler and workers on one host, sharing the folder $DATA:
#   DATA=$PWD docker compose -f deploy/compose.yaml run --rm plfe \
#       regrid in.nc out.zarr --refine 8 --scheduler tcp://scheduler:8786
# No port is published: whoever reaches a scheduler can run code on its workers.
name: plfe

x-plfe: &plfe
  image: plfe
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  volumes:
    - ${DATA:?Set DATA to the folder of your files}:/data

services:
  scheduler:
    <<: *plfe
    command: ["dask", "scheduler", "--port", "8786", "--no-dashboard"]
    healthcheck:
      test: ["CMD", "python", "-c", "import socket; socket.create_connection(('localhost', 8786))"]
      interval: 2s
      retries: 30

  worker:
    <<: *plfe
    command: ["dask", "worker", "tcp://scheduler:8786", "--nthreads", "1", "--memory-limit", "2GB"]
    restart: on-failure
    depends_on:
      scheduler:
        condition: service_healthy
    deploy:
      replicas: ${WORKERS:-2}
      resources:
        limits:
          memory: 2200M

  plfe:
    <<: *plfe
    entrypoint: ["plfe"]
    profiles: ["client"]
    depends_on:
      - worker
