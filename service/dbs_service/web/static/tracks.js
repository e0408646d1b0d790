// The tracks as the page knows them, built up from the service's frames.

import { duration } from "./format.js";
import { shortNames } from "./names.js";
import { TRACK_COLOURS } from "./theme.js";

const CHI_SQUARE_95 = 5.991;
const LONGEST_GLIDE_MS = 600;
const MOST_RECENT_POINTS = 120;
const QUIET_SECONDS = 5;
const LEVELS = { tracking: "good", initialising: "warn", ambiguous: "warn", diverged: "bad" };
const still = matchMedia("(prefers-reduced-motion: reduce)");

// The half axes and the angle of the region that holds 95% of a 2-D Gaussian.
export function region(xx, xy, yy) {
  const mean = (xx + yy) / 2;
  const spread = Math.hypot((xx - yy) / 2, xy);
  return {
    major: Math.sqrt(CHI_SQUARE_95 * Math.max(mean + spread, 0)),
    minor: Math.sqrt(CHI_SQUARE_95 * Math.max(mean - spread, 0)),
    angle: Math.atan2(2 * xy, xx - yy) / 2,
  };
}

// One moving point. `recent` holds the filtered points that the smoothed `trail` has yet to reach.
class Mark {
  trail = [];
  recent = [];
  #glide = null;

  constructor(colour) {
    this.colour = colour;
  }

  forgetWay() {
    [this.recent, this.#glide] = [[], null];
  }

  moveTo(t, x, y, covariance, now) {
    const from = this.#glide ? this.at(now) : { x, y };
    const wait = now - (this.#glide?.began ?? now);
    this.#glide = { from, began: now, time: still.matches ? 0 : Math.min(wait, LONGEST_GLIDE_MS) };
    Object.assign(this, { x, y }, region(...covariance));
    this.recent.push({ t, x, y });
    if (this.recent.length > MOST_RECENT_POINTS) this.recent.shift();
  }

  // Where to draw it: on its way from the last estimate to the newest.
  at(now) {
    const { from, began, time } = this.#glide;
    const share = time > 0 ? Math.max(0, Math.min(1, (now - began) / time)) : 1;
    return { x: from.x + share * (this.x - from.x), y: from.y + share * (this.y - from.y) };
  }
}

class Track {
  marks = [];
  rows = [];
  recentStates = [];
  arrivals = 0;

  constructor(id, born, serial) {
    Object.assign(this, { id, born, serial, colour: TRACK_COLOURS[serial % TRACK_COLOURS.length] });
  }

  // Seconds since its newest estimate's own time, by the service's clock; NaN if that is no date.
  get age() {
    return (performance.now() - this.stampedAt) / 1000;
  }

  // The word and the level of alarm to show. Old readings that keep coming are a replay, which
  // shows its age but is not greyed out.
  condition(site) {
    const silence = (performance.now() - this.heardAt) / 1000;
    const patience = Math.max(QUIET_SECONDS, 3 * site.step, 2 * site.lag);
    const level = LEVELS[this.status] ?? "warn";
    if (this.status === "diverged") return { text: this.status, level };
    if (this.age > patience) {
      const isReplay = this.arrivals > 2 && silence <= patience;
      return { text: `${duration(Math.round(this.age))} ago`, level: isReplay ? level : "idle" };
    }
    if (silence > patience) return { text: `quiet ${duration(Math.round(silence))}`, level: "idle" };
    return { text: this.status, level };
  }
}

export class Tracks {
  all = new Map();
  total = 0;
  version = 0;
  movingUntil = 0;
  #serial = 0;

  constructor(site, plane) {
    Object.assign(this, { site, plane });
  }

  // Takes in a frame, and says whether any trail changed.
  apply(frame, whole) {
    const now = performance.now();
    const known = this.all;
    this.all = new Map();
    for (const news of frame.tracks) {
      let track = known.get(news.id);
      if (news.status) {
        if (track?.born !== news.born) track = new Track(news.id, news.born, this.#serial++);
        this.#update(track, news, whole, now);
      }
      if (track) this.all.set(news.id, track);
    }
    // A track that came into the frame with no news of its own needs a whole frame to be drawn.
    this.version = this.all.size === frame.tracks.length ? frame.version : 0;
    this.total = frame.total;
    if ([...this.all.values()].some((track) => track.shortId === undefined))
      for (const [id, label] of shortNames([...this.all.keys()])) this.all.get(id).shortId = label;
    return (
      frame.tracks.some((news) => news.trail) || [...known.keys()].some((id) => !this.all.has(id))
    );
  }

  #update(track, news, whole, now) {
    const moved = news.t !== track.t;
    const [floor, trailFloor] = [news.floor ?? "", news.trail_floor ?? ""];
    for (const mark of track.marks) {
      if (floor !== track.floor) mark.forgetWay();
      if (trailFloor !== track.trailFloor) mark.trail = [];
    }
    const hasMoved = moved || floor !== track.floor;
    Object.assign(track, { status: news.status, t: news.t, facts: news.facts, floor, trailFloor });
    Object.assign(track, { zone: news.zone, zoneProbability: news.zone_probability });
    track.arrivals += moved;
    track.stampedAt = now - 1000 * news.age;
    track.heardAt = now - 1000 * news.silence;
    if (this.site.layout === "charts") return this.#chart(track, news, whole);
    news.marks.forEach(([east, north, ...covariance], index) => {
      const colour = TRACK_COLOURS[(track.serial + index) % TRACK_COLOURS.length];
      const mark = (track.marks[index] ??= new Mark(colour));
      if (hasMoved || mark.x === undefined) {
        mark.moveTo(news.t, this.plane.x(east), this.plane.y(north), covariance, now);
        this.movingUntil = now + LONGEST_GLIDE_MS;
      }
      if (news.trail) this.#extend(mark, news, 2 * index, whole);
    });
  }

  #extend(mark, { trail, trail_t }, column, whole) {
    if (whole) mark.trail = [];
    for (let at = column; at < trail.length; at += this.site.width) {
      mark.trail.push(this.plane.x(trail[at]), this.plane.y(trail[at + 1]));
    }
    mark.trail.splice(0, mark.trail.length - 2 * this.site.trail);
    mark.recent = mark.recent.filter((point) => point.t > trail_t);
  }

  #chart(track, { t, trail = [], facts }, whole) {
    if (whole) track.rows = [];
    for (let at = 0; at < trail.length; at += this.site.width) {
      track.rows.push(trail.slice(at, at + this.site.width));
    }
    track.rows.splice(0, track.rows.length - this.site.trail);
    if (facts && t !== track.recentStates.at(-1)?.t) track.recentStates.push({ t, ...facts });
    track.recentStates.splice(0, track.recentStates.length - this.site.trail);
  }
}
