// The map: four canvases, each drawn again only when what it shows has changed.

import { Box, Camera } from "./camera.js";
import { drawCharts } from "./charts.js";
import { byId } from "./dom.js";
import { ZOOM_STEP, listenForGestures } from "./gestures.js";
import { drawGround } from "./ground.js";
import { drawMarks, drawTrails } from "./marks.js";
import { blank } from "./theme.js";

const REACH_PIXELS = 18;
const CLOSEST_METRES = 50;

// `view` is the page's shared state. `view.aim` says who steers the camera:
// "site" keeps everything in sight, "track" follows the picked track, "user" leaves it alone.
export class Stage {
  #camera = new Camera();
  #stale = new Set();
  #shown = [];
  #pointed = null;
  #requested = false;
  #fitted = false;
  #cameFromSite = false;

  constructor(view, onPick) {
    this.view = view;
    const steer =
      (move) =>
      (...amounts) => {
        move(...amounts);
        this.refresh();
      };
    const actions = {
      pan: steer((right, down) => {
        view.aim = "user";
        this.#camera.pan(right, down);
      }),
      zoom: steer((factor, left, top) => {
        if (view.aim === "site") view.aim = "user";
        this.#camera.zoom(factor, left, top);
      }),
      fit: () => this.fit(),
      point: steer((left, top) => {
        this.#pointed = this.#trackAt(left, top);
        byId("marks").classList.toggle("over-track", Boolean(this.#pointed));
      }),
      click: (left, top) =>
        view.site?.layout !== "charts" && onPick(this.#trackAt(left, top)?.id ?? ""),
    };
    listenForGestures(byId("marks"), actions);
    byId("zoom-in").addEventListener("click", () => actions.zoom(ZOOM_STEP));
    byId("zoom-out").addEventListener("click", () => actions.zoom(1 / ZOOM_STEP));
    byId("fit").addEventListener("click", actions.fit);
    new ResizeObserver(([{ contentRect }]) => {
      this.#camera.set({ width: contentRect.width, height: contentRect.height });
      this.#fitted = false;
      this.refresh();
    }).observe(byId("stage"));
  }

  fit() {
    this.view.aim = "site";
    this.#fitted = false;
    this.refresh();
  }

  changeFloor() {
    if (this.view.aim === "track") this.view.aim = "user";
    this.#camera.moved = true;
    this.refresh();
  }

  // Shows a track: on its floor, large enough to see, and with the map scrolled onto the screen.
  reveal(track) {
    const { view } = this;
    const camera = this.#camera;
    const { top, bottom } = byId("stage").getBoundingClientRect();
    if (top < 0 || bottom > innerHeight + 1) byId("stage").scrollIntoView();
    if (!track.marks.length) return;
    if (view.floors.turnTo(track.floor)) camera.moved = true;
    const lens = camera.shifted(view.floors.offset(track.floor));
    const box = new Box();
    this.#addTrack(box, track, true);
    const [{ x, y }] = track.marks;
    box.add(x, y, CLOSEST_METRES * view.plane.stretch(y));
    const scale = camera.scaleFor(box.grow(0.5));
    const isSpeck = scale > 5 * camera.scale;
    if (!isSpeck && track.marks.every((mark) => lens.sees(mark.x, mark.y, -REACH_PIXELS))) return;
    this.#cameFromSite ||= view.aim === "site";
    view.aim = "track";
    if (isSpeck) camera.set({ scale });
  }

  letGo() {
    if (this.view.aim === "track" && this.#cameFromSite) this.fit();
    else if (this.view.aim === "track") this.view.aim = "user";
    this.#cameFromSite = false;
  }

  // Draws the marks at the next animation frame, and with them the named layers.
  refresh(...layers) {
    for (const layer of layers) this.#stale.add(layer);
    if (this.#requested) return;
    this.#requested = true;
    requestAnimationFrame(() => {
      this.#requested = false;
      if (this.view.site) this.#draw(performance.now());
    });
  }

  #draw(now) {
    const { site, plane, tracks, floors, tiles } = this.view;
    const camera = this.#camera;
    const picked = tracks.all.get(this.view.picked);
    const layer = (name) => blank(byId(name), camera.width, camera.height);
    if (site.layout === "charts") {
      for (const name of ["tiles", "ground", "trails"]) layer(name);
      return drawCharts(layer("marks"), camera, site, picked);
    }
    if (floors.arrange(this.#siteBox(), camera)) [this.#fitted, camera.moved] = [false, true];
    if (this.view.aim === "track" && picked?.marks.length) {
      if (floors.turnTo(picked.floor)) camera.moved = true;
      const [at, offset] = [picked.marks[0].at(now), floors.offset(picked.floor)];
      camera.set({ x: at.x + offset.x, y: at.y + offset.y });
    }
    if (this.view.aim === "site" && (!this.#fitted || this.#stale.has("extent")))
      this.#keepInSight();
    const all = [...tracks.all.values()];
    const isStale = (name) => camera.moved || this.#stale.has(name);
    const lenses = new Map(floors.shown.map((name) => [name, camera.shifted(floors.offset(name))]));
    const scene = { site, plane, lenses, tracks: all, picked, pointed: this.#pointed, now };
    if (tiles && isStale("tiles")) tiles.draw(layer("tiles"), camera);
    if (isStale("ground")) drawGround(layer("ground"), camera, lenses, this.view);
    if (isStale("trails")) drawTrails(layer("trails"), scene);
    this.#shown = drawMarks(layer("marks"), camera, scene);
    camera.moved = false;
    this.#stale.clear();
    if (now < tracks.movingUntil) this.refresh();
  }

  // The camera holds still for as long as it shows everything at a fair size.
  #keepInSight() {
    const camera = this.#camera;
    const { site, floors, zones, sensors } = this.view;
    const [fixed, whole] = [floors.spread(this.#siteBox()), floors.spread(this.#siteBox())];
    const hasRooms = zones.length > 0 && sensors.some(({ position }) => position);
    if (site.layout === "globe" || !(site.bounds || hasRooms || floors.shown.length > 1))
      this.#addTracks(whole);
    if (whole.empty) return;
    const inSight =
      camera.sees(whole.west, whole.south, -8) && camera.sees(whole.east, whole.north, -8);
    const roaming = ["west", "south", "east", "north"].some((side) => whole[side] !== fixed[side]);
    whole.grow(roaming ? 0.15 : 0);
    if (!this.#fitted || !inSight || camera.scaleFor(whole) > 2.5 * camera.scale) camera.fit(whole);
    this.#fitted = true;
  }

  #siteBox() {
    const { site, sensors, zones } = this.view;
    const box = new Box();
    for (const { west, south, east, north } of zones.map((zone) => zone.box)) {
      box.add(west, south);
      box.add(east, north);
    }
    if (site.layout === "globe") return box;
    const places = [
      ...(site.bounds ?? []),
      ...(site.floorPlan ?? []),
      ...sensors.map((s) => s.position),
    ];
    for (const [x, y] of places.filter(Boolean)) box.add(x, y);
    return box;
  }

  // Ellipses, and tracks that are still looking for their place, count only where nothing else
  // gives a scale.
  #addTracks(box) {
    const isBare = box.empty;
    for (const track of this.view.tracks.all.values()) {
      const isSettled = track.status === "tracking";
      if (isSettled || isBare || this.view.site.layout === "globe")
        this.#addTrack(box, track, isSettled && isBare);
    }
  }

  #addTrack(box, track, withEllipse) {
    for (const { x, y, major, trail } of track.marks) {
      box.add(x, y, withEllipse ? major * this.view.plane.stretch(y) : 0);
      for (let at = 0; at < trail.length; at += 16) box.add(trail[at], trail[at + 1]);
    }
  }

  #trackAt(left, top) {
    let [nearest, least] = [null, REACH_PIXELS];
    for (const each of this.#shown) {
      const distance = Math.hypot(each.left - left, each.top - top);
      if (distance < least) [nearest, least] = [each.track, distance];
    }
    return nearest;
  }
}
