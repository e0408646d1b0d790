// Which floors are on the map: one, or all of a small building side by side.

import { Box } from "./camera.js";
import { byId, element, setText } from "./dom.js";

const MOST_SIDE_BY_SIDE = 3;
const GAP = 0.1;
const ALL = null;

export class Floors {
  box = new Box();
  #names;
  #chosen;
  #pitch = { x: 0, y: 0 };
  #buttons = new Map();

  // A site with no floors has one, whose name is empty. A reload keeps the user's choice.
  constructor({ site, zones, sensors, floors: before }, onChange) {
    this.#names = site.floors.length ? site.floors : [""];
    const hasShape = site.bounds || zones.length || sensors.some(({ position }) => position);
    const fits = this.#names.length > 1 && this.#names.length <= MOST_SIDE_BY_SIDE;
    const offersAll = fits && hasShape && site.layout === "local" && !site.tiles;
    const choices = [...(offersAll ? [ALL] : []), ...this.#names];
    for (const name of choices) {
      const button = element("button", "", name ?? "All", element("span"));
      button.onclick = () => onChange(this.#choose(name));
      this.#buttons.set(name, button);
    }
    byId("floors").replaceChildren(...this.#buttons.values());
    byId("floors").hidden = this.#names.length < 2;
    this.#choose(before && choices.includes(before.#chosen) ? before.#chosen : choices[0]);
  }

  get shown() {
    return this.#chosen === ALL ? this.#names : [this.#chosen];
  }

  #choose(name) {
    this.#chosen = name;
    for (const [each, button] of this.#buttons) button.ariaPressed = String(each === name);
  }

  // Makes sure that a floor is shown, and says whether that took a change.
  turnTo(name) {
    const isHidden = this.#names.includes(name) && !this.shown.includes(name);
    if (isHidden) this.#choose(name);
    return isHidden;
  }

  // Sets floors that each fill `box` in a row or a stack, whichever shows them larger.
  // Says whether they have moved.
  arrange(box, camera) {
    const before = this.#pitch;
    const [width, height] = [box.east - box.west, box.north - box.south];
    const gap = GAP * Math.max(width, height);
    this.box = box;
    this.#pitch = { x: 0, y: 0 };
    if (this.#chosen === ALL) {
      const pitches = [
        { x: width + gap / 2, y: 0 },
        { x: 0, y: height + gap },
      ];
      const [row, stack] = pitches.map((pitch) => camera.scaleFor(this.spread(box, pitch)));
      this.#pitch = pitches[row >= stack ? 0 : 1];
    }
    return before.x !== this.#pitch.x || before.y !== this.#pitch.y;
  }

  // How far from its true place a floor is drawn.
  offset(name) {
    const index = Math.max(this.#names.indexOf(name), 0);
    return { x: index * this.#pitch.x, y: index * this.#pitch.y };
  }

  // The box around all the floors that are shown.
  spread(box, pitch = this.#pitch) {
    const [whole, last] = [Object.assign(new Box(), box), this.#names.length - 1];
    whole.add(box.east + last * pitch.x, box.north + last * pitch.y);
    return whole;
  }

  showCounts(tracks) {
    for (const [name, button] of this.#buttons) {
      const count = tracks.filter((track) => track.floor === name).length;
      setText(button.lastChild, count ? String(count) : "");
    }
  }
}
