// The figures along the top, and the health of each sensor. All of it comes from `/metrics`.

import { byId, element, setText } from "./dom.js";
import { duration, figure, fixed, percent } from "./format.js";
import { Metrics } from "./metrics.js";
import { COLOURS, blank } from "./theme.js";

const WINDOW_READINGS = 5;
const SPARK_POINTS = 30;
const SILENT_SECONDS = 60;
const MISSED_READINGS = 5;
const BIAS_IN_NOISES = 2;
const OUTLIER_SHARE = 0.3;
const SENSOR_METRICS = {
  readings: "dbs_sensor_readings_total",
  silence: "dbs_sensor_silence_seconds",
  interval: "dbs_sensor_interval_seconds",
  bias: "dbs_sensor_residual_bias",
  noise: "dbs_sensor_noise",
  outliers: "dbs_sensor_outlier_ratio",
};
const UNITS = { rssi: "dB", bearing: "rad" };

export const UNHEARD = { text: "unheard", level: "idle" };

const perSecond = (value) => `${figure(Number(value.toPrecision(3)))}/s`;
const refusals = (now) => [
  ...now.by("dbs_refused_total", "reason"),
  ...[...now.by("dbs_readings_total", "outcome")].filter(([outcome]) => outcome !== "accepted"),
];

const TILES = [
  {
    name: "Readings",
    hint: "Readings that reached the tracks.",
    read: (now, then) => now.rate("dbs_readings_total", then),
    show: perSecond,
  },
  {
    name: "Latency, p99",
    hint: "From the reading that closes a step to its filtered estimate.",
    read: (now, then) => now.quantile(0.99, "dbs_filtered_latency_seconds", then),
    show: duration,
    level: (seconds) => (seconds > 5 ? "bad" : seconds > 0.5 ? "warn" : ""),
  },
  {
    name: "Smoothing delay",
    hint: "The mean age of a smoothed estimate when it is published.",
    read: (now, then) => now.mean("dbs_smoothed_age_seconds", then),
    show: duration,
  },
  {
    name: "Innovation",
    hint: "The median normalised innovation: near 1 when the noise settings suit the sensors.",
    read: (now, then) => now.quantile(0.5, "dbs_normalised_innovation", then),
    show: fixed,
    level: (value) => (value > 3 ? "warn" : ""),
  },
  {
    name: "Effective particles",
    hint: "The mean effective sample size, as a share of the particles.",
    read: (now, then) => now.mean("dbs_effective_sample_ratio", then),
    show: percent,
  },
  {
    name: "Diverged tracks",
    hint: "Tracks that have lost their tag and are looking for it.",
    read: (now) => now.by("dbs_tracks", "status").get("diverged"),
    show: figure,
    level: (count) => (count > 0 ? "bad" : "good"),
  },
];

export class Vitals {
  brokerLost = false;
  #run = null;
  #history = [];
  #tiles = TILES.map((tile) => {
    const [number, spark] = [element("b", "", "–"), element("canvas")];
    const node = element("div", "", element("dt", "", tile.name), element("dd", "", number, spark));
    node.title = tile.hint;
    byId("vitals").append(node);
    return { ...tile, number, spark, values: [] };
  });

  update(text, { site, sensors }) {
    const now = new Metrics(text);
    if (this.#run !== site.run) [this.#run, this.#history] = [site.run, []];
    // The first time round there is no rate, and a histogram covers the service's whole life.
    const then = this.#history[0] ?? Object.assign(new Metrics(), { at: NaN });
    this.#history = [...this.#history, now].slice(-WINDOW_READINGS);
    this.brokerLost = now.sum("dbs_mqtt_connected") === 0;
    for (const tile of this.#tiles) showTile(tile, tile.read(now, then));
    judgeSensors(now, sensors);
    showRefusals(now);
  }
}

function showTile(tile, value) {
  const known = Number.isFinite(value);
  const level = (known && tile.level?.(value)) || "plain";
  setText(tile.number, known ? tile.show(value) : "–", level);
  if (known) tile.values = [...tile.values, value].slice(-SPARK_POINTS);
  const [width, height] = [tile.spark.clientWidth, tile.spark.clientHeight];
  const context = blank(tile.spark, width || 1, height || 1);
  const most = 1.15 * Math.max(...tile.values) || 1;
  context.beginPath();
  tile.values.forEach((each, index) => {
    context.lineTo(
      (width * index) / Math.max(tile.values.length - 1, 1),
      (height - 2) * (1 - each / most) + 1,
    );
  });
  context.strokeStyle = context.fillStyle = COLOURS[level] ?? COLOURS.accent;
  context.lineWidth = 1.5;
  context.stroke();
  if (tile.values.length < 2) return;
  context.lineTo(width, height);
  context.lineTo(0, height);
  context.globalAlpha = 0.12;
  context.fill();
}

function judgeSensors(now, sensors) {
  const series = Object.entries(SENSOR_METRICS).map(([key, name]) => [key, now.by(name, "sensor")]);
  const faults = new Map(now.raised("dbs_sensor_fault").map((each) => [each.sensor, each.fault]));
  const states = sensors.map(({ id }) => ({
    ...Object.fromEntries(series.map(([key, values]) => [key, values.get(id)])),
    fault: faults.get(id),
    isMany: id === "*",
  }));
  const anyHeard = states.some((state) => state.readings && !isSilent(state));
  sensors.forEach((sensor, at) => (sensor.health = health(sensor.kind, anyHeard, states[at])));
}

function isSilent({ silence, interval = 0, isMany }) {
  return !isMany && silence > Math.max(SILENT_SECONDS, MISSED_READINGS * interval);
}

// When every sensor is silent the tags are away, which is no fault of a sensor.
function health(kind, anyHeard, state) {
  const { readings, silence, bias, noise, outliers, fault } = state;
  if (fault) return { text: `suspect: ${fault}`, level: "bad", suspect: true };
  if (!readings) return UNHEARD;
  if (isSilent(state))
    return { text: `silent ${duration(silence)}`, level: anyHeard ? "bad" : "idle" };
  const offset = `${bias < 0 ? "−" : "+"}${fixed(Math.abs(bias), kind === "rssi" ? 1 : 2)} ${UNITS[kind] ?? "m"}`;
  const facts = {
    figure: offset,
    hint: `Mean residual ${offset}, ${percent(outliers)} outliers, ${figure(readings)} readings`,
  };
  if (Math.abs(bias) > BIAS_IN_NOISES * noise) return { ...facts, text: "biased", level: "warn" };
  if (outliers > OUTLIER_SHARE) return { ...facts, text: "erratic", level: "warn" };
  return { ...facts, text: "healthy", level: "good" };
}

function showRefusals(now) {
  const counts = refusals(now)
    .filter(([, count]) => count > 0)
    .map(([reason, count]) => `${figure(count)} ${reason.replaceAll("_", " ")}`);
  byId("refused").hidden = counts.length === 0;
  setText(byId("refused"), `Arrived but not used: ${counts.join(", ")}.`);
}
