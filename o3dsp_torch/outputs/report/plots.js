// The maps and the photons. `view` is what the controls say.
const [OUTSIDE, SINGLE] = ["#39424e", "#cdbfa3"];
const CONFIG = { responsive: true, displayModeBar: window.innerWidth < 600 ? false : "hover", displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["sendDataToCloud", "sendChartToCloud"] };
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1c2430" };

// One pixel of the canvas for each of the map's.
function paint(canvas, map, layer, colours, view) {
  const [surface, image] = [map.surfaces[layer], new ImageData(run.width, run.height)];
  const [words, values] = [new Uint32Array(image.data.buffer), surface[colours.quantity]];
  const [unknown, nothing, outside, single] = [run.colours.unknown, run.colours.nothing, OUTSIDE, SINGLE].map((colour) => word(channels(colour)));
  for (let pixel = 0; pixel < pixelCount; pixel++) {
    if (Number.isNaN(surface.range[pixel])) words[pixel] = [unknown, nothing, single][map.status[pixel]];
    else words[pixel] = isShown(surface, pixel, view) ? colours.word(values ? values[pixel] : NaN) : outside;
  }
  Object.assign(canvas, { width: run.width, height: run.height }).getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function drawColourBar(id, { title, palette, inverse, label }) {
  const [name, strip] = ["b", "i"].map((tag) => document.createElement(tag));
  name.textContent = title;
  strip.style.background = `linear-gradient(to right, ${palette.join(", ")})`;
  const ticks = [0, 0.25, 0.5, 0.75, 1].map((place) => {
    const tick = Object.assign(document.createElement("span"), { textContent: label(inverse(place)) });
    tick.style.left = `${100 * place}%`;
    return tick;
  });
  document.getElementById(id).replaceChildren(name, strip, ...ticks);
}

const NO_WINDOW = { near: -Infinity, far: Infinity };

// The run's map beside the truth and the other filter's, which have only distances to show.
// The range window would hide a filter that is far off, so here it only sets the colours.
function drawComparison(view) {
  const colours = colouring(view, distanceIn(view));
  drawColourBar("compared-bar", colours);
  document.getElementById("compared-bar").hidden = colours.quantity === view.colour;
  [view.map, ...view.map.others].forEach((map, k) => {
    const figure = document.getElementById("compared").children[k];
    paint(figure.querySelector("canvas"), map, 0, colours, { ...view, ...NO_WINDOW });
    figure.querySelector("b").textContent = map.name;
    figure.querySelector("span").textContent = map.gross == null ? "" : `${(100 * map.gross).toFixed(1)}% gross errors`;
  });
}

function drawMap(view) {
  const [map, layer, shown] = view.layer === "clear" ? [view.map.clear, 0, NO_WINDOW] : [view.map, Number(view.layer), view];
  const picture = paint(document.createElement("canvas"), map, layer, colouring(view), shown);
  const traces = [{ type: "image", source: picture.toDataURL(), x0: 0, y0: 0, dx: run.step, dy: run.step, hovertemplate: "row %{y}, column %{x}<extra></extra>" }];
  const [reach, x, y] = [(view.reach + 0.5) * run.step, view.column * run.step, view.row * run.step];
  const outline = (color, width) => ({ type: "rect", x0: x - reach, x1: x + reach, y0: y - reach, y1: y + reach, line: { color, width } });
  const axis = (text, range) => ({ title: { text }, range, constrain: "domain", showgrid: false, zeroline: false, tickformat: ",d", dtick: Math.max(run.height, run.width) < 10 ? 1 : undefined });
  const layout = {
    xaxis: axis("column", [-0.5 * run.step, (run.width - 0.5) * run.step]),
    yaxis: { ...axis("row", [(run.height - 0.5) * run.step, -0.5 * run.step]), scaleanchor: "x" },
    shapes: [outline("#fff", 4), outline("#000", 1.5)],
    font: FONT,
    margin: { l: 45, r: 8, t: 10, b: 40 },
    uirevision: "kept",
  };
  return Plotly.react("map", traces, layout, CONFIG);
}

function drawPixel(view, { times, seen, background, peaks }) {
  const x = times.map(toRange);
  const line = (name, y, color, more = {}) => ({ name, x, y, mode: "lines", line: { color, width: 2 }, ...more });
  const above = (peak) => peak.map((value, k) => (value > 0.01 * background[k] + 1e-4 ? value + background[k] : null));
  const traces = [
    line("photons", seen, "", { fill: "tozeroy", fillcolor: "#b9c4d2", line: { shape: "hvh", color: "#66758a", width: 1 } }),
    line("background, drawn as even", background, "#0b7285"),
    ...peaks.map((peak, layer) => line(layer ? "second surface" : "strongest surface", above(peak), layer ? "#9c36b5" : "#e8590c")),
  ];
  const least = Math.min(0.5, ...seen.filter((count) => count > 0));
  const layout = {
    xaxis: { title: { text: `range along the ray (${rangeUnit})` }, exponentformat: "none", range: [toRange(0), toRange(run.period)] },
    yaxis: { title: { text: "photons" }, type: view.log ? "log" : "linear", rangemode: "tozero", autorangeoptions: view.log ? { minallowed: Math.log10(Math.max(least, 0.1)) } : {} },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
    font: FONT,
    margin: { l: 50, r: 10, t: 25, b: 42 },
    uirevision: [view.log, view.row, view.column, view.reach].join(),
  };
  return Plotly.react("pixel", traces, layout, CONFIG);
}
