"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const element = (id) => document.getElementById(id);
const boxes = [...document.querySelectorAll("#picker input")];
const picked = () => data.variants.filter((_, place) => boxes[place].checked);

// Plotly reads tags in its labels, and a name must stay text.
const text = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const wrapped = (name) => name.match(/\S.{0,43}(?=\s|$)|\S{1,44}/gs).map(text).join("<br>");

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const words = new Intl.Collator("en", { numeric: true });
  const order = (a, b) => {
    if (!heading.classList.contains("number")) return sign * words.compare(a.textContent, b.textContent);
    const [x, y] = [a.dataset.value, b.dataset.value];
    return x === undefined || y === undefined ? (x === undefined) - (y === undefined) : sign * (x - y);
  };
  const [body, column] = [heading.closest("table").tBodies[0], heading.cellIndex];
  for (const row of [...body.rows].sort((a, b) => order(a.cells[column], b.cells[column]))) body.append(row);
}

function filter(wanted) {
  for (const row of document.querySelector("#problems tbody").rows) {
    row.classList.toggle("filtered", !row.textContent.toLowerCase().includes(wanted.toLowerCase()));
  }
}

function plot(place, traces, layout) {
  const shared = { showlegend: false, height: 290, margin: { l: 56, r: 12, t: 30, b: 44 }, font: { size: 12 } };
  const controls = { responsive: true, displayModeBar: false };
  Plotly.react(place, traces, { ...shared, ...layout }, controls);
}

const axis = (title, more) => ({ title: { text: text(title) }, showline: true, zeroline: false, ...more });

function curve(variant, points, more) {
  const [x, y] = [0, 1].map((part) => points.map((point) => point[part]));
  const line = { color: variant.colour, dash: variant.dash, width: 2, shape: more?.shape };
  const hovertemplate = "%{meta}<br>%{x:.3~g}, %{y:.3~g}<extra></extra>";
  return { x, y, line, meta: text(variant.name), hovertemplate, mode: more?.mode ?? "lines+markers", marker: { size: 5 } };
}

// Ticks at ratios that are easy to read, with 1 among them.
function ratioAxis(low, high) {
  const span = Math.log2(high / low);
  const powers = Array.from({ length: 81 }, (_, k) => 2 ** (k - 40));
  const fine = [0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.25, 1.5, 1.75, 2];
  const every = Math.ceil(span / 5);
  const tickvals = span > 2 ? powers.filter((_, k) => (k - 40) % every === 0)
    : span > 1 ? [0.25, 0.35, 0.5, 0.7, 1, 1.5, 2, 3] : fine.filter((_, k) => span < 0.5 || k % 2 === 0);
  const ticktext = tickvals.map((tick) => (tick < 0.25 ? `1/${1 / tick}` : String(tick)));
  return { type: "log", tickvals, ticktext, range: [Math.log10(low), Math.log10(high)] };
}

function drawEffects() {
  const measures = Object.keys(data.measures);
  const rows = data.effects.map((_, row) => row);
  const labels = data.effects.map((effect) => `${wrapped(effect.label)}<br><i>${effect.count}</i>`);
  const lines = Math.max(...labels.map((label) => label.split("<br>").length));
  const layout = {
    height: 70 + (14 * lines + 8) * rows.length,
    margin: { l: 10, r: 12, t: 6, b: 44 },
    yaxis: { tickvals: rows, ticktext: labels, range: [rows.length - 0.5, -0.5], automargin: true, zeroline: false, tickfont: { size: 11 } },
    shapes: [],
  };
  const traces = measures.flatMap((measure, place) => {
    const number = place ? place + 1 : "";
    const ends = data.effects.flatMap((effect) => effect.ratios[measure].flat()).filter(Boolean);
    layout[`xaxis${number}`] = axis(data.measures[measure], {
      ...ratioAxis(Math.min(1, ...ends) / 1.1, Math.max(1, ...ends) * 1.1),
      domain: [place / measures.length + 0.015, (place + 1) / measures.length - 0.015],
      tickangle: 0,
    });
    layout.shapes.push({ type: "line", xref: `x${number}`, x0: 1, x1: 1, yref: "paper", y0: 0, y1: 1, layer: "below", line: { color: "#888", width: 1 } });
    return data.effects.map((effect, row) => {
      const [ratio, interval] = effect.ratios[measure];
      const color = effect.colour ?? "#444";
      return {
        x: [ratio], y: [row], xaxis: `x${number}`, mode: "markers", marker: { color, size: 8 },
        error_x: interval ? { array: [interval[1] - ratio], arrayminus: [ratio - interval[0]], color } : { visible: false },
        hovertemplate: "%{x:.3~g}<extra></extra>",
      };
    });
  });
  plot(element("effect-plot"), traces, layout);
}

function drawProfile(measure, place) {
  const variants = picked().filter((variant) => variant.counts.includes(measure));
  const best = data.problems.map((_, p) => Math.min(...variants.map((variant) => variant.runs[p][measure] ?? Infinity)));
  const ratios = variants.map((variant) => variant.runs.map((run, p) => run[measure] / best[p]).filter(Number.isFinite).sort((a, b) => a - b));
  const end = 1.2 * Math.max(2, ...ratios.map((own) => own.at(-1) ?? 1));
  const traces = variants.map((variant, i) => {
    const share = (count) => count / data.problems.length;
    const points = ratios[i].map((ratio, k) => [ratio, share(k + 1)]).filter(([ratio], k) => ratio !== ratios[i][k + 1]);
    const first = ratios[i][0] === 1 ? [] : [[1, 0]];
    return curve(variant, [...first, ...points, [end, share(ratios[i].length)]], { shape: "hv", mode: "lines" });
  });
  plot(place, traces, {
    xaxis: axis(`${data.measures[measure]}, over the best`, ratioAxis(1, end)),
    yaxis: axis("share of problems", { range: [0, 1.03] }),
  });
}

function drawConvergence() {
  const problem = element("problem").selectedIndex;
  const abscissa = element("abscissa").value;
  const isTimed = abscissa === "seconds";
  const points = ({ history, times }) => history.map(([k, error], i) => [isTimed ? times[i] : k, Math.max(error, 1e-16)]);
  const traces = picked().map((variant) => curve(variant, points(variant.runs[problem])));
  const last = Math.max(isTimed ? 1e-4 : 1, ...traces.map((trace) => trace.x.at(-1) ?? 0));
  plot(element("convergence"), traces, {
    xaxis: axis(abscissa, { range: [-0.02 * last, 1.02 * last], dtick: last < 8 && !isTimed ? 1 : undefined }),
    yaxis: axis("error", { type: "log", exponentformat: "power" }),
  });
}

function drawGrowth() {
  const sweep = data.sweeps[element("sweep").selectedIndex];
  if (!sweep) return;
  const sizes = Object.entries(sweep.values).sort((a, b) => a[1] - b[1]);
  const points = (variant) => sizes.map(([problem, size]) => [size, variant.runs[problem].seconds ?? null]);
  plot(element("growth"), picked().map((variant) => curve(variant, points(variant))), {
    xaxis: axis(sweep.parameter, { type: sizes[0][1] > 0 ? "log" : "linear", tickvals: sizes.map((size) => size[1]) }),
    yaxis: axis("seconds", { type: "log", dtick: 1 }),
  });
}

function drawPicked() {
  Object.keys(data.measures).forEach((measure, place) => drawProfile(measure, element("profiles").children[place]));
  drawConvergence();
  drawGrowth();
}

function pick(isWanted) {
  boxes.forEach((box, place) => (box.checked = isWanted(data.variants[place])));
  drawPicked();
}

function setUpFigures() {
  for (const name of data.problems) element("problem").add(new Option(name));
  for (const sweep of data.sweeps) element("sweep").add(new Option(sweep.label));
  for (const _ in data.measures) element("profiles").append(document.createElement("div"));
  element("sizes").hidden = !data.sweeps.length;
  element("picker").addEventListener("change", drawPicked);
  element("problem").addEventListener("change", drawConvergence);
  element("abscissa").addEventListener("change", drawConvergence);
  element("sweep").addEventListener("change", drawGrowth);
  element("all").addEventListener("click", () => pick(() => true));
  element("none").addEventListener("click", () => pick(() => false));
  if (data.effects.length) drawEffects();
  pick((variant) => variant.shown);
}

// On paper nothing can be unfolded, and the figures must fit the sheet.
function setUpPrint() {
  let closed = [];
  const resize = (width) => {
    for (const figure of document.querySelectorAll(".js-plotly-plot")) {
      Plotly.relayout(figure, { width: width && (figure.id === "effect-plot" ? width : width / 2 - 10), autosize: !width });
    }
  };
  addEventListener("beforeprint", () => {
    closed = [...document.querySelectorAll("#tracebacks details:not([open])")];
    for (const folded of closed) folded.open = true;
    resize(680);
  });
  addEventListener("afterprint", () => {
    for (const folded of closed) folded.open = false;
    resize(null);
  });
}

for (const heading of document.querySelectorAll("th")) heading.addEventListener("click", () => sortBy(heading));
element("filter").addEventListener("input", (event) => filter(event.target.value));
if (window.Plotly) setUpFigures();
setUpPrint();
