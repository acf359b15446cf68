# docker compose up --scale worker=7 [--scale straggler=2] [--scale server=2 --scale proxy=1]
# docs/deployment.md has the variables.
# Only keys that both Compose v2 and docker-compose 1.29 know are used.

x-service: &service
  image: ${CODED_ALS_IMAGE:-coded-als:local}
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-logs: &logs
  CODED_ALS_LOG_LEVEL: ${CODED_ALS_LOG_LEVEL:-}
  CODED_ALS_LOG_FORMAT: ${CODED_ALS_LOG_FORMAT:-}

# A token without a value is passed on only if it is set, so that an empty one can be refused.
x-serving-tokens: &serving-tokens
  CODED_ALS_REPLICA_TOKEN:
  CODED_ALS_SHOP_TOKEN:

x-environment: &environment
  <<: *logs
  # The master's pool, and the peers that workers fetch factors from.
  CODED_ALS_WORKERS: workers:8001
  CODED_ALS_WORKER_TOKEN: ${CODED_ALS_WORKER_TOKEN:-}

x-worker-environment: &worker-environment
  <<: *environment
  CODED_ALS_PORT: "8001"
  CODED_ALS_PUBLISHED_AT: none
  # Replicas share this host's cores, so each takes one.
  CODED_ALS_THREADS: ${CODED_ALS_THREADS:-1}
  CODED_ALS_MEMORY_BUDGET: ${CODED_ALS_MEMORY_BUDGET:-}
  CODED_ALS_SLOW_PROBABILITY: ${CODED_ALS_SLOW_PROBABILITY:-}
  CODED_ALS_SLOW_SECONDS: ${CODED_ALS_SLOW_SECONDS:-}
  NETEM_DELAY: ${NETEM_DELAY:-}
  NETEM_JITTER: ${NETEM_JITTER:-}
  NETEM_LOSS: ${NETEM_LOSS:-}
  NETEM_RATE: ${NETEM_RATE:-}

x-worker: &worker
  <<: *service
  command: [python, -m, worker_service]
  # For the entrypoint alone: it runs tc, then gives up root and every capability.
  user: "0:0"
  cap_add: [NET_ADMIN, SETUID, SETGID, SETPCAP]
  # Only the master builds the image: services that build one tag at the same time collide.
  pull_policy: never
  depends_on: [master]
  networks:
    cluster:
      aliases: [workers]

services:
  master:
    <<: *service
    build:
      context: .
      args:
        - BASE_IMAGE
    environment:
      <<: [*environment, *serving-tokens]
      CODED_ALS_API_TOKEN:
      CODED_ALS_PUBLISHED_AT: ${CODED_ALS_PUBLISH:-127.0.0.1:8000}
    ports:
      - ${CODED_ALS_PUBLISH:-127.0.0.1:8000}:8000
    volumes:
      - data:/data
    networks: [default, cluster]

  worker:
    <<: *worker
    environment: *worker-environment
    deploy:
      replicas: 7

  straggler:
    <<: *worker
    environment:
      <<: *worker-environment
      NETEM_DELAY: ${STRAGGLER_DELAY-500ms}
      NETEM_JITTER: ${STRAGGLER_JITTER:-}
      CODED_ALS_SLOW_PROBABILITY: "1"
      CODED_ALS_SLOW_SECONDS: ${STRAGGLER_SLOW_SECONDS:-0}
    deploy:
      replicas: 0

  server:
    <<: *service
    command: [coded-als-replica]
    pull_policy: never
    depends_on: [master]
    environment:
      <<: [*logs, *serving-tokens]
      CODED_ALS_URL: http://master:8000
      CODED_ALS_REPLICAS_URL: http://server:8000
      CODED_ALS_THREADS: ${CODED_ALS_THREADS:-1}
      CODED_ALS_PUBLISHED_AT: ${CODED_ALS_PUBLISH_SERVERS:-127.0.0.1:8002-8009}
    ports:
      - ${CODED_ALS_PUBLISH_SERVERS:-127.0.0.1:8002-8009}:8000
    volumes:
      - replicas:/replicas
    deploy:
      replicas: 0

  proxy:
    <<: *service
    command: [nginx, -e, stderr, -c, /etc/coded-als/compose.conf]
    stop_signal: SIGQUIT  # on which nginx finishes its requests
    pull_policy: never
    depends_on: [master]
    ports:
      - ${CODED_ALS_PUBLISH_PROXY:-127.0.0.1:8080}:8000
    deploy:
      replicas: 0

networks:
  default: {}
  cluster:
    internal: true

volumes:
  data: {}
  replicas: {}
