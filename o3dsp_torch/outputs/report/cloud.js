// The point cloud, on a plain canvas with a depth buffer. It needs no WebGL, and is quick enough to play.
const HOME = { yaw: 0.45, pitch: 0.25, zoom: 1, x: 0, y: 0 };
const EYE = 2; // its distance from the middle of the box, whose longest side is 1
const cloud = { canvas: document.getElementById("cloud"), layers: [], path: [], box: [], pose: { ...HOME } };

function drawCloud(view) {
  const map = [view.map, ...view.map.others][view.source];
  const colours = colouring(view);
  document.getElementById("source-note").textContent = view.colour in map.surfaces[0] ? "" : `${map.name} has only distances, so it is grey.`;
  cloud.layers = map.surfaces.slice(0, view.second ? 2 : 1).map((surface) => {
    const [points, words, pixels, values] = [[], [], [], surface[colours.quantity]];
    surface.range.forEach((range, pixel) => {
      if (!isShown(surface, pixel, view)) return;
      pixels.push(pixel);
      points.push(pointAt(pixel, range));
      words.push(colours.word(values ? values[pixel] : NaN));
    });
    return { points, words, pixels };
  });
  cloud.path = [];
  if (view.scene !== "map") {
    const { layer, path } = inferredCloud(view);
    Object.assign(cloud, { layers: [layer], path });
    if (path.length) return (cloud.box = boxAround(layer.points, path)), renderCloud();
  }
  // The box holds the whole window, so that it keeps still as time moves.
  const [middleRow, middleColumn] = [Math.floor(run.height / 2) * run.width, Math.floor(run.width / 2)];
  const rim = [0, middleRow, pixelCount - run.width].flatMap((row) => [row, row + middleColumn, row + run.width - 1]);
  const ends = rim.flatMap((pixel) => [view.near, view.far].map((range) => pointAt(pixel, range)));
  cloud.box = [0, 1, 2].map((axis) => {
    const [low, high] = [Math.min(...ends.map((point) => point[axis])), Math.max(...ends.map((point) => point[axis]))];
    const margin = axis === 2 ? 0 : Math.max(0.03 * (high - low), metric ? 0.5 * Math.abs(view.far / run.camera.fx) : 0.5);
    return [low - margin, high + margin];
  });
  renderCloud();
}

// From a point to the canvas: x, y, and the pixels that a side of 1 takes there. The whole box fits at a zoom of 1.
function projection(width, height, margin) {
  const { box, pose } = cloud;
  const sides = box.map(([low, high]) => high - low);
  const lengths = metric ? sides : [sides[0], sides[1], 1.1 * Math.max(sides[0], sides[1])];
  const scales = lengths.map((length, axis) => Math.max(0.12, length / Math.max(...lengths)) / sides[axis]);
  const [[sx, sy, sz], [mx, my, mz]] = [scales, box.map(([low, high]) => (low + high) / 2)];
  const [cosYaw, sinYaw, cosPitch, sinPitch] = [pose.yaw, pose.pitch].flatMap((angle) => [Math.cos(angle), Math.sin(angle)]);
  let [size, left, top] = [1, 0, 0];
  const project = (point) => {
    const [x, y, z] = [(point[0] - mx) * sx, (point[1] - my) * sy, (point[2] - mz) * sz];
    const ahead = z * cosYaw - x * sinYaw;
    const near = (size * EYE) / (EYE + ahead * cosPitch + y * sinPitch);
    return [left + (x * cosYaw + z * sinYaw) * near, top + (y * cosPitch - ahead * sinPitch) * near, near];
  };
  const corners = box[0].flatMap((x) => box[1].flatMap((y) => box[2].map((z) => project([x, y, z]))));
  const [[x0, x1], [y0, y1]] = [0, 1].map((k) => [Math.min, Math.max].map((end) => end(...corners.map((corner) => corner[k]))));
  size = pose.zoom * Math.min((width - 2 * margin) / (x1 - x0), (height - 1.4 * margin) / (y1 - y0));
  [left, top] = [width * (0.5 + pose.x) - (size * (x0 + x1)) / 2, height * (0.5 + pose.y) - (size * (y0 + y1)) / 2 - 0.3 * margin];
  return { project, across: sx };
}

function ticksOf([low, high], most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => Number(((first + k) * step).toPrecision(12)));
}

// Draws the grid on the three far walls, and gives the labels for the edges nearest to the viewer.
function drawBox(context, project, ratio) {
  const [{ box }, labels] = [cloud, []];
  const middle = box.map(([low, high]) => (low + high) / 2);
  const moved = (point, axis, value) => point.map((old, k) => (k === axis ? value : old));
  const nearness = (axis, end) => project(moved(middle, axis, box[axis][end]))[2];
  const [far, near] = [0, 1].map((side) => box.map((ends, axis) => ends[Number(nearness(axis, 0) > nearness(axis, 1)) ^ side]));
  const edges = [moved(far, 2, near[2]), [moved(far, 0, near[0]), moved(far, 2, near[2])].sort((a, b) => project(a)[0] - project(b)[0])[0], moved(far, 0, near[0])];
  const titles = metric ? ["right (m)", "down (m)", "forward (m)"] : ["column", "row", `range (${rangeUnit})`];
  Object.assign(context, { strokeStyle: "#dde2e8", lineWidth: ratio });
  context.beginPath();
  box.forEach((ends, axis) => {
    const [from, to] = ends.map((end) => project(moved(edges[axis], axis, end)));
    const length = Math.hypot(to[0] - from[0], to[1] - from[1]);
    const ticks = ticksOf(ends, Math.min(6, Math.max(4, length / ratio / 40)));
    for (const value of [...ends, ...ticks]) {
      for (const other of [0, 1, 2].filter((k) => k !== axis)) {
        context.moveTo(...project(moved(far, axis, value)));
        context.lineTo(...project(moved(moved(far, axis, value), other, near[other])));
      }
    }
    const [centre, normal] = [project(middle), [(to[1] - from[1]) / length, (from[0] - to[0]) / length]];
    const outwards = ratio * Math.sign(normal[0] * (from[0] - centre[0]) + normal[1] * (from[1] - centre[1]));
    const beside = (value, gap) => project(moved(edges[axis], axis, value)).slice(0, 2).map((x, k) => x + gap * outwards * normal[k]);
    const title = axis === 1 ? project(moved(edges[1], 1, ends[0])).map((x, k) => x - (k === 1) * 14 * ratio) : beside(middle[axis], 34 + 36 * Math.abs(normal[0]));
    labels.unshift([titles[axis], ...title]);
    labels.push(...ticks.map((value) => [String(value), ...beside(value, 15)]));
  });
  context.stroke();
  return labels;
}

// A label is moved onto the canvas if it pokes out, and left out if it would cover an earlier one.
function drawLabels(context, labels, ratio) {
  const [{ width, height }, tall] = [context.canvas, 7 * ratio];
  Object.assign(context, { font: `${12 * ratio}px system-ui, sans-serif`, fillStyle: "#1c2430", textAlign: "center", textBaseline: "middle" });
  cloud.labels = [];
  for (let [text, x, y] of labels) {
    const wide = context.measureText(text).width / 2 + ratio;
    if (x < -wide || x > width + wide || y < -tall || y > height + tall) continue;
    [x, y] = [Math.min(width - wide, Math.max(wide, x)), Math.min(height - tall, Math.max(tall, y))];
    if (cloud.labels.some((other) => Math.abs(other.x - x) < other.wide + wide && Math.abs(other.y - y) < 2 * tall)) continue;
    cloud.labels.push({ text, x, y, wide });
    context.fillText(text, x, y);
  }
}

function renderCloud() {
  const [{ canvas }, ratio] = [cloud, Math.min(2, window.devicePixelRatio)];
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.round(side * ratio));
  if (!cloud.box.length || !width || !height) return;
  const context = Object.assign(canvas, { width, height }).getContext("2d", { willReadFrequently: true });
  const { project, across } = projection(width, height, 36 * ratio);
  const labels = drawBox(context, project, ratio);
  const image = context.getImageData(0, 0, width, height);
  const [pixels, nearest] = [new Uint32Array(image.data.buffer), new Float32Array(width * height)];
  cloud.owners = new Int32Array(width * height).fill(-1);
  for (const { points, words, sizes, pixels: owners } of cloud.layers) {
    points.forEach((point, k) => {
      const [x, y, near] = project(point);
      const footprint = across * near * (sizes?.[k] ?? run.step * (metric ? Math.abs(point[2]) / run.camera.fx : 1));
      const side = Math.ceil(Math.min(14 * ratio, Math.max(ratio, 1.15 * footprint)));
      const [left, top] = [Math.round(x - side / 2), Math.round(y - side / 2)];
      for (let i = Math.max(0, top); i < Math.min(height, top + side); i++) {
        for (let at = i * width + Math.max(0, left); at < i * width + Math.min(width, left + side); at++) {
          if (near <= nearest[at]) continue;
          nearest[at] = near;
          pixels[at] = words[k];
          cloud.owners[at] = owners[k];
        }
      }
    });
  }
  context.putImageData(image, 0, 0);
  drawPath(context, project, ratio);
  drawLabels(context, labels, ratio);
}

// The pixel whose point is drawn nearest to a click, within a finger's reach, or -1.
function pixelInCloud({ offsetX, offsetY }) {
  const { canvas, owners } = cloud;
  const ratio = canvas.width / canvas.clientWidth;
  const [x, y, reach] = [offsetX, offsetY, 10].map((length) => Math.round(length * ratio));
  let [found, least] = [-1, Infinity];
  for (let i = Math.max(0, y - reach); i <= Math.min(canvas.height - 1, y + reach); i++) {
    for (let j = Math.max(0, x - reach); j <= Math.min(canvas.width - 1, x + reach); j++) {
      const [owner, gap] = [owners[i * canvas.width + j], Math.hypot(i - y, j - x)];
      if (owner >= 0 && gap < least) [found, least] = [owner, gap];
    }
  }
  return found;
}

// `picked` gets a pixel and the event, for a click that was no drag.
function makeCloudTurnable(picked) {
  const [{ canvas, pose }, pointers] = [cloud, new Map()];
  let [requested, pressed] = [false, null];
  const change = ({ yaw = 0, pitch = 0, zoom = 1, x = 0, y = 0 }) => {
    const zoomed = Math.min(30, Math.max(0.5, pose.zoom * zoom));
    Object.assign(pose, { x: (pose.x * zoomed) / pose.zoom + x, y: (pose.y * zoomed) / pose.zoom + y, zoom: zoomed });
    Object.assign(pose, { yaw: pose.yaw + yaw, pitch: Math.min(1.55, Math.max(-1.55, pose.pitch + pitch)) });
    if (!requested) requestAnimationFrame(() => ((requested = false), renderCloud()));
    requested = true;
  };
  const on = (name, handle) => canvas.addEventListener(name, handle, { passive: false });
  on("pointerdown", (event) => (pointers.set(event.pointerId, (pressed = event)), canvas.setPointerCapture(event.pointerId)));
  on("click", (event) => {
    const pixel = pixelInCloud(event);
    if (pixel >= 0 && pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 5) picked(pixel, event);
  });
  for (const name of ["pointerup", "pointercancel"]) on(name, (event) => pointers.delete(event.pointerId));
  on("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return;
    pointers.set(event.pointerId, event);
    const other = [...pointers.values()].find(({ pointerId }) => pointerId !== event.pointerId);
    const [dx, dy] = [event.clientX - before.clientX, event.clientY - before.clientY];
    const shift = { x: dx / canvas.clientWidth / pointers.size, y: dy / canvas.clientHeight / pointers.size };
    const spread = (one) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY) + 1;
    if (other) change({ ...shift, zoom: spread(event) / spread(before) });
    else change(event.shiftKey ? shift : { yaw: -dx / 150, pitch: dy / 150 });
  });
  on("wheel", (event) => (event.preventDefault(), change({ zoom: Math.exp(-0.15 * Math.sign(event.deltaY)) })));
  on("dblclick", () => (Object.assign(pose, HOME), change({})));
  on("keydown", (event) => {
    const step = { ArrowLeft: { yaw: 0.1 }, ArrowRight: { yaw: -0.1 }, ArrowUp: { pitch: -0.1 }, ArrowDown: { pitch: 0.1 } }[event.key];
    if (step) event.preventDefault(), change(step);
  });
  window.addEventListener("resize", () => change({}));
}
