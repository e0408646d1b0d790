# docs/operate.md says what to do about each alert. The scrape job must be named dbsmooth.
groups:
  - name: dbsmooth
    rules:
      - alert: DbsmoothDown
        expr: up{job="dbsmooth"} == 0 or absent(up{job="dbsmooth"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The service does not answer.

      - alert: DbsmoothBrokerLost
        expr: dbs_mqtt_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The service has no connection to its broker.

      - alert: DbsmoothStateUnwritable
        expr: dbs_state_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The service cannot write its state, and takes no readings.

      - alert: DbsmoothFallingBehind
        expr: >-
          max by (job, instance) (dbs_queue_age_seconds) > 5
          or max by (job, instance) (rate(dbs_worker_busy_seconds_total[2m])) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Readings arrive faster than the service can process them.

      - alert: DbsmoothDroppingMessages
        expr: >-
          sum by (job, instance) (rate(dbs_messages_total{outcome="dropped"}[5m])) > 0
          or sum by (job, instance) (rate(dbs_outputs_dropped_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A queue is full, and messages are being dropped.

      - alert: DbsmoothTracksDiverged
        expr: sum by (job) (dbs_tracks{status="diverged"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Tracks that have lost their tag: {{ $value }}."

      # When every sensor is silent the tags are away, which is no fault of a sensor.
      - alert: DbsmoothSensorSilent
        expr: >-
          min by (job, sensor) (dbs_sensor_silence_seconds) > 60
          and on (job) min by (job) (dbs_sensor_silence_seconds) <= 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Sensor {{ $labels.sensor }} is silent while others report.

      - alert: DbsmoothSensorBiased
        expr: >-
          abs(avg by (job, sensor) (
            dbs_sensor_residual_bias / dbs_sensor_noise and dbs_sensor_silence_seconds <= 60
          )) > 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Sensor {{ $labels.sensor }} is off by {{ $value | printf "%.1f" }} times its noise.
