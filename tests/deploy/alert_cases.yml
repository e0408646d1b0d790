# For `promtool test rules`: each alert fires when it should, and not before or for less.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: the service stops answering
    interval: 1m
    input_series:
      - {series: 'up{job="dbsmooth",instance="a"}', values: 1 0 1 1 0x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: DbsmoothDown}
      - {eval_time: 3m, alertname: DbsmoothDown}
      - eval_time: 6m
        alertname: DbsmoothDown
        exp_alerts:
          - exp_labels: {severity: critical, job: dbsmooth, instance: a}
            exp_annotations: {summary: The service does not answer.}

  - name: the target is gone altogether
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x5}
    alert_rule_test:
      - eval_time: 3m
        alertname: DbsmoothDown
        exp_alerts:
          - exp_labels: {severity: critical, job: dbsmooth}
            exp_annotations: {summary: The service does not answer.}

  - name: a session is lost while running, or found lost at a start
    interval: 1m
    input_series:
      - {series: 'dbs_mqtt_sessions_lost_total{job="running"}', values: 0x9 1x90}
      - {series: 'dbs_mqtt_sessions_lost_total{job="starting"}', values: _x10 1x90}
    alert_rule_test:
      - {eval_time: 5m, alertname: DbsmoothSessionLost}
      - eval_time: 12m
        alertname: DbsmoothSessionLost
        exp_alerts:
          - exp_labels: {severity: critical, job: running}
            exp_annotations: &lost
              summary: The broker forgot the service's session, and the readings in it.
          - {exp_labels: {severity: critical, job: starting}, exp_annotations: *lost}
      - {eval_time: 80m, alertname: DbsmoothSessionLost}

  - name: one stall is mended, and many stalls or one refusal are not
    interval: 1m
    input_series:
      - {series: 'dbs_mqtt_stalls_total{job="once"}', values: 0 1x20}
      - {series: 'dbs_mqtt_stalls_total{job="often"}', values: 0+1x20}
      - {series: 'dbs_outputs_refused_total{job="often"}', values: 0x5 1x15}
    alert_rule_test:
      - {eval_time: 4m, alertname: DbsmoothOutputRefused}
      - eval_time: 12m
        alertname: DbsmoothStalled
        exp_alerts:
          - exp_labels: {severity: critical, job: often}
            exp_annotations: {summary: "Messages do not move, though the broker can be reached."}
      - eval_time: 12m
        alertname: DbsmoothOutputRefused
        exp_alerts:
          - exp_labels: {severity: critical, job: often}
            exp_annotations: {summary: The broker refuses some of the service's messages.}

  - name: the broker and the disk go
    interval: 1m
    input_series:
      - {series: 'dbs_mqtt_connected{job="dbsmooth"}', values: 1 0 0 1 0x5}
      - {series: 'dbs_state_writable{job="dbsmooth"}', values: 1x3 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: DbsmoothBrokerLost}
      - {eval_time: 2m, alertname: DbsmoothStateUnwritable}
      - eval_time: 7m
        alertname: DbsmoothBrokerLost
        exp_alerts:
          - exp_labels: {severity: critical, job: dbsmooth}
            exp_annotations: {summary: The service has no connection to its broker.}
      - eval_time: 7m
        alertname: DbsmoothStateUnwritable
        exp_alerts:
          - exp_labels: {severity: critical, job: dbsmooth}
            exp_annotations: {summary: "The service cannot write its state, and takes no readings."}

  - name: a queue grows old, a worker is full, and a third service keeps up
    interval: 1m
    input_series:
      - {series: 'dbs_queue_age_seconds{job="dbsmooth",instance="queued"}', values: 0+10x10}
      - {series: 'dbs_queue_age_seconds{job="dbsmooth",instance="fine"}', values: 0.1x10}
      - {series: 'dbs_worker_busy_seconds_total{job="dbsmooth",instance="full",worker="0"}', values: 0+58x10}
      - {series: 'dbs_worker_busy_seconds_total{job="dbsmooth",instance="fine",worker="0"}', values: 0+35x10}
      - {series: 'dbs_worker_busy_seconds_total{job="dbsmooth",instance="fine",worker="1"}', values: 0+35x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: DbsmoothFallingBehind}
      - eval_time: 9m
        alertname: DbsmoothFallingBehind
        exp_alerts:
          - exp_labels: {severity: warning, job: dbsmooth, instance: queued}
            exp_annotations: &behind {summary: Readings arrive faster than the service can process them.}
          - exp_labels: {severity: warning, job: dbsmooth, instance: full}
            exp_annotations: *behind

  - name: messages are dropped on the way in and on the way out
    interval: 1m
    input_series:
      - {series: 'dbs_messages_total{job="dbsmooth",instance="in",outcome="accepted"}', values: 0+100x20}
      - {series: 'dbs_messages_total{job="dbsmooth",instance="in",outcome="dropped"}', values: 0x4 7x15}
      - {series: 'dbs_outputs_dropped_total{job="dbsmooth",instance="out"}', values: 0x4 3x15}
    alert_rule_test:
      - {eval_time: 4m, alertname: DbsmoothDroppingMessages}
      - eval_time: 6m
        alertname: DbsmoothDroppingMessages
        exp_alerts:
          - exp_labels: {severity: warning, job: dbsmooth, instance: in}
            exp_annotations: &dropping {summary: "A queue is full, and messages are being dropped."}
          - exp_labels: {severity: warning, job: dbsmooth, instance: out}
            exp_annotations: *dropping
      - {eval_time: 15m, alertname: DbsmoothDroppingMessages}

  - name: a track recovers at once, and later two do not
    interval: 1m
    input_series:
      - {series: 'dbs_tracks{job="dbsmooth",status="tracking"}', values: 9x10}
      - {series: 'dbs_tracks{job="dbsmooth",status="diverged"}', values: 0 1 0 0 2x6}
    alert_rule_test:
      - {eval_time: 3m, alertname: DbsmoothTracksDiverged}
      - eval_time: 7m
        alertname: DbsmoothTracksDiverged
        exp_alerts:
          - exp_labels: {severity: warning, job: dbsmooth}
            exp_annotations: {summary: "Tracks that have lost their tag: 2."}

  - name: one sensor falls silent on a busy site, and all do on an empty one
    interval: 1m
    input_series:
      - {series: 'dbs_sensor_silence_seconds{job="busy",sensor="A1"}', values: 0+60x30}
      - {series: 'dbs_sensor_silence_seconds{job="busy",sensor="A2"}', values: 1x30}
      - {series: 'dbs_sensor_silence_seconds{job="empty",sensor="A1"}', values: 0+60x30}
      - {series: 'dbs_sensor_silence_seconds{job="empty",sensor="A2"}', values: 0+60x30}
    alert_rule_test:
      - {eval_time: 10m, alertname: DbsmoothSensorSilent}
      - eval_time: 20m
        alertname: DbsmoothSensorSilent
        exp_alerts:
          - exp_labels: {severity: warning, job: busy, sensor: A1}
            exp_annotations: {summary: Sensor A1 is silent while others report.}

  - name: bias counts in each sensor's own noise, and only while it reports
    interval: 1m
    input_series:
      - {series: 'dbs_sensor_residual_bias{job="dbsmooth",sensor="range"}', values: -0.5x20}
      - {series: 'dbs_sensor_noise{job="dbsmooth",sensor="range"}', values: 0.1x20}
      - {series: 'dbs_sensor_silence_seconds{job="dbsmooth",sensor="range"}', values: 1x20}
      - {series: 'dbs_sensor_residual_bias{job="dbsmooth",sensor="rssi"}', values: 4x20}
      - {series: 'dbs_sensor_noise{job="dbsmooth",sensor="rssi"}', values: 5x20}
      - {series: 'dbs_sensor_silence_seconds{job="dbsmooth",sensor="rssi"}', values: 1x20}
      - {series: 'dbs_sensor_residual_bias{job="dbsmooth",sensor="gone"}', values: 3x20}
      - {series: 'dbs_sensor_noise{job="dbsmooth",sensor="gone"}', values: 0.1x20}
      - {series: 'dbs_sensor_silence_seconds{job="dbsmooth",sensor="gone"}', values: 0+60x20}
    alert_rule_test:
      - {eval_time: 5m, alertname: DbsmoothSensorBiased}
      - eval_time: 15m
        alertname: DbsmoothSensorBiased
        exp_alerts:
          - exp_labels: {severity: warning, job: dbsmooth, sensor: range}
            exp_annotations: {summary: Sensor range is off by 5.0 times its noise.}

  - name: silence counts in each sensor's own rhythm
    interval: 1m
    input_series:
      - {series: 'dbs_sensor_silence_seconds{job="city",sensor="busy"}', values: 5x90}
      - {series: 'dbs_sensor_silence_seconds{job="city",sensor="rare"}', values: 0+60x39 0+60x29 0+60x20}
      - {series: 'dbs_sensor_silence_seconds{job="city",sensor="dead"}', values: 0+60x90}
      - {series: 'dbs_sensor_silence_seconds{job="city",sensor="*"}', values: 0+60x90}
      - {series: 'dbs_sensor_interval_seconds{job="city",sensor="rare"}', values: 600x90}
      - {series: 'dbs_sensor_interval_seconds{job="city",sensor="dead"}', values: 600x90}
    alert_rule_test:
      - {eval_time: 39m, alertname: DbsmoothSensorSilent}
      - eval_time: 81m
        alertname: DbsmoothSensorSilent
        exp_alerts:
          - exp_labels: {severity: warning, job: city, sensor: dead}
            exp_annotations: {summary: Sensor dead is silent while others report.}

  - name: a suspect is named, even if its tracks come and go
    interval: 1m
    input_series:
      - {series: 'dbs_sensor_fault{job="dbsmooth",sensor="A1",fault="stuck"}', values: 1 stale 1 stale 1 stale}
      - {series: 'dbs_sensor_fault{job="dbsmooth",sensor="A2"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 1m, alertname: DbsmoothSensorFaulty}
      - eval_time: 8m
        alertname: DbsmoothSensorFaulty
        exp_alerts:
          - exp_labels: {severity: warning, job: dbsmooth, sensor: A1, fault: stuck}
            exp_annotations: {summary: "Sensor A1 is suspected of a fault: stuck."}
      - {eval_time: 30m, alertname: DbsmoothSensorFaulty}
