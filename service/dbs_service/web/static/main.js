// Starts the page, and keeps it fed for as long as it is open.

import { byId, setText } from "./dom.js";
import { duration } from "./format.js";
import { loadFloorPlan } from "./ground.js";
import { Floors } from "./floors.js";
import { showOccupants } from "./occupants.js";
import { showPicked, showSensors, showTracks } from "./panel.js";
import { planeFor } from "./planes.js";
import { get, hasToken, rest, useToken } from "./service.js";
import { Stage } from "./stage.js";
import { Tiles } from "./tiles.js";
import { Tracks } from "./tracks.js";
import { UNHEARD, Vitals } from "./vitals.js";
import { Zone, fillZones } from "./zones.js";

const FRAME_MS = 200;
const LIST_MS = 600;
const VITALS_MS = 2000;
const RETRY_MS = 1000;

const view = { site: null, picked: "", search: "", aim: "site", connected: false };
const stage = new Stage(view, pick);
const vitals = new Vitals();

function pick(id) {
  if (!view.site) return;
  view.picked = id;
  const track = view.tracks.all.get(id);
  if (track) stage.reveal(track);
  else stage.letGo();
  stage.refresh("trails");
  showLists();
  showPicked(view);
}

function showLists() {
  showTracks(view, pick);
  showOccupants(view, pick);
}

function notify(text) {
  byId("notice").hidden = !text;
  setText(byId("notice"), text);
}

function example({ sensors: [sensor], ownModel }) {
  if (ownModel) return '{"value": [1.5, null, 0.2]}';
  if (sensor?.kind === "gnss") return '{"lat": 48.8584, "lon": 2.2945, "accuracy": 5}';
  if (sensor?.id === "*" && sensor.kind === "rssi")
    return '{"sensor": "gateway1", "value": -95, "lat": 48.8584, "lon": 2.2945}';
  const name = JSON.stringify(sensor?.id ?? "");
  if (sensor?.kind === "position") return `{"sensor": ${name}, "x": 3.5, "y": 2.0}`;
  return `{"sensor": ${name}, "value": ${{ rssi: -68, range: 6.14 }[sensor?.kind] ?? 0.5}}`;
}

async function loadSite() {
  const site = await (await get("live/site")).json();
  // The page's own security policy names the tile server.
  if (view.site && view.site.tiles?.url !== site.tiles?.url) location.reload();
  const plane = planeFor(site);
  const sensors = site.sensors.map((sensor) => ({
    ...sensor,
    position: site.layout === "local" ? sensor.position : null,
    label: sensor.id === "*" ? `Any ${sensor.kind === "rssi" ? "gateway" : "source of fixes"}` : sensor.id,
    health: UNHEARD,
  }));
  Object.assign(view, { site, plane, sensors, tracks: new Tracks(site, plane), plans: new Map() });
  view.zones = site.zones.map((zone) => new Zone(zone, plane));
  view.floors = new Floors(view, () => stage.changeFloor());
  view.tiles = site.tiles && new Tiles(site.tiles, plane, () => stage.refresh("tiles"), notify);
  // A drawn map is turned light on dark. A photograph, going by its address, is only dimmed.
  byId("tiles").classList.toggle("photo", /jpe?g|satellite|imagery/i.test(site.tiles?.url));
  byId("credit").hidden = !site.tiles?.credit;
  setText(byId("credit"), site.tiles?.credit ?? "");
  document.body.classList.toggle("charts", site.layout === "charts");
  document.body.classList.toggle("no-sensors", !sensors.some(({ position }) => position));
  setText(byId("lag"), `Smoothed, ${duration(site.lag)} lag`);
  setText(byId("topics"), site.topics.join("\n"));
  setText(byId("example-topic"), site.exampleTopic);
  setText(byId("example"), example(site));
  notify("");
  showSensors(sensors);
  for (const floor of site.plans) {
    const image = await (await get("live/floor-plan", { floor })).blob();
    const plan = await loadFloorPlan(image).catch(() => {
      const key = floor ? `floors.${floor}.plan` : "view.floor_plan";
      notify(`The floor plan is not an image that this browser can read. Check ${key}.`);
    });
    if (plan) view.plans.set(floor, plan);
  }
  if (view.aim === "site" || site.layout === "globe") stage.fit();
  stage.refresh("tiles", "ground", "trails");
}

// The next frame is asked for only when the last is in, so a slow browser just asks less often.
async function followTracks() {
  const { site, tracks } = view;
  let [listedAt, searched] = [-Infinity, view.search];
  for (;;) {
    const began = performance.now();
    const since = view.search === searched ? tracks.version : 0;
    searched = view.search;
    const query = { run: site.run, since, search: searched, pick: view.picked };
    const frame = await (await get("live/frame", query)).json();
    stage.refresh("extent", ...(tracks.apply(frame, since === 0) ? ["trails"] : []));
    if (fillZones(view.zones, tracks)) stage.refresh("ground");
    if (site.layout === "charts" && !tracks.all.has(view.picked))
      view.picked = frame.tracks[0]?.id ?? "";
    if (site.ownModel && site.layout === "local" && frame.tracks[0]?.marks?.length === 0) {
      notify("An index in view.positions lies beyond the model's state. Indices count from 0.");
    }
    byId("empty").hidden = tracks.total > 0;
    showConnection(true);
    showPicked(view);
    if (began - listedAt > LIST_MS || since === 0) {
      showLists();
      listedAt = began;
    }
    await rest(FRAME_MS - (performance.now() - began));
  }
}

function showConnection(connected, otherwise = "Reconnecting") {
  view.connected = connected;
  document.body.classList.toggle("stale", !connected);
  if (!connected) setText(byId("connection"), otherwise, "bad");
  else if (vitals.brokerLost) setText(byId("connection"), "Broker lost", "bad");
  else setText(byId("connection"), "Live", "good");
}

async function askForToken() {
  showConnection(false, "Locked");
  const hint = hasToken() ? "That token was refused. " : "";
  setText(byId("login-hint"), `${hint}Enter the token that the service was started with.`);
  byId("empty").hidden = true;
  byId("login").hidden = false;
  byId("token").select();
  await new Promise((resolve) => {
    byId("login").onsubmit = (event) => resolve(event.preventDefault());
  });
  useToken(byId("token").value);
  byId("login").hidden = true;
}

async function stayConnected() {
  for (;;) {
    try {
      await loadSite();
      await followTracks();
    } catch (error) {
      console.info("The feed stopped:", error);
      if (error.status === 401) {
        await askForToken();
      } else {
        showConnection(false);
        await rest(RETRY_MS);
      }
    }
  }
}

async function followVitals() {
  for (;;) {
    const text =
      view.connected &&
      (await get("metrics")
        .then((reply) => reply.text())
        .catch(() => ""));
    if (text) {
      vitals.update(text, view);
      showSensors(view.sensors);
      stage.refresh("ground");
    }
    await rest(view.connected ? VITALS_MS : FRAME_MS);
  }
}

byId("search").addEventListener("input", (event) => {
  view.search = event.target.value;
});
byId("follow").addEventListener("click", () => {
  view.aim = view.aim === "track" ? "user" : "track";
  stage.refresh();
});
byId("unpick").addEventListener("click", () => pick(""));
document.addEventListener("keydown", (event) => event.key === "Escape" && pick(""));

stayConnected();
followVitals();
