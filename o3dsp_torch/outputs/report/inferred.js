// What a run has beyond its maps: the dense image, and the merged cloud with the camera's path.
const triples = (text) => {
  const values = decoded(text, Float32Array);
  return Array.from({ length: values.length / 3 }, (_, k) => [...values.subarray(3 * k, 3 * k + 3)]);
};
const journey = run.journey && { points: triples(run.journey.points), path: triples(run.journey.path) };

// A map's dense pixels as points and ranges, or null where there is no surface.
function densePixels(map) {
  const { width, step, camera } = run.dense;
  return Array.from(map.dense, (time, pixel) => {
    if (Number.isNaN(time)) return null;
    const [range, column, row] = [toRange(time), (pixel % width) * step, Math.floor(pixel / width) * step];
    if (!metric) return { range, depth: range };
    const [x, y] = [(column - camera.cx) / camera.fx, (row - camera.cy) / camera.fy];
    const depth = range / Math.hypot(x, y, 1);
    return { range, depth, point: [x * depth, y * depth, depth], size: (depth * step) / camera.fx };
  });
}

// A point of the journey as this map's camera sees it.
function seenFrom({ pose }, point) {
  const away = point.map((value, axis) => value + (run.journey.origin[axis] - pose[axis][3]));
  return [0, 1, 2].map((k) => sum(away.map((value, axis) => value * pose[axis][k])));
}

function journeyPixels(map) {
  return journey.points.map((place) => {
    const point = seenFrom(map, place);
    const range = Math.hypot(...point);
    return { range, depth: point[2], point, size: Math.min(range / run.camera.fx / 2, 1.5 * pulseWidth) };
  });
}

// The cloud of either, coloured by distance. Its points belong to no pixel of the map.
function inferredCloud(view) {
  const [colours, isMerged] = [colouring(view, distanceIn(view)), view.scene === "merged"];
  const shown = (isMerged ? journeyPixels : densePixels)(view.map).filter((x) => x && (isMerged || (x.range >= view.near && x.range <= view.far)));
  const layer = { points: shown.map((x) => x.point), words: shown.map((x) => colours.word(x[colours.quantity])), sizes: shown.map((x) => x.size), pixels: shown.map(() => -1) };
  return { layer, path: isMerged ? journey.path.map((place) => seenFrom(view.map, place)) : [] };
}

// Around nearly all the points, and the whole path.
function boxAround(points, path) {
  return [0, 1, 2].map((axis) => {
    const sorted = Float64Array.from(points, (point) => point[axis]).sort();
    const ends = [0, ...(sorted.length ? [quantile(sorted, 0.002), quantile(sorted, 0.998)] : []), ...path.map((point) => point[axis])];
    return [Math.min(...ends) - 2 * pulseWidth, Math.max(...ends) + 2 * pulseWidth];
  });
}

function drawPath(context, project, ratio) {
  if (!cloud.path.length) return;
  for (const [strokeStyle, width] of [["#fff", 5], ["#d6006f", 2.5]]) {
    Object.assign(context, { strokeStyle, fillStyle: strokeStyle, lineWidth: width * ratio, lineJoin: "round" }).beginPath();
    for (const point of cloud.path) context.lineTo(...project(point));
    context.stroke();
    context.beginPath();
    context.arc(...project([0, 0, 0]).slice(0, 2), (3 + width / 2) * ratio, 0, 2 * Math.PI);
    context.fill();
  }
}

function drawDense(view) {
  const [colours, { width, height }] = [colouring(view, distanceIn(view)), run.dense];
  const [zones, dense] = document.querySelectorAll("#dense-panel canvas");
  paint(zones, view.map, 0, colours, { ...view, ...NO_WINDOW });
  const image = new ImageData(width, height);
  new Uint32Array(image.data.buffer).set(densePixels(view.map).map((x) => colours.word(x ? x[colours.quantity] : NaN)));
  Object.assign(dense, { width, height }).getContext("2d").putImageData(image, 0, 0);
}
