// Ids short enough for a label, yet different from one another.

const MOST_LETTERS = 24;
const HEAD = 8;
const TAIL = 7;

// A long id keeps its two ends. Ids that then look alike also keep the part where they differ.
export function shortNames(ids) {
  const names = new Map();
  for (const group of groups(ids, (id) => abridge([...id], [])))
    tellApart(group, [], names);
  return names;
}

export function shorten(text) {
  return abridge([...text], []);
}

function tellApart(ids, places, names) {
  const spelt = ids.map((id) => [...id]);
  if (ids.length === 1) return names.set(ids[0], abridge(spelt[0], places));
  let place = 0;
  while (spelt.every((letters) => letters[place] === spelt[0][place])) place++;
  const kept = [...places, place];
  const parts = groups(ids, (id) => abridge([...id], kept));
  if (parts.length === 1) for (const id of ids) names.set(id, id);
  else for (const group of parts) tellApart(group, kept, names);
}

function abridge(letters, places) {
  if (letters.length <= MOST_LETTERS) return letters.join("");
  const isKept = (at) =>
    at < HEAD || at >= letters.length - TAIL || places.some((p) => at >= p - 2 && at <= p + 3);
  return letters.map((letter, at) => (isKept(at) ? letter : isKept(at - 1) ? "…" : "")).join("");
}

function groups(ids, keyOf) {
  const found = new Map();
  for (const id of ids) {
    const key = keyOf(id);
    if (!found.has(key)) found.set(key, []);
    found.get(key).push(id);
  }
  return [...found.values()];
}
