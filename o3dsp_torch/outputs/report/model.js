// The run's numbers, as packing.py wrote them, and what follows from them.
const run = JSON.parse(document.getElementById("run").textContent);
const [UNKNOWN, EMPTY] = [0, 1];
const pixelCount = run.height * run.width;
const rangeUnit = run.timing ? "m" : "bins";
const perTime = run.timing ? run.timing.metres : 1;
const toRange = (time) => (time + run.origin - (run.timing ? run.timing.zero : 0)) * perTime;
const metric = Boolean(run.camera && run.timing);
const pulseWidth = run.pulseStd * perTime;
const speedUnit = run.frameRate ? `${rangeUnit}/s` : `${rangeUnit} a ${run.counted}`;
const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))];

// Array.from and its kin take ten times as long over a large image.
function tabulate(length, value) {
  const values = new Float64Array(length);
  for (let k = 0; k < length; k++) values[k] = value(k);
  return values;
}

// Each pixel's ray: x and y for a forward distance of 1, and the forward distance for a range of 1.
const [rowOf, columnOf] = [(pixel) => Math.floor(pixel / run.width) * run.step, (pixel) => (pixel % run.width) * run.step];
const rays = metric && {
  x: tabulate(pixelCount, (pixel) => (columnOf(pixel) - run.camera.cx) / run.camera.fx),
  y: tabulate(pixelCount, (pixel) => (rowOf(pixel) - run.camera.cy) / run.camera.fy),
};
if (metric) rays.z = tabulate(pixelCount, (pixel) => 1 / Math.sqrt(rays.x[pixel] ** 2 + rays.y[pixel] ** 2 + 1));

function decoded(text, Type = Uint8Array) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let k = 0; k < raw.length; k++) bytes[k] = raw.charCodeAt(k);
  return new Type(bytes.buffer);
}

function distances(time) {
  const range = tabulate(pixelCount, (pixel) => (Number.isFinite(time[pixel]) ? toRange(time[pixel]) : NaN));
  return { time, range, depth: metric ? tabulate(pixelCount, (pixel) => range[pixel] * rays.z[pixel]) : range };
}

// The truth or another filter's map, with as much of a map's form as it has.
function otherMap({ name, tof, gross }) {
  const time = decoded(tof, Float32Array);
  return { name, gross, status: tabulate(pixelCount, (pixel) => (time[pixel] === Infinity ? EMPTY : UNKNOWN)), surfaces: [distances(time)] };
}

const unpacked = new Map();

function mapAt(index) {
  if (unpacked.has(index)) return unpacked.get(index);
  const packed = run.maps[index];
  const each = (text, value) => {
    const [bytes, table] = [decoded(text), tabulate(256, (byte) => value(byte / 255))];
    return tabulate(bytes.length, (k) => table[bytes[k]]);
  };
  const map = {
    name: run.model,
    gross: packed.gross,
    others: packed.others.map(otherMap),
    frame: packed.frame,
    pose: packed.pose,
    dense: packed.dense && decoded(packed.dense, Float32Array),
    brightest: packed.brightest,
    status: decoded(packed.status),
    surfaces: packed.surfaces.map((surface) => {
      return {
        ...distances(decoded(surface.tof, Float32Array)),
        std: each(surface.std, (x) => pulseWidth * 2 ** ((x - 0.5) * run.stdOctaves)),
        share: each(surface.share, (x) => x * x),
        light: each(surface.light, (x) => x * packed.brightest),
      };
    }),
  };
  if (packed.clear) {
    // With as much of a surface's form as it has: where it is clear for the whole period, nothing is there.
    const time = decoded(packed.clear, Float32Array);
    const isWhole = (pixel) => time[pixel] >= 0.99999 * run.period;
    const ends = distances(time.map((value, pixel) => (value > 0 && !isWhole(pixel) ? value : NaN)));
    map.clear = { status: tabulate(pixelCount, (pixel) => (isWhole(pixel) ? EMPTY : UNKNOWN)), surfaces: [ends] };
  }
  if (packed.velocity) {
    const scale = packed.velocity.unit * perTime * (run.frameRate ?? 1);
    const [value, std] = ["value", "std"].map((key) => decoded(packed.velocity[key], Int16Array));
    map.surfaces[0].velocity = tabulate(pixelCount, (pixel) => value[pixel] * scale);
    map.surfaces[0].velocityStd = tabulate(pixelCount, (pixel) => std[pixel] * scale);
  }
  if (packed.photons) {
    const [lengths, cell, count] = ["lengths", "cell", "count"].map((key) => decoded(packed.photons[key], Uint16Array));
    const starts = new Uint32Array(pixelCount + 1);
    lengths.forEach((length, pixel) => (starts[pixel + 1] = starts[pixel] + length));
    map.photons = { ...packed.photons, starts, cell, count };
  }
  if (unpacked.size >= 64) unpacked.clear();
  unpacked.set(index, map);
  return map;
}

// Whether the controls let a surface's point be seen. The truth has no std.
const isShown = ({ range, std }, pixel, { near, far, doubt }) => range[pixel] >= near && range[pixel] <= far && !(std?.[pixel] > doubt);

function interpolate(x, xs, ys) {
  let k = 1;
  while (k < xs.length - 1 && xs[k] < x) k++;
  const along = xs[k] > xs[k - 1] ? (x - xs[k - 1]) / (xs[k] - xs[k - 1]) : 0;
  return ys[k - 1] + Math.min(1, Math.max(0, along)) * (ys[k] - ys[k - 1]);
}

// x to the right, y down and z forward: in metres if the optics are known, else in pixels and ranges.
function pointAt(pixel, range) {
  if (!metric) return [columnOf(pixel), rowOf(pixel), range];
  const z = range * rays.z[pixel];
  return [rays.x[pixel] * z, rays.y[pixel] * z, z];
}

// The normal distribution function, to 2e-4.
const normal = (x) => 1 / (1 + Math.exp(-x * (1.5976 + 0.070566 * x * x)));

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
      times.forEach((_, k) => (background[k] += left / cells));
    }
  }
  return { times, seen, background, peaks };
}
