// The map: three canvases, each drawn again only when what it shows has changed.

import { Box, Camera } from "./camera.js";
import { drawCharts } from "./charts.js";
import { byId } from "./dom.js";
import { ZOOM_STEP, listenForGestures } from "./gestures.js";
import { drawGround } from "./ground.js";
import { drawMarks, drawTrails } from "./marks.js";
import { blank } from "./theme.js";

const REACH_PIXELS = 18;

// `view` is the page's shared state. `view.aim` says who steers the camera:
// "site" keeps everything in sight, "track" follows the picked track, "user" leaves it alone.
export class Stage {
  #camera = new Camera();
  #stale = new Set();
  #shown = [];
  #pointed = null;
  #requested = false;
  #fitted = false;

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

  sees(track) {
    return track.marks.every(({ x, y }) => this.#camera.sees(x, y));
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
    const { site, plane, tracks } = this.view;
    const camera = this.#camera;
    const picked = tracks.all.get(this.view.picked);
    const layer = (name) => blank(byId(name), camera.width, camera.height);
    if (site.layout === "charts") {
      for (const name of ["ground", "trails"]) layer(name);
      return drawCharts(layer("marks"), camera, site, picked);
    }
    if (this.view.aim === "track" && picked?.marks.length) camera.set(picked.marks[0].at(now));
    if (this.view.aim === "site" && (!this.#fitted || this.#stale.has("extent")))
      this.#keepInSight();
    const all = [...tracks.all.values()];
    if (camera.moved || this.#stale.has("ground")) drawGround(layer("ground"), camera, this.view);
    if (camera.moved || this.#stale.has("trails")) drawTrails(layer("trails"), camera, all, picked);
    const scene = { site, plane, tracks: all, picked, pointed: this.#pointed, now };
    this.#shown = drawMarks(layer("marks"), camera, scene);
    camera.moved = false;
    this.#stale.clear();
    if (now < tracks.movingUntil) this.refresh();
  }

  // The camera holds still for as long as it shows everything at a fair size.
  #keepInSight() {
    const camera = this.#camera;
    const [fixed, whole] = [this.#siteBox(), this.#siteBox()];
    const { bounds, layout } = this.view.site;
    if (layout === "globe" || !bounds) this.#addTracks(whole);
    if (whole.empty) return;
    const inSight =
      camera.sees(whole.west, whole.south, -8) && camera.sees(whole.east, whole.north, -8);
    const roaming = ["west", "south", "east", "north"].some((side) => whole[side] !== fixed[side]);
    whole.grow(roaming ? 0.15 : 0);
    if (!this.#fitted || !inSight || camera.scaleFor(whole) > 2.5 * camera.scale) camera.fit(whole);
    this.#fitted = true;
  }

  #siteBox() {
    const { site, sensors } = this.view;
    const box = new Box();
    if (site.layout === "globe") return box;
    const places = [
      ...(site.bounds ?? []),
      ...(site.floorPlan ?? []),
      ...sensors.map((s) => s.position),
    ];
    for (const [x, y] of places.filter(Boolean)) box.add(x, y);
    return box;
  }

  // A track that is still looking for its place counts only where nothing else gives a scale.
  #addTracks(box) {
    const tracks = [...this.view.tracks.all.values()];
    const settled = tracks.filter(({ status }) => status === "tracking");
    for (const track of box.empty || this.view.site.layout === "globe" ? tracks : settled) {
      for (const { x, y, major, trail } of track.marks) {
        box.add(x, y, track.status === "tracking" ? major * this.view.plane.stretch(y) : 0);
        for (let at = 0; at < trail.length; at += 16) box.add(trail[at], trail[at + 1]);
      }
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
