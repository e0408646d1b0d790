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

      # A session is most often found lost at a start, when the counter's first value is already 1.
      - alert: DbsmoothSessionLost
        expr: >-
          increase(dbs_mqtt_sessions_lost_total[1h]) > 0
          or (dbs_mqtt_sessions_lost_total > 0 unless dbs_mqtt_sessions_lost_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: The broker forgot the service's session, and the readings in it.

      - alert: DbsmoothStalled
        expr: >-
          increase(dbs_mqtt_stalls_total[15m]) > 2
          or (dbs_ready == 0 and dbs_mqtt_connected == 1 and dbs_state_writable == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Messages do not move, though the broker can be reached.

      - alert: DbsmoothOutputRefused
        expr: increase(dbs_outputs_refused_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The broker refuses some of the service's messages.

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

      # When every sensor is silent the tags are away, which is no fault of a sensor. The entry *
      # stands for all that are not listed.
      - alert: DbsmoothSensorSilent
        expr: >-
          min by (job, sensor) (dbs_sensor_silence_seconds{sensor!="*"}) > 60
          > on (job) group_left 5 * min by (job) (dbs_sensor_silence_seconds)
          unless min by (job, sensor) (dbs_sensor_silence_seconds)
          <= 5 * min by (job, sensor) (dbs_sensor_interval_seconds > 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Sensor {{ $labels.sensor }} is silent while others report.

      - alert: DbsmoothSensorBiased
        expr: >-
          abs(avg by (job, sensor) (
            dbs_sensor_residual_bias / dbs_sensor_noise and (
              dbs_sensor_silence_seconds <= 60
              or dbs_sensor_silence_seconds <= 5 * dbs_sensor_interval_seconds
            )
          )) > 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Sensor {{ $labels.sensor }} is off by {{ $value | printf "%.1f" }} times its noise.

      # A suspicion ends with the track that holds it, and the next track must form it anew.
      - alert: DbsmoothSensorFaulty
        expr: max by (job, sensor, fault) (sum_over_time(dbs_sensor_fault[15m])) > 2
        labels: {severity: warning}
        annotations:
          summary: "Sensor {{ $labels.sensor }} is suspected of a fault: {{ $labels.fault }}."
