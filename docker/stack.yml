# Peers across a Docker Swarm. IMAGE must be one that every node has or can pull.
#
#     slacerd keygen | docker secret create slacerd-key -
#     IMAGE=registry.example/slacerd docker stack deploy -c docker/stack.yml slacerd
#     docker service logs -f slacerd_collector
#
# Nothing is published, since a swarm cannot bind a port to loopback alone.
version: "3.8"

x-slacerd: &slacerd
  image: ${IMAGE:-slacerd}
  read_only: true
  cap_drop: [ALL]
  networks: [peers]
  healthcheck: &patient
    timeout: 60s # A swarm replaces what is unhealthy, and a busy engine is slow to ask.
  secrets: [slacerd-key]

x-rules: &rules
  SLACERD_NETWORK_KEY_FILE: /run/secrets/slacerd-key
  SLACERD_CYCLE: ${CYCLE:-4}
  SLACERD_RULES: ${RULES:-paper}
  SLACERD_STRATEGY: defect
  SLACERD_JOIN: seed
  # For this experiment only: `paper` peers make many handshakes, and those of wire 2 cost more.
  SLACERD_MAX_WIRE: ${WIRE:-1}

# With dnsrr a name stands for the containers themselves. A virtual IP would hide who answers.
services:
  seed:
    <<: *slacerd
    environment: *rules
    deploy:
      endpoint_mode: dnsrr
      replicas: 2

  peer:
    <<: *slacerd
    environment:
      <<: *rules
      SLACERD_PEERS: ${PER_CONTAINER:-100}
      SLACERD_LOG_LEVEL: warning
    deploy:
      endpoint_mode: dnsrr
      replicas: 5

  collector:
    <<: *slacerd
    command: collect --dashboard 0.0.0.0:7473
    environment: *rules
    healthcheck:
      <<: *patient
      test: [CMD, healthy, "7473"]
    deploy:
      endpoint_mode: dnsrr

networks:
  peers:
    driver: overlay
    attachable: true
    internal: true

secrets:
  slacerd-key:
    external: true
