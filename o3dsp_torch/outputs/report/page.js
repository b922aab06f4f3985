// The controls, and the page's text. All text goes in as text, never as markup.
const element = (id) => document.getElementById(id);
const counted = (count, noun) => `${Math.round(count).toLocaleString("en")} ${noun}${Math.round(count) === 1 ? "" : "s"}`;

const keptFrames = run.maps.map(({ frame }) => frame);
let frameNote = ""; // what was taken for the frame that was typed

// `taken` says where a control's value could not be used as it stands.
function currentView() {
  const taken = [frameNote];
  const index = (id, side) => {
    const typed = element(id).valueAsNumber;
    const found = Math.min(side - 1, Math.max(0, Math.round(typed / run.step) || 0));
    if (found * run.step !== typed) taken.push(`Showing ${id} ${found * run.step}: the ${id}s run from 0 to ${(side - 1) * run.step}${run.step > 1 ? ` in steps of ${run.step}` : ""}.`);
    return found;
  };
  const [ends, whole] = [["near", "far"].map((id) => element(id).valueAsNumber), wholeScene()];
  const sorted = ends.map((end, k) => (Number.isNaN(end) ? whole[k] : end)).sort((a, b) => a - b);
  const [near, far] = sorted[0] < sorted[1] ? sorted : whole;
  if (near !== ends[0] || far !== ends[1]) taken.push(`Showing ranges from ${near} to ${far} ${rangeUnit}.`);
  const view = {
    map: mapAt(Number(element("time").value)),
    colour: element("colour").value,
    scene: element("source").value === "0" ? element("scene").value : "map",
    source: Number(element("source").value),
    second: element("second").checked,
    layer: element("layer").value,
    row: index("row", run.height),
    column: index("column", run.width),
    reach: Number(element("pool").value),
    log: element("log").checked,
    doubt: element("doubt").valueAsNumber,
    near,
    far,
  };
  if (view.layer === "clear" && view.colour !== distanceIn(view)) {
    view.colour = distanceIn(view);
    taken.push("A clear range is coloured by its distance.");
  }
  return { ...view, taken: taken.filter(Boolean).join(" ") };
}

function verdict({ status, surfaces, clear }, pixel) {
  const place = ({ range, depth, std }) => {
    const along = `${written(range[pixel])}${std ? ` ± ${brief(std[pixel])}` : ""} ${rangeUnit}`;
    return metric ? `${along} along the ray (${written(depth[pixel])} m forward)` : along;
  };
  const said = surfaces.filter(({ range }) => !Number.isNaN(range[pixel])).map(place);
  const lines = [said.length ? `has a surface at ${said.join(", and another at ")}.` : status[pixel] === EMPTY ? "has nothing in range." : "has no known surface."];
  const { velocity, velocityStd } = surfaces[0];
  if (velocity && status[pixel] > EMPTY) lines.push(`Its range changes by ${brief(velocity[pixel])} ± ${brief(velocityStd[pixel])} ${speedUnit} along the ray.`);
  if (clear && clear.status[pixel] === EMPTY) lines.push("It is clear as far as the sensor measures.");
  else if (clear) lines.push(Number.isNaN(clear.surfaces[0].range[pixel]) ? "It is not known to be clear." : `It is clear up to ${place(clear.surfaces[0])}.`);
  return `Row ${rowOf(pixel)}, column ${columnOf(pixel)} ${lines.join(" ")}`;
}

let asked = 0; // the map that was clicked: the run's, or one of its `others`

// Shows the answer beside a click, within the window.
function pick(pixel, { clientX, clientY }, source = 0) {
  [element("row").value, element("column").value, asked] = [rowOf(pixel), columnOf(pixel), source];
  const answer = Object.assign(element("answer"), { hidden: false });
  showAnswer(currentView());
  const left = Math.max(8, Math.min(clientX + 14, document.documentElement.clientWidth - answer.offsetWidth - 8));
  const top = clientY + 14 + answer.offsetHeight < window.innerHeight ? clientY + 14 : clientY - 14 - answer.offsetHeight;
  Object.assign(answer.style, { left: `${left + window.scrollX}px`, top: `${top + window.scrollY}px` });
  redraw(false);
}

function showAnswer({ map, row, column }) {
  const clicked = [map, ...map.others][asked];
  element("answer").querySelector("p").textContent = `${map.others.length ? `${clicked.name}: ` : ""}${verdict(clicked, row * run.width + column)}`;
}

// The picture may be narrower than its canvas's box.
function pixelInPicture({ target, offsetX, offsetY }) {
  const side = Math.min(target.clientWidth / run.width, target.clientHeight / run.height);
  const index = (offset, length, count) => Math.min(count - 1, Math.max(0, Math.floor((offset - length / 2) / side + count / 2)));
  return index(offsetY, target.clientHeight, run.height) * run.width + index(offsetX, target.clientWidth, run.width);
}

function showPixel(view) {
  const [{ photons }, said] = [view.map, verdict(view.map, view.row * run.width + view.column)];
  if (!photons) return (element("pixel-note").textContent = said);
  const evidence = evidenceAround(view.map, view.row, view.column, view.reach);
  const source = run.counted === "frame" ? `the last ${counted(photons.frames, "frame")}` : "this histogram";
  const share = photons.share < 1 ? `, a random ${brief(100 * photons.share)}% of them` : "";
  const total = counted(evidence.seen.reduce((a, b) => a + b), "photon");
  element("pixel-note").textContent = `${said} Shown: ${total} of ${source}${share}. The fit may also draw on earlier photons and on other pixels.`;
  return drawPixel(view, evidence);
}

let drawing = Promise.resolve();
let waiting = null;

// Changes that come while the plots are being drawn are drawn together afterwards.
function redraw(withCloud = true) {
  if (waiting) return (waiting.withCloud ||= withCloud);
  waiting = { withCloud };
  document.body.dataset.state = "drawing";
  drawing = drawing.then(() => new Promise(requestAnimationFrame)).then(async () => {
    const [view, { withCloud }] = [currentView(), waiting];
    waiting = null;
    if (document.activeElement !== element("frame")) element("frame").value = view.map.frame;
    element("taken").textContent = view.taken;
    element("single").hidden = view.layer !== "1";
    drawColourBar("bar", colouring(view));
    showAnswer(view);
    if (withCloud) drawCloud(view);
    if (withCloud && view.map.others.length) drawComparison(view);
    if (withCloud && run.dense) drawDense(view);
    await Promise.all([drawMap(view), showPixel(view)]);
    if (!waiting) document.body.dataset.state = "ready";
  });
  return drawing;
}

const MAP_MILLISECONDS = 120;
let playing = null;

function goTo(index, note = "") {
  [element("time").value, frameNote] = [index, note];
  redraw();
}

function goToTyped() {
  const typed = element("frame").valueAsNumber;
  if (Number.isNaN(typed)) return;
  const index = keptFrames.reduce((best, frame, k) => (Math.abs(frame - typed) < Math.abs(keptFrames[best] - typed) ? k : best), 0);
  goTo(index, keptFrames[index] === typed ? "" : `Showing ${run.counted} ${keptFrames[index]}, the nearest with a map on this page.`);
}

function pause() {
  playing = null;
  element("play").textContent = "Play";
}

// Plays to the last map, and from the first if it is there already. A slow device takes longer, and skips none.
async function play() {
  const [time, last, mine] = [element("time"), run.maps.length - 1, (playing = {})];
  element("play").textContent = "Pause";
  for (let index = (Number(time.value) + 1) % run.maps.length; playing === mine; index++) {
    goTo(index);
    if (index === last) return pause();
    await Promise.all([drawing, new Promise((done) => setTimeout(done, MAP_MILLISECONDS))]);
  }
}

function offerComparison({ name, others }) {
  element("compare-panel").hidden = element("source-control").hidden = !others.length;
  [{ name }, ...others].forEach((map, k) => {
    element("source").add(new Option(map.name, k));
    const [figure, canvas, caption, ...parts] = ["figure", "canvas", "figcaption", "b", "span"].map((tag) => document.createElement(tag));
    caption.append(...parts);
    figure.append(canvas, caption);
    canvas.addEventListener("click", (event) => pick(pixelInPicture(event), event, k));
    element("compared").append(figure);
  });
}

function showFacts() {
  for (const [heading, lines] of Object.entries(run.facts)) {
    const [group, title, list] = ["div", "h2", "ul"].map((tag) => document.createElement(tag));
    title.textContent = heading;
    for (const line of lines.length ? lines : ["nothing"]) list.appendChild(document.createElement("li")).textContent = line;
    group.append(title, list);
    element("facts").append(group);
  }
  const warnings = run.facts.Warnings ?? [];
  Object.assign(element("alert"), { hidden: !warnings.length, textContent: `Warning: ${warnings.join(". Also: ")}.` });

  const lacking = [!run.camera && "field of view (sensor.fov_degrees)", !run.timing && "bin width (sensor.bin_seconds)"].filter(Boolean);
  element("cloud-note").textContent = [
    lacking.length ? `No ${lacking.join(" or ")} was given, so this is in pixels and ${run.timing ? "metres" : "bins"}, and not to scale.` : "In metres, to scale.",
    run.step > 1 ? `One pixel in ${run.step} each way is shown; result.npz has them all.` : "",
    run.made > keptFrames.length ? `This page holds ${keptFrames.length} of the run's ${counted(run.made, "map")}; result.npz has them all.` : "",
  ].join(" ");
}

function showWholeScene() {
  [element("near").value, element("far").value] = wholeScene();
}

function start() {
  showFacts();
  showWholeScene();
  const last = mapAt(run.maps.length - 1);
  offerComparison(last);
  element("dense-panel").hidden = !run.dense;
  if (!(run.dense && metric)) element("scene").querySelector("[value=dense]").remove();
  if (!journey) element("scene").querySelector("[value=merged]").remove();
  if (run.journey?.hasMoved) element("scene").value = "merged";
  element("scene-control").hidden = element("scene").length === 1;
  if (!metric) element("colour").querySelector("[value=depth]").remove();
  if (!last.surfaces[0].velocity) element("colour").querySelector("[value=velocity]").remove();
  Object.assign(element("time"), { max: run.maps.length - 1, value: run.maps.length - 1 });
  element("time-control").hidden = run.maps.length === 1;
  element("time-name").textContent = run.counted;
  element("second-control").hidden = last.surfaces.length === 1;
  if (last.surfaces.length === 1) element("layer").querySelector("[value='1']").remove();
  if (!last.clear) element("layer").querySelector("[value=clear]").remove();
  element("layer-control").hidden = element("layer").length === 1;
  for (const unit of document.querySelectorAll(".unit")) unit.textContent = rangeUnit;
  for (const [key, colour] of Object.entries({ ...run.colours, outside: OUTSIDE, single: SINGLE })) element(`key-${key}`).style.background = colour;
  for (const [id, side] of [["row", run.height], ["column", run.width]]) {
    Object.assign(element(id), { step: run.step, max: (side - 1) * run.step, value: Math.floor(side / 2) * run.step });
  }
  const perPixel = last.photons ? (last.photons.count.reduce((a, b) => a + b, 0) * last.photons.unit) / pixelCount : 0;
  element("pool").value = perPixel > 100 ? 0 : perPixel > 12 ? 1 : 2;

  for (const id of ["colour", "near", "far", "doubt", "second", "scene", "source", "layer"]) element(id).addEventListener("input", () => redraw());
  for (const id of ["row", "column", "pool", "log"]) element(id).addEventListener("input", () => redraw(false));
  element("play").addEventListener("click", () => (playing ? pause() : play()));
  const step = (by) => () => (pause(), goTo(Math.max(0, Number(element("time").value) + by)));
  element("time").addEventListener("input", step(0));
  element("earlier").addEventListener("click", step(-1));
  element("later").addEventListener("click", step(1));
  element("frame").addEventListener("input", () => (pause(), goToTyped()));
  const close = () => (element("answer").hidden = true);
  element("close").addEventListener("click", close);
  element("to-photons").addEventListener("click", () => (close(), element("pixel-panel").scrollIntoView({ block: "end" })));
  document.addEventListener("keydown", ({ key }) => key === "Escape" && close());
  window.addEventListener("resize", close);
  makeCloudTurnable((pixel, event) => pick(pixel, event, Number(element("source").value)));
  element("controls").addEventListener("submit", (event) => event.preventDefault());
  element("reset").addEventListener("click", () => (showWholeScene(), redraw()));
  const onMap = ({ points: [{ x, y }], event }) => pick((y / run.step) * run.width + x / run.step, event);
  redraw().then(() => element("map").on("plotly_click", onMap));
}

start();
