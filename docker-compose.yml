# docker compose up                  the service and a simulated scanner; the viewer is at http://127.0.0.1:8000
# docker compose --profile ray up    also a Ray head with two workers, and its viewer at http://127.0.0.1:8001
#
# The ports are published on loopback only. Set LIVERECON_TOKEN before you publish them elsewhere.

x-image: &image
  build: {context: ., dockerfile: service/Dockerfile}

x-ray-image: &ray-image
  build: {context: ., dockerfile: service/Dockerfile, args: {EXTRAS: "dicom,ray"}}
  profiles: [ray]

x-ray-node: &ray-node
  <<: *ray-image
  init: true
  restart: unless-stopped
  shm_size: 512mb
  volumes: ["ray-data:/data", "ray-cache:/cache", "ray-token:/home/liverecon/.ray"]

x-settings: &settings
  LIVERECON_TOKEN: ${LIVERECON_TOKEN:-}
  LIVERECON_READ_TOKEN: ${LIVERECON_READ_TOKEN:-}
  LIVERECON_ALLOW_NO_TOKEN: "true"
  LIVERECON_ALLOWED_HOSTS: service,ray-head

services:
  service:
    <<: *image
    environment: *settings
    ports: ["127.0.0.1:8000:8000"]
    restart: unless-stopped
    volumes: ["data:/data", "cache:/cache"]

  scanner:
    <<: *image
    command: liverecon simulate cone --url http://service:8000 --rate 10
    depends_on: {service: {condition: service_healthy}}
    environment: *settings
    healthcheck: {disable: true}

  # The service has to run on a Ray node. This one offers no CPUs, so slabs go to the workers.
  ray-head:
    <<: *ray-node
    command:
      - sh
      - -c
      - >-
        ray get-auth-token --generate > /dev/null
        && ray start --head --port 6379 --num-cpus 0 --object-store-memory 268435456
        --include-dashboard false --disable-usage-stats
        && exec liverecon serve --engine ray --ray-address auto --slabs 2
    environment: *settings
    ports: ["127.0.0.1:8001:8000"]

  ray-worker:
    <<: *ray-node
    command: ray start --address ray-head:6379 --object-store-memory 268435456 --block
    depends_on: {ray-head: {condition: service_healthy}}
    deploy: {replicas: 2}
    healthcheck: {disable: true}

  ray-scanner:
    <<: *ray-image
    command: liverecon simulate cone --url http://ray-head:8000 --rate 10
    depends_on: {ray-head: {condition: service_healthy}}
    environment: *settings
    healthcheck: {disable: true}

volumes:
  data:
  cache:
  ray-data:
  ray-cache:
  ray-token:
