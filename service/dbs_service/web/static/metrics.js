// One reading of `/metrics`, in Prometheus's text format.

const SAMPLE = /^(\w+)(?:\{(.*)\})? (\S+)$/s;
const LABEL = /(\w+)="((?:[^"\\]|\\.)*)"/gs;

export class Metrics {
  at = performance.now();
  #samples = new Map();

  constructor(text = "") {
    for (const line of text.split("\n")) {
      const [, name, labels = "", value] = SAMPLE.exec(line) ?? [];
      if (!name) continue;
      const pairs = [...labels.matchAll(LABEL)].map(([, key, quoted]) => [key, unquote(quoted)]);
      if (!this.#samples.has(name)) this.#samples.set(name, []);
      this.#samples.get(name).push({ labels: Object.fromEntries(pairs), value: Number(value) });
    }
  }

  sum(name) {
    return (this.#samples.get(name) ?? []).reduce((sum, { value }) => sum + value, 0);
  }

  by(name, label) {
    return new Map(
      (this.#samples.get(name) ?? []).map(({ labels, value }) => [labels[label], value]),
    );
  }

  // The labels of each sample that is above zero.
  raised(name) {
    return (this.#samples.get(name) ?? []).filter(({ value }) => value > 0).map((s) => s.labels);
  }

  // These three cover the time since an `earlier` reading.
  rate(name, earlier) {
    return (1000 * (this.sum(name) - earlier.sum(name))) / (this.at - earlier.at);
  }

  mean(name, earlier) {
    const rise = (part) => this.sum(`${name}_${part}`) - earlier.sum(`${name}_${part}`);
    return rise("sum") / rise("count");
  }

  quantile(share, name, earlier) {
    const before = earlier.by(`${name}_bucket`, "le");
    const buckets = [...this.by(`${name}_bucket`, "le")].map(([edge, count]) => ({
      edge: Number(edge),
      count: count - (before.get(edge) ?? 0),
    }));
    const rank = share * buckets.at(-1)?.count;
    if (!(rank > 0)) return NaN;
    const index = buckets.findIndex(({ count }) => count >= rank);
    const [below, above] = [buckets[index - 1] ?? { edge: 0, count: 0 }, buckets[index]];
    if (index === buckets.length - 1) return below.edge;
    return (
      below.edge + ((above.edge - below.edge) * (rank - below.count)) / (above.count - below.count)
    );
  }
}

function unquote(text) {
  return text.replace(/\\(.)/gs, (_, letter) => (letter === "n" ? "\n" : letter));
}
