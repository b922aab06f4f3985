// The three plots. `view` is what the controls say.
const OUTSIDE = "#39424e";
const MOST_POINTS = 140000;
const CONFIG = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["sendDataToCloud", "sendChartToCloud"] };
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1c2430" };
const stops = (colours) => colours.map((colour, k) => [k / (colours.length - 1), colour]);
const PALETTES = {
  range: stops(["#30123b", "#4662d7", "#36aaf9", "#1ae4b6", "#72fe5e", "#c8ef34", "#faba39", "#f66b19", "#ca2a04", "#7a0403"]),
  light: stops(["#050505", "#f2efe4"]),
  std: stops(["#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf"]),
};
const digits = Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(run.pulseStd * perTime))));
const written = (range) => range.toFixed(digits);
const brief = (value) => String(Number(value.toPrecision(2)));

// The chosen quantity's place on its palette, with a colour bar in its own unit.
function colouring(view) {
  const width = run.pulseStd * perTime;
  const { forward, inverse, title, label } = {
    range: () => ({ ...rangeScale(view.near, view.far), title: `range (${rangeUnit})`, label: written }),
    light: () => ({ forward: (x) => x / view.map.brightest, inverse: (y) => y * view.map.brightest, title: "reflectivity", label: brief }),
    std: () => ({ forward: (x) => 0.5 + Math.log(x / width) / 6, inverse: (y) => width * Math.exp(6 * (y - 0.5)), title: `std (${rangeUnit})`, label: brief }),
  }[view.colour]();
  const tickvals = [0.02, 0.2, 0.4, 0.6, 0.8, 0.98];
  const colorbar = { title: { text: title, side: "right" }, thickness: 12, len: 0.85, tickvals, ticktext: tickvals.map((y) => label(inverse(y))) };
  return { of: (surface, pixel) => forward(surface[view.colour][pixel]), colorscale: PALETTES[view.colour], colorbar };
}

function drawCloud(view) {
  const [colours, metric] = [colouring(view), run.camera && run.timing];
  const surfaces = view.map.surfaces.slice(0, view.second ? 2 : 1);
  const found = surfaces.map(({ range }) => [...range.keys()].filter((k) => range[k] >= view.near && range[k] <= view.far));
  const kept = MOST_POINTS / Math.max(1, found.flat().length);
  const size = Math.min(14, Math.max(1.6, 380 / Math.max(run.height, run.width)));
  const traces = surfaces.map((surface, layer) => {
    const pixels = found[layer].filter((_, k) => (k * 0.618034) % 1 < kept);
    const points = pixels.map((pixel) => pointAt(pixel, surface.range[pixel]));
    const color = pixels.map((pixel) => colours.of(surface, pixel));
    return {
      type: "scatter3d",
      mode: "markers",
      name: layer ? "second surface" : "strongest surface",
      x: points.map((point) => point[0]),
      y: points.map((point) => point[2]),
      z: points.map((point) => point[1]),
      hoverinfo: "skip",
      marker: { size, color, cmin: 0, cmax: 1, colorscale: colours.colorscale, symbol: layer ? "diamond" : "circle" },
    };
  });
  // The box holds the whole window, so that it keeps still as time moves.
  const corners = [0, pixelCount - 1, Math.floor(run.height / 2) * run.width + Math.floor(run.width / 2)];
  const box = corners.flatMap((pixel) => [view.near, view.far].map((range) => pointAt(pixel, range)));
  const [across, down, ahead] = [0, 1, 2].map((axis) => {
    const [low, high] = [Math.min(...box.map((point) => point[axis])), Math.max(...box.map((point) => point[axis]))];
    const margin = axis === 2 ? 0 : Math.max(0.03 * (high - low), metric ? 1e-3 : 0.5);
    return [low - margin, high + margin];
  });
  const sides = [across, ahead, down].map(([low, high]) => high - low);
  if (!metric) sides[1] = 1.1 * Math.max(sides[0], sides[2]);
  const [x, y, z] = sides.map((side) => Math.max(0.15, (1.35 * side) / Math.max(...sides)));
  const axis = (text, range) => ({ title: { text }, range, showspikes: false, nticks: 5, showbackground: false, gridcolor: "#dde2e8", zeroline: false });
  const scene = {
    xaxis: axis(metric ? "right (m)" : "column", across),
    yaxis: axis(metric ? "forward (m)" : `range (${rangeUnit})`, ahead),
    zaxis: axis(metric ? "down (m)" : "row", down.slice().reverse()),
    aspectmode: "manual",
    aspectratio: { x, y, z },
    camera: { eye: { x: 1.15, y: -2.2, z: 0.45 }, center: { x: 0, y: 0, z: -0.2 } },
    dragmode: "turntable",
  };
  const legend = { x: 0, y: 1, itemsizing: "constant" };
  const layout = { scene, legend, showlegend: found.length > 1 && found[1].length > 0, font: FONT, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: "kept" };
  return Plotly.react("cloud", traces, layout, CONFIG);
}

function drawMap(view) {
  const [colours, surface] = [colouring(view), view.map.surfaces[view.layer]];
  const image = (value) => Array.from({ length: run.height }, (_, i) => Array.from({ length: run.width }, (_, j) => value(i * run.width + j)));
  const inside = (pixel) => surface.range[pixel] >= view.near && surface.range[pixel] <= view.far;
  const missing = (pixel) => (!Number.isNaN(surface.range[pixel]) ? 2 : view.map.status[pixel] === UNKNOWN ? 0 : 1);
  const grid = { type: "heatmap", x0: 0, y0: 0, dx: run.step, dy: run.step, zmin: 0 };
  const traces = [
    { ...grid, z: image(missing), zmax: 2, colorscale: stops([run.colours.unknown, run.colours.nothing, OUTSIDE]), showscale: false, hoverinfo: "skip" },
    { ...grid, z: image((pixel) => (inside(pixel) ? colours.of(surface, pixel) : null)), zmax: 1, colorscale: colours.colorscale, colorbar: colours.colorbar, hovertemplate: "row %{y}, column %{x}<extra></extra>" },
  ];
  const [reach, x, y] = [(view.reach + 0.5) * run.step, view.column * run.step, view.row * run.step];
  const outline = (color, width) => ({ type: "rect", x0: x - reach, x1: x + reach, y0: y - reach, y1: y + reach, line: { color, width } });
  const axis = (text, range) => ({ title: { text }, range, constrain: "domain", showgrid: false, zeroline: false, tickformat: ",d", dtick: Math.max(run.height, run.width) < 10 ? 1 : undefined });
  const layout = {
    xaxis: axis("column", [-0.5 * run.step, (run.width - 0.5) * run.step]),
    yaxis: { ...axis("row", [(run.height - 0.5) * run.step, -0.5 * run.step]), scaleanchor: "x" },
    shapes: [outline("#fff", 4), outline("#000", 1.5)],
    font: FONT,
    margin: { l: 45, r: 0, t: 10, b: 40 },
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
    line("fitted background", background, "#0b7285"),
    ...peaks.map((peak, layer) => line(layer ? "second surface" : "strongest surface", above(peak), layer ? "#9c36b5" : "#e8590c")),
  ];
  const least = Math.min(0.5, ...seen.filter((count) => count > 0));
  const layout = {
    xaxis: { title: { text: `range (${rangeUnit})` }, exponentformat: "none", range: [toRange(0), toRange(run.period)] },
    yaxis: { title: { text: "photons" }, type: view.log ? "log" : "linear", rangemode: "tozero", autorangeoptions: view.log ? { minallowed: Math.log10(Math.max(least, 0.1)) } : {} },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1.14 },
    font: FONT,
    margin: { l: 60, r: 10, t: 25, b: 42 },
    uirevision: `${view.log}`,
  };
  return Plotly.react("pixel", traces, layout, CONFIG);
}
