// From a quantity to a colour. The scales hold still as time moves.
const PALETTES = {
  distance: ["#30123b", "#4662d7", "#36aaf9", "#1ae4b6", "#72fe5e", "#c8ef34", "#faba39", "#f66b19", "#ca2a04", "#7a0403"],
  velocity: ["#a50f15", "#ef6548", "#f3e9c6", "#4292c6", "#08306b"],
  light: ["#050505", "#f2efe4"],
  std: ["#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf"],
};
const NOISES_A_PALETTE = 60; // at least, so that the noise of a flat wall stays within one hue
const digits = Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(pulseWidth))));
const written = (range) => (Number(range.toFixed(digits)) + 0).toFixed(digits); // never "-0"
const brief = (value) => String(Number(value.toPrecision(2)));
const channels = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const word = (rgb) => new Uint32Array(Uint8ClampedArray.of(...rgb, 255).buffer)[0]; // as a canvas holds a pixel

const typicalMaps = [...new Set([1, 0.75, 0.5, 0.25].map((share) => Math.round(share * (run.maps.length - 1))))].map(mapAt);

// The sorted numbers that `value(surface, pixel)` gives for a sample of the surfaces in some maps.
function typical(value, maps = typicalMaps) {
  const [values, stride] = [[], Math.ceil((pixelCount * maps.length) / 40000) | 1];
  for (const surface of maps.flatMap((map) => map.surfaces)) {
    for (let pixel = 0; pixel < pixelCount; pixel += stride) {
      const found = Number.isNaN(surface.range[pixel]) ? NaN : value(surface, pixel);
      if (Number.isFinite(found)) values.push(found);
    }
  }
  return Float64Array.from(values).sort();
}

function wholeScene() {
  const found = typical(({ range }, pixel) => range[pixel]);
  const [low, high] = found.length ? [quantile(found, 0.002), quantile(found, 0.998)] : [toRange(0), toRange(run.period)];
  const margin = Math.max(0.04 * (high - low), 2 * pulseWidth);
  const digits = Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(margin))));
  return [low - margin, high + margin].map((end) => Number(end.toFixed(digits)));
}

// The standard deviation of a smooth surface's ranges in the last map. Second differences ignore its slope, and
// they span a few pixels because a filter smooths. In a few zones they are shape, so the stated one caps them.
function rangeNoise() {
  const [last, lag] = [typicalMaps.slice(0, 1), Math.min(4, Math.ceil(run.width / 16))];
  const inside = (pixel) => pixel % run.width >= lag && pixel % run.width < run.width - lag;
  const bends = typical(({ range }, k) => (inside(k) ? Math.abs(range[k - lag] - 2 * range[k] + range[k + lag]) : NaN), last);
  const stated = quantile(typical(({ std }, pixel) => std[pixel], last), 0.5) ?? pulseWidth;
  const most = run.width * run.height <= 64 ? pulseWidth / 10 : stated; // wide zones differ by their scene, not by noise
  return Math.max(pulseWidth / 100, Math.min(stated, most, (quantile(bends, 0.5) ?? Infinity) / (0.6745 * Math.sqrt(6))));
}

const leastSpan = NOISES_A_PALETTE * rangeNoise();
const sum = (values) => values.reduce((a, b) => a + b, 0);

// From distances to 0..1 and back. A wide gap between surfaces takes few colours, so each shows its own shape.
function distanceScale(quantity, near, far) {
  const inside = typical((surface, k) => (surface.range[k] > near && surface.range[k] < far ? surface[quantity][k] : NaN));
  const knots = [Math.min(near, inside[0] ?? near)];
  for (let k = 0; inside.length && k <= 40; k++) knots.push(quantile(inside, 0.005 + (0.99 * k) / 40));
  knots.push(far);
  const gaps = knots.slice(1).map((knot, k) => knot - knots[k]);
  const widest = Math.max(3 * quantile(Float64Array.from(gaps).sort(), 0.75), pulseWidth);
  // Half of the colours go where the pixels are, and what would only paint noise is handed to the rest.
  const crowd = sum(gaps.map((gap) => Math.min(gap, widest))) / gaps.length;
  let shares = gaps.map((gap) => Math.min(gap, widest) + crowd);
  for (let pass = 0; pass < 30; pass++) {
    const total = sum(shares);
    shares = shares.map((share, k) => Math.min(share / total, gaps[k] / leastSpan));
  }
  const spare = (1 - sum(shares)) / 2;
  const places = [0, spare];
  for (const share of shares) places.push(places.at(-1) + share);
  const [xs, ys] = [[knots[0] - spare * leastSpan, ...knots, far + spare * leastSpan], [...places, 1]];
  return { forward: (value) => interpolate(value, xs, ys), inverse: (place) => interpolate(place, ys, xs) };
}

// Wide enough for what moves, and for the noise of what stands still to stay pale.
function velocityScale() {
  const speeds = typical(({ velocity }, pixel) => Math.abs(velocity?.[pixel]));
  const doubts = typical(({ velocityStd }, pixel) => velocityStd?.[pixel]);
  const limit = Math.max(1.25 * quantile(speeds, 0.98), 4 * quantile(doubts, 0.5)) || 1;
  return { forward: (value) => 0.5 + value / limit / 2, inverse: (place) => (2 * place - 1) * limit };
}

// The distance that colours what has no other quantity.
const distanceIn = (view) => (view.colour === "range" || !metric ? "range" : "depth");

const colourings = new Map();

// A quantity's scale, its palette, and the words for its colour bar.
function colouring(view, quantity = view.colour) {
  const key = [quantity, view.near, view.far, quantity === "light" && view.map.brightest].join();
  if (colourings.has(key)) return colourings.get(key);
  const distance = (name) => ({ ...distanceScale(quantity, view.near, view.far), title: `${name} (${rangeUnit}), on an uneven scale`, label: written });
  const { brightest } = view.map;
  const scale = {
    depth: () => distance("forward distance"),
    range: () => distance("range along the ray"),
    velocity: () => ({ ...velocityScale(), title: `velocity along the ray (${speedUnit}); red comes closer` }),
    light: () => ({ forward: (x) => x / brightest, inverse: (y) => y * brightest, title: "reflectivity" }),
    std: () => ({ forward: (x) => 0.5 + Math.log(x / pulseWidth) / 6, inverse: (y) => pulseWidth * Math.exp(6 * (y - 0.5)), title: `standard deviation (${rangeUnit})` }),
  }[quantity]();
  const palette = PALETTES[quantity] ?? PALETTES.distance;
  const [places, rgb] = [palette.map((_, k) => (255 * k) / (palette.length - 1)), palette.map(channels)];
  const table = Uint32Array.from({ length: 256 }, (_, k) => word([0, 1, 2].map((c) => interpolate(k, places, rgb.map((x) => x[c])))));
  const unknown = word(channels(run.colours.unknown));
  const wordOf = (value) => (Number.isNaN(value) ? unknown : table[Math.min(255, Math.max(0, Math.round(255 * scale.forward(value))))]);
  colourings.set(key, { label: brief, ...scale, quantity, palette, word: wordOf });
  return colourings.get(key);
}
