// The list of who is in which zone.

import { byId, element, setChildren, setText } from "./dom.js";
import { figure, percent } from "./format.js";

const MOST_EMPTY_ROWS = 12;
const MOST_CHIPS = 12;
const rows = new WeakMap();
const chips = new WeakMap();
const headings = new Map();
const NOWHERE = { name: "Elsewhere" };

export function showOccupants(view, onPick) {
  const { site, zones, floors } = view;
  const tracks = [...view.tracks.all.values()];
  floors.showCounts(tracks);
  byId("zone-section").hidden = zones.length === 0;
  if (!zones.length) return;
  const listed = zones.filter((zone) => zone.occupants.length || zones.length <= MOST_EMPTY_ROWS);
  const items = [null, ...site.floors.toReversed()].flatMap((floor) => {
    const here = listed.filter((zone) => zone.floor === floor);
    const heading = here.length && floor !== null && site.floors.length > 1;
    return [...(heading ? [headingOf(floor)] : []), ...here.map((z) => rowOf(z, view, onPick))];
  });
  NOWHERE.occupants = tracks.filter((track) => track.zone === "");
  if (NOWHERE.occupants.length) items.push(rowOf(NOWHERE, view, onPick));
  setChildren(byId("zone-list"), items);
  const occupied = zones.filter((zone) => zone.occupants.length).length;
  setText(byId("zone-count"), `${figure(occupied)} of ${figure(zones.length)} occupied`);
}

function headingOf(floor) {
  if (!headings.has(floor))
    headings.set(floor, element("li", "", element("span", "name floor", floor)));
  return headings.get(floor);
}

function rowOf(zone, view, onPick) {
  if (!rows.has(zone)) {
    const name = element("span", "name", zone.name);
    rows.set(zone, { item: element("li"), name, more: element("small") });
  }
  const { item, name, more } = rows.get(zone);
  const shown = zone.occupants.slice(0, MOST_CHIPS).map((track) => chipOf(track, view, onPick));
  const rest = zone.occupants.length - shown.length;
  setText(more, `and ${figure(rest)} more`);
  setChildren(item, [name, ...shown, ...(rest ? [more] : [])]);
  return item;
}

function chipOf(track, view, onPick) {
  if (!chips.has(track)) {
    const chip = element("button", "", element("bdi"), element("small"));
    chip.title = track.id;
    chip.style.setProperty("--colour", track.colour);
    chip.onclick = () => onPick(track.id === view.picked ? "" : track.id);
    chips.set(track, chip);
  }
  const [chip, { text, level }] = [chips.get(track), track.condition(view.site)];
  chip.ariaPressed = String(track.id === view.picked);
  chip.dataset.level = level;
  setText(chip.firstChild, track.shortId);
  setText(chip.lastChild, level === "idle" ? text : percent(track.zoneProbability));
  return chip;
}
