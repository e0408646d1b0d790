# Mosquitto, dbsmooth, Prometheus and Grafana. Run `sh make-env.sh` first: no password has a default.
# Every port is on loopback. For devices to reach the broker, add MQTT_BIND=0.0.0.0 to .env.
name: dbsmooth

x-hardened: &hardened
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  mosquitto:
    <<: *hardened
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    read_only: true
    tmpfs: [/tmp]
    entrypoint: [sh, /mosquitto/config/start.sh]
    environment:
      SERVICE_PASSWORD: ${SERVICE_PASSWORD:?run sh make-env.sh}
      DEVICES_PASSWORD: ${DEVICES_PASSWORD:?run sh make-env.sh}
    ports: ["${MQTT_BIND:-127.0.0.1}:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  dbsmooth:
    <<: *hardened
    image: dbsmooth
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    read_only: true
    tmpfs: [/tmp]
    stop_grace_period: 30s
    depends_on: [mosquitto]
    environment:
      DBSMOOTH_MQTT: mqtt://mosquitto:1883
      DBSMOOTH_MQTT_USERNAME: dbsmooth
      DBSMOOTH_MQTT_PASSWORD: ${SERVICE_PASSWORD:?run sh make-env.sh}
      DBSMOOTH_HTTP_TOKEN: ${VIEW_TOKEN:?run sh make-env.sh}
      DBSMOOTH_ACCEPT_CHANGES: ${ACCEPT_CHANGES:-0}
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./site:/etc/dbsmooth:ro
      - state:/var/lib/dbsmooth

  prometheus:
    <<: *hardened
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *hardened
    image: grafana/grafana:12.1.0
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run sh make-env.sh}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/dbsmooth.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  mosquitto:
  state:
  prometheus:
  grafana:
