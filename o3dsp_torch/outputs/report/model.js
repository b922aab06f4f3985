// The run's numbers, as packing.py wrote them, and what follows from them.
const run = JSON.parse(document.getElementById("run").textContent);
const [UNKNOWN, EMPTY] = [0, 1];
const pixelCount = run.height * run.width;
const rangeUnit = run.timing ? "m" : "bins";
const perTime = run.timing ? run.timing.metres : 1;
const toRange = (time) => (time + run.origin - (run.timing ? run.timing.zero : 0)) * perTime;

function decoded(text, Type = Uint8Array) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let k = 0; k < raw.length; k++) bytes[k] = raw.charCodeAt(k);
  return new Type(bytes.buffer);
}

const unpacked = new Map();

function mapAt(index) {
  if (unpacked.has(index)) return unpacked.get(index);
  const packed = run.maps[index];
  const each = (text, value) => Float64Array.from(decoded(text), (byte) => value(byte / 255));
  const map = {
    frame: packed.frame,
    brightest: packed.brightest,
    status: decoded(packed.status),
    background: packed.background && each(packed.background, (x) => x * x),
    surfaces: packed.surfaces.map((surface) => {
      const time = decoded(surface.tof, Float32Array);
      return {
        time,
        range: Float64Array.from(time, toRange),
        std: each(surface.std, (x) => run.pulseStd * perTime * 2 ** ((x - 0.5) * run.stdOctaves)),
        share: each(surface.share, (x) => x * x),
        light: each(surface.light, (x) => x * packed.brightest),
      };
    }),
  };
  if (packed.photons) {
    const [lengths, cell, count] = ["lengths", "cell", "count"].map((key) => decoded(packed.photons[key], Uint16Array));
    const starts = new Uint32Array(pixelCount + 1);
    lengths.forEach((length, pixel) => (starts[pixel + 1] = starts[pixel] + length));
    map.photons = { ...packed.photons, starts, cell, count };
  }
  unpacked.set(index, map);
  return map;
}

// Sorted ranges from a few of the later maps, so that colours hold still as time moves.
function typicalRanges() {
  const last = run.maps.length - 1;
  const values = [];
  for (const index of new Set([last, Math.round(0.75 * last), Math.round(0.5 * last), Math.round(0.25 * last)])) {
    for (const { range } of mapAt(index).surfaces) {
      for (const value of range) if (!Number.isNaN(value)) values.push(value);
    }
  }
  return Float64Array.from(values.length ? values : [toRange(0), toRange(run.period)]).sort();
}

const ranges = typicalRanges();
const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))];

function wholeScene() {
  const [low, high] = [quantile(ranges, 0.002), quantile(ranges, 0.998)];
  const margin = Math.max(0.04 * (high - low), 2 * run.pulseStd * perTime);
  const digits = Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(margin))));
  return [low - margin, high + margin].map((end) => Number(end.toFixed(digits)));
}

function interpolate(x, xs, ys) {
  let k = 1;
  while (k < xs.length - 1 && xs[k] < x) k++;
  const along = xs[k] > xs[k - 1] ? (x - xs[k - 1]) / (xs[k] - xs[k - 1]) : 0;
  return ys[k - 1] + Math.min(1, Math.max(0, along)) * (ys[k] - ys[k - 1]);
}

// From ranges to 0..1 and back. A wide gap between surfaces takes few colours, so each shows its own shape.
function rangeScale(near, far) {
  const inside = ranges.filter((value) => value > near && value < far);
  const knots = [near];
  for (let k = 0; inside.length && k <= 40; k++) knots.push(quantile(inside, 0.005 + (0.99 * k) / 40));
  knots.push(far);
  const gaps = knots.slice(1).map((knot, k) => knot - knots[k]);
  const widest = Math.max(3 * quantile(Float64Array.from(gaps).sort(), 0.75), run.pulseStd * perTime);
  // Half of the colours go where the pixels are, but not into the noise of a flat wall.
  const crowd = gaps.reduce((sum, gap) => sum + Math.min(gap, widest), 0) / gaps.length;
  const noise = (run.pulseStd * perTime) / 16;
  const sums = [0];
  for (const gap of gaps) sums.push(sums.at(-1) + Math.min(gap, widest) + crowd * Math.min(gap / noise, 1));
  const places = sums.map((sum) => sum / sums.at(-1));
  return { forward: (value) => interpolate(value, knots, places), inverse: (place) => interpolate(place, places, knots) };
}

// x to the right, y down and z forward: in metres if the optics are known, else in pixels and ranges.
function pointAt(pixel, range) {
  const [row, column] = [Math.floor(pixel / run.width) * run.step, (pixel % run.width) * run.step];
  if (!(run.camera && run.timing)) return [column, row, range];
  const [x, y] = [(column - run.camera.cx) / run.camera.fx, (row - run.camera.cy) / run.camera.fy];
  const z = range / Math.hypot(x, y, 1);
  return [x * z, y * z, z];
}

// The normal distribution function, to 2e-4.
const normal = (x) => 1 / (1 + Math.exp(-x * (1.5976 + 0.070566 * x * x)));

function backgroundShape(map, pixel, times) {
  if (!map.background) return times.map(() => 1 / times.length);
  const across = Math.ceil(run.width / run.block);
  const knots = map.background.length / (across * Math.ceil(run.height / run.block));
  const block = Math.floor(pixel / run.width / run.block) * across + Math.floor((pixel % run.width) / run.block);
  const heights = map.background.subarray(block * knots, (block + 1) * knots);
  const places = Array.from(heights, (_, knot) => knot / (knots - 1));
  const shape = times.map((time) => interpolate(Math.sqrt(Math.max(time, 0) / run.period), places, heights) + 1e-6);
  const total = shape.reduce((a, b) => a + b);
  return shape.map((height) => height / total);
}

// The photons of the pixels within `reach`, and the sum of what each pixel's own fit expects of them.
function evidenceAround(map, row, column, reach) {
  const { start, width, cells, starts, cell, count, unit } = map.photons;
  const times = Array.from({ length: cells }, (_, k) => start + (k + 0.5) * width);
  const [seen, background, ...peaks] = Array.from({ length: 2 + map.surfaces.length }, () => times.map(() => 0));
  for (let i = Math.max(0, row - reach); i <= Math.min(run.height - 1, row + reach); i++) {
    for (let j = Math.max(0, column - reach); j <= Math.min(run.width - 1, column + reach); j++) {
      const pixel = i * run.width + j;
      let photons = 0;
      for (let k = starts[pixel]; k < starts[pixel + 1]; k++) {
        seen[cell[k]] += count[k] * unit;
        photons += count[k] * unit;
      }
      const shares = map.surfaces.map(({ time, share }) => (Number.isNaN(time[pixel]) ? 0 : share[pixel]));
      const returning = Math.max(1, shares.reduce((a, b) => a + b));
      map.surfaces.forEach(({ time }, layer) => {
        for (const [weight, offset, std] of shares[layer] ? run.pulse : []) {
          times.forEach((middle, k) => {
            const gap = middle - time[pixel] - offset;
            const mass = normal((gap + width / 2) / std) - normal((gap - width / 2) / std);
            peaks[layer][k] += (photons * shares[layer] * weight * mass) / returning;
          });
        }
      });
      const left = photons * (1 - shares.reduce((a, b) => a + b) / returning);
      backgroundShape(map, pixel, times).forEach((share, k) => (background[k] += left * share));
    }
  }
  return { times, seen, background, peaks };
}
