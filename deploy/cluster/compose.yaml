# Three NATS nodes and two workers, fed through NATS's MQTT listener. Run `sh make-env.sh` first: no
# password has a default. The listeners are on loopback, unless .env has MQTT_BIND=0.0.0.0.
name: dbsmooth-cluster

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-node: &node
  <<: *hardened
  image: nats:2.15-alpine
  command: [-c, /etc/nats/nats.conf]

x-node-environment: &node-environment
  CLIENT_LISTEN: '"0.0.0.0:4222"'
  MONITOR_LISTEN: '"127.0.0.1:8222"'
  ROUTE_LISTEN: '"0.0.0.0:6222"'
  MQTT_LISTEN: '"0.0.0.0:1883"'
  STORE_DIR: '"/data"'
  ROUTE_SECRET: '"${ROUTE_PASSWORD:?run sh make-env.sh}"'
  SERVICE_SECRET: '"${SERVICE_PASSWORD:?run sh make-env.sh}"'
  DEVICES_SECRET: '"${DEVICES_PASSWORD:?run sh make-env.sh}"'
  ROUTES: >-
    ["nats://route:${ROUTE_PASSWORD:?run sh make-env.sh}@nats-0:6222",
    "nats://route:${ROUTE_PASSWORD:?run sh make-env.sh}@nats-1:6222",
    "nats://route:${ROUTE_PASSWORD:?run sh make-env.sh}@nats-2:6222"]

services:
  nats-0:
    <<: *node
    environment: {<<: *node-environment, NODE_NAME: nats-0}
    ports: ["${MQTT_BIND:-127.0.0.1}:1883:1883"]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-0:/data"]

  nats-1:
    <<: *node
    environment: {<<: *node-environment, NODE_NAME: nats-1}
    ports: ["${MQTT_BIND:-127.0.0.1}:1884:1883"]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-1:/data"]

  nats-2:
    <<: *node
    environment: {<<: *node-environment, NODE_NAME: nats-2}
    ports: ["${MQTT_BIND:-127.0.0.1}:1885:1883"]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-2:/data"]

  # For readings on your own broker, add a service like this one whose command is `ingest`, and give
  # both that broker's address and login.
  worker:
    <<: *hardened
    image: dbsmooth
    pull_policy: build
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    init: true
    tmpfs: [/tmp]
    stop_grace_period: 30s
    depends_on: [nats-0, nats-1, nats-2]
    volumes: ["../site:/etc/dbsmooth:ro"]
    command: [worker, /etc/dbsmooth/site.toml]
    deploy: {replicas: 2}
    environment:
      DBSMOOTH_NATS: nats://nats-0:4222,nats://nats-1:4222,nats://nats-2:4222
      DBSMOOTH_CLUSTER_USERNAME: dbsmooth
      DBSMOOTH_CLUSTER_PASSWORD: ${SERVICE_PASSWORD:?run sh make-env.sh}
      DBSMOOTH_MQTT: mqtt://nats-0:1883,mqtt://nats-1:1883,mqtt://nats-2:1883
      DBSMOOTH_MQTT_USERNAME: dbsmooth
      DBSMOOTH_MQTT_PASSWORD: ${SERVICE_PASSWORD:?run sh make-env.sh}
      DBSMOOTH_ACCEPT_CHANGES: ${ACCEPT_CHANGES:-0}

volumes:
  nats-0:
  nats-1:
  nats-2:
