// The side panel: the list of tracks, the picked track's numbers, and the sensors.

import { byId, element, setChildren, setText } from "./dom.js";
import { duration, figure, fixed, length, measurement, moment, percent } from "./format.js";

const MOST_SENSOR_ROWS = 200;
const OLD_SECONDS = 10;
const URGENCY = { bad: 0, warn: 1, idle: 2, good: 2 };
const alphabet = new Intl.Collator(undefined, { numeric: true });
const rows = new WeakMap();

// The row of a track or a sensor, which lives as long as its owner.
function rowOf(owner, tag) {
  if (!rows.has(owner)) {
    const [name, number, state] = ["name", "figure", "state"].map((part) => element("span", part));
    const body = element(tag, "row", element("i"), name, number, state);
    name.textContent = name.title = owner.label ?? owner.id;
    if (owner.colour) body.style.setProperty("--colour", owner.colour);
    rows.set(owner, { item: element("li", "", body), body, number, state });
  }
  return rows.get(owner);
}

export function showTracks(view, onPick) {
  const { tracks, site, plane, picked } = view;
  const lost = (track) => track.status === "diverged";
  const sorted = [...tracks.all.values()].sort(
    (a, b) => lost(b) - lost(a) || alphabet.compare(a.id, b.id),
  );
  setChildren(
    byId("track-list"),
    sorted.map((track) => {
      const { item, body, number, state } = rowOf(track, "button");
      const { text, level } = track.condition(site);
      const reach = Math.max(...track.marks.map((mark) => mark.major));
      body.onclick ??= () => onPick(track.id === view.picked ? "" : track.id);
      body.ariaPressed = String(track.id === picked);
      setText(
        number,
        track.marks.length ? `±${length(Number(reach.toPrecision(2)), plane.unit)}` : "",
      );
      setText(state, text, level);
      return item;
    }),
  );
  const some = sorted.length < tracks.total ? `${figure(sorted.length)} of ` : "";
  setText(byId("track-count"), some + figure(tracks.total));
}

export function showPicked({ tracks, picked, site, plane, aim }) {
  const track = tracks.all.get(picked);
  byId("detail").hidden = !track?.facts;
  if (!track?.facts) return;
  setText(byId("detail-id"), track.id);
  byId("detail").style.setProperty("--colour", track.colour);
  byId("follow").ariaPressed = String(aim === "track");
  const texts = [
    ["Status", track.condition(site).text],
    ["Time", moment(track.t)],
    ...(track.age >= OLD_SECONDS ? [["Age", duration(Math.round(track.age))]] : []),
    ...(site.ownModel ? stateFacts(track.facts) : placeFacts(track, site, plane)),
  ].flat();
  const list = byId("facts");
  if (list.children.length !== texts.length) {
    list.replaceChildren(...texts.map((_, index) => element(index % 2 ? "dd" : "dt")));
  }
  texts.forEach((text, index) => setText(list.children[index], text));
}

function stateFacts({ state, deviations }) {
  return state.map((mean, index) => [`State ${index}`, measurement(mean, deviations[index])]);
}

function placeFacts({ facts, marks: [mark] }, site, plane) {
  const { x, y, z, vx, vy, vz, cov_zz, latitude, longitude } = facts;
  return [
    facts.zone !== null && ["Zone", `${facts.zone || "none"}, ${percent(facts.zone_probability)}`],
    facts.floor !== null && ["Floor", facts.floor],
    site.layout === "local" && ["Position", `${fixed(x)}, ${fixed(y)} m`],
    latitude !== null && ["Lat, lon", `${fixed(latitude, 6)}, ${fixed(longitude, 6)}`],
    z !== null && ["Height", `${fixed(z)} ± ${fixed(Math.sqrt(cov_zz))} m`],
    ["Speed", `${fixed(Math.hypot(vx, vy, vz ?? 0))} m/s`],
    mark && ["95% region", `±${figure(mark.major)} by ±${length(mark.minor, plane.unit)}`],
  ].filter(Boolean);
}

export function showSensors(sensors) {
  byId("sensor-section").hidden = sensors.length === 0;
  const sorted = [...sensors].sort((a, b) => URGENCY[a.health.level] - URGENCY[b.health.level]);
  setChildren(
    byId("sensor-list"),
    sorted.slice(0, MOST_SENSOR_ROWS).map((sensor) => {
      const { item, body, number, state } = rowOf(sensor, "div");
      body.dataset.level = sensor.health.level;
      body.title = sensor.health.hint ?? "";
      setText(number, sensor.health.figure ?? "");
      setText(state, sensor.health.text);
      return item;
    }),
  );
  const well = sensors.filter(({ health }) => health.level === "good").length;
  setText(byId("sensor-count"), `${figure(well)} of ${figure(sensors.length)} healthy`);
}
