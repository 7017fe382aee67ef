// Draws the figures of results/exhibits.py as SVG, to a given width, with text that keeps its size.
// Styles are attributes, so that a saved file needs nothing of the page.
"use strict";

const FONT = { family: "Helvetica, Arial, sans-serif", size: 13, line: 16 };
const FOREST = { row: 24, axis: 46, plot: 330, leastPlot: 200, gap: 18, longestName: 320 };
const PLOT = { widest: 640, height: 300, gap: 12 };
// Okabe and Ito's colours, which colour-blind readers tell apart. Dashes do the same in black and white.
const SERIES_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const SERIES_DASHES = ["none", "7 3", "2 2", "9 3 2 3", "12 4"];
const [BOLD, CENTRED, AT_END] = [{ "font-weight": 600 }, { "text-anchor": "middle" }, { "text-anchor": "end" }];

const drawFigure = (figure, width) => (figure.type === "Forest" ? forestPlot : xyPlot)(figure, width);

// Text.

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `600 ${FONT.size}px ${FONT.family}`;
const widest = (texts) => Math.ceil(Math.max(0, ...texts.map((text) => ruler.measureText(text).width)));

// Long names often differ only at their ends, so they are wrapped and never cut: after a space or a sign if possible.
function wrapped(text, width) {
  const pieces = text.split(/(?<=[ :=_,/])/).flatMap((word) => (widest([word]) > width ? [...word] : [word]));
  const lines = [""];
  for (const piece of pieces) {
    if (lines.at(-1) && widest([(lines.at(-1) + piece).trimEnd()]) > width) lines.push("");
    lines[lines.length - 1] += piece;
  }
  return lines;
}

const label = (words, x, y, style = {}) => shape("text", { x, y, dy: "0.35em", ...style }, words);
const labels = (lines, x, y, style) => lines.map((words, k) => label(words, x, y + k * FONT.line, style));
const stroke = (d, style = {}) => shape("path", { d, stroke: "currentColor", fill: "none", ...style });

function sheet(width, height, description, parts) {
  const style = { fill: "currentColor", "font-family": FONT.family, "font-size": FONT.size };
  const box = { viewBox: `0 0 ${width} ${height}`, width, role: "img", "aria-label": description };
  return shape("svg", { ...box, ...style }, ...parts);
}

// Axes.

// Round values within the range, of which the range's ends need be none.
function linearTicks(low, high) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((each) => each * decade).find((each) => (high - low) / each <= 6);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function ratioTicks(low, high) {
  if (high / low < 4) return linearTicks(low, high);
  const [first, last] = [Math.floor(Math.log10(low)), Math.ceil(Math.log10(high))];
  const stride = Math.ceil((last - first) / 7);
  return Array.from({ length: last - first + 1 }, (_, k) => first + k)
    .filter((power) => power % stride === 0)
    .flatMap((power) => (high / low < 500 ? [1, 2, 5] : [1]).map((each) => each * 10 ** power))
    .filter((tick) => low <= tick && tick <= high);
}

function tickLabel(tick) {
  const size = Math.abs(tick);
  const plain = !size || (size >= 1e-4 && size < 1e6);
  return (plain ? String(Number(tick.toPrecision(10))) : scientific(tick)).replaceAll("-", "−");
}

// An axis's range and ticks. `along(start, end)` gives the function from a value to its place between those.
function scaleOf({ log, limits, ticks = [] }, values) {
  const [forward, back] = log ? [Math.log, Math.exp] : [Number, Number];
  const fits = (value) => value != null && Number.isFinite(forward(value));
  const ends = (limits ?? [...values, ...ticks]).filter(fits).map(forward);
  const [low, high] = [Math.min, Math.max].map((pick) => (ends.length ? ends.reduce((a, b) => pick(a, b)) : 0));
  const margin = high === low ? Math.abs(low) / 10 || 1 : limits ? 0 : 0.04 * (high - low);
  const [least, most] = [low - margin, high + margin];
  const round = () =>
    (log ? ratioTicks : linearTicks)(Math.max(back(least), log ? 1e-300 : -Infinity), Math.min(back(most), 1e300));
  const share = (value) => Math.min(1, Math.max(0, (forward(value) - least) / (most - least)));
  return {
    fits,
    ticks: ticks.length ? ticks : round(),
    along: (start, end) => (value) => start + (end - start) * share(value),
  };
}

// The places, among these, whose texts have room side by side.
function uncrowded(places, texts) {
  const room = widest(texts) + 6;
  const kept = [];
  for (const [k, place] of places.entries()) if (!kept.length || place - places[kept.at(-1)] >= room) kept.push(k);
  return kept;
}

function bottomAxis(ticks, x, [left, right], y, kept = uncrowded(ticks.map(x), ticks.map(tickLabel))) {
  return [
    stroke(`M${left},${y}H${right}${ticks.map((tick) => `M${x(tick)},${y}v5`).join("")}`),
    ...kept.map((k) => label(tickLabel(ticks[k]), x(ticks[k]), y + 15, { ...CENTRED, "font-size": 11.5 })),
  ];
}

// A forest plot has names, bars and figures side by side. Where those do not fit, each bar goes under its name.
function forestPlot({ measure, ratios, heading, rows }, room) {
  const title = `${measure} (95% CI)`;
  const figures = widest([title, ...rows.map((row) => row.text)]);
  const names = Math.min(FOREST.longestName, widest([heading, ...rows.map((row) => row.label)]));
  const plot = Math.min(FOREST.plot, room - names - figures - 2 * FOREST.gap);
  const stacked = plot < FOREST.leastPlot;
  const width = stacked ? room : names + plot + figures + 2 * FOREST.gap;
  const [left, right] = stacked ? [FOREST.gap, width - FOREST.gap] : [names + FOREST.gap, names + FOREST.gap + plot];
  const nameRoom = stacked ? Math.max(60, width - figures - FOREST.gap) : names;
  const none = ratios ? 1 : 0;
  const scale = scaleOf({ log: ratios }, [none, ...rows.flatMap((row) => [row.low, row.high])]);
  const x = scale.along(left, right);

  const [estimates, gaps] = [[], []];
  let y = 40;
  for (const { label: name, value, low, high, text, pooled } of rows) {
    const lines = wrapped(name, nameRoom);
    const bar = stacked ? y + lines.length * FONT.line : y;
    const weight = pooled ? BOLD : {};
    const marks = pooled
      ? [shape("path", { d: `M${x(low)},${bar}L${x(value)},${bar - 6}L${x(high)},${bar}L${x(value)},${bar + 6}Z` })]
      : [
          stroke(`M${x(low)},${bar}H${x(high)}`, { "stroke-width": 1.5 }),
          shape("rect", { x: x(value) - 3.5, y: bar - 3.5, width: 7, height: 7 }),
        ];
    const words = [...labels(lines, 0, y, weight), label(text, width, y, { ...AT_END, ...weight })];
    estimates.push(shape("g", { class: "estimate" }, ...words, ...marks));
    gaps.push(`M${x(none)},${bar - 8}v16`);
    y += FOREST.row + (lines.length - (stacked ? 0 : 1)) * FONT.line;
  }
  const bottom = y - 10;
  // Where the names are above the bars, the line of no effect keeps clear of them.
  const noEffect = stacked ? gaps.join("") : `M${x(none)},26V${bottom}`;
  return sheet(width, bottom + FOREST.axis, `Forest plot: ${title}`, [
    label(heading, 0, 12, BOLD),
    label(title, width, 12, { ...BOLD, ...AT_END }),
    stroke(noEffect, { "stroke-dasharray": "3 3", opacity: 0.55, class: "none" }),
    ...bottomAxis(scale.ticks, x, [left, right], bottom),
    label(ratios ? `${measure}, on a log scale` : measure, (left + right) / 2, bottom + 35, CENTRED),
    ...estimates,
  ]);
}

// A plot with two axes, from top to bottom: the legend, the plot, and the counts under its ticks.
function xyPlot({ title, x: xAxis, y: yAxis, series, counts_heading: countsHeading }, room) {
  const width = Math.min(room, PLOT.widest);
  const xScale = scaleOf(xAxis, series.flatMap((each) => each.x));
  const yScale = scaleOf(yAxis, series.flatMap((each) => [...each.y, ...each.low, ...each.high]));
  const pens = pensOf(series);
  const key = legend(series, pens, width);
  const left = FONT.line + 2 * PLOT.gap + widest(yScale.ticks.map(tickLabel));
  const right = width - PLOT.gap - widest(xScale.ticks.slice(-1).map(tickLabel)) / 2;
  const top = key.height + PLOT.gap;
  const bottom = top + Math.min(PLOT.height, 0.8 * width);
  const [x, y] = [xScale.along(left, right), yScale.along(bottom, top)];

  const counting = series.filter((each) => each.counts.length);
  const underTicks = [...xScale.ticks.map(tickLabel), ...counting.flatMap((each) => each.counts.map(count))];
  const kept = uncrowded(xScale.ticks.map(x), underTicks);
  let below = bottom + FOREST.axis;
  const counts = counting.length ? [label(countsHeading, 0, (below += FONT.line) - 8, BOLD)] : [];
  for (const each of counting) {
    const [lines, fill] = [each.label ? wrapped(each.label, width) : [], pens[series.indexOf(each)].stroke];
    const at = below + 10 + lines.length * FONT.line;
    const cells = kept.map((k) => label(count(each.counts[k]), x(xScale.ticks[k]), at, CENTRED));
    counts.push(...labels(lines, 0, below + 10, { fill }), shape("g", { class: "counts" }, ...cells));
    below = at + 10;
  }

  const middle = (top + bottom) / 2;
  return sheet(width, below, `${title}: ${yAxis.label} against ${xAxis.label}`, [
    ...key.parts,
    stroke(yScale.ticks.map((tick) => `M${left},${y(tick)}H${right}`).join(""), { opacity: 0.12 }),
    stroke(`M${left},${top}V${bottom}${yScale.ticks.map((tick) => `M${left},${y(tick)}h-5`).join("")}`),
    ...yScale.ticks.map((tick) => label(tickLabel(tick), left - 8, y(tick), { ...AT_END, "font-size": 11.5 })),
    label(yAxis.label, 8, middle, { ...CENTRED, transform: `rotate(-90 8 ${middle})` }),
    ...bottomAxis(xScale.ticks, x, [left, right], bottom, kept),
    label(xAxis.label, (left + right) / 2, bottom + 35, CENTRED),
    ...series.map((each, k) => drawSeries(each, pens[k], x, y, xScale.fits, yScale.fits)),
    ...counts,
  ]);
}

function pensOf(series) {
  let used = 0;
  return series.map(({ style }) => {
    if (style === "guide") return { stroke: "currentColor", "stroke-dasharray": "3 3", opacity: 0.55 };
    const k = used++;
    const dashes = SERIES_DASHES[k % SERIES_DASHES.length];
    return { stroke: SERIES_COLOURS[k % SERIES_COLOURS.length], "stroke-dasharray": dashes, "stroke-width": 1.75 };
  });
}

const dot = (cx, cy, pen, ...tip) => shape("circle", { cx, cy, r: 3.5, fill: pen.stroke }, ...tip);

function legend(series, pens, width) {
  const [parts, sample] = [[], 32];
  let [x, y, height] = [0, 10, 0];
  series.forEach(({ label: name, style }, k) => {
    if (!name) return;
    const lines = wrapped(name, width - sample);
    if (x && x + sample + widest(lines) > width) [x, y] = [0, height + 10];
    parts.push(style === "points" ? dot(x + 18, y, pens[k]) : stroke(`M${x},${y}h26`, pens[k]));
    parts.push(...labels(lines, x + sample, y));
    x += sample + widest(lines) + FOREST.gap;
    height = Math.max(height, y - 8 + lines.length * FONT.line);
  });
  return { parts, height };
}

function drawSeries(series, pen, x, y, xFits, yFits) {
  const { style, low, high, tips } = series;
  const drawable = (...columns) =>
    [...series.x.keys()].filter((k) => xFits(series.x[k]) && columns.every((values) => yFits(values[k])));
  const corners = (values, places) =>
    places.flatMap((k, order) => {
      const here = `${x(series.x[k])},${y(values[k])}`;
      return style === "steps" && order ? [`${x(series.x[k])},${y(values[places[order - 1]])}`, here] : [here];
    });
  const [points, bounded] = [drawable(series.y), drawable(low, high)];
  const tip = (k) => (tips[k] ? [shape("title", {}, tips[k])] : []);
  const parts = [];
  if (style === "points") {
    const bars = bounded.map((k) => `M${x(series.x[k])},${y(low[k])}V${y(high[k])}`);
    parts.push(stroke(bars.join(""), { stroke: pen.stroke, class: "bars" }));
  } else if (points.length) {
    if (bounded.length) {
      // Steps hold their last band up to the next x, where the curve may have none.
      const next = style === "steps" ? points.find((k) => k > bounded.at(-1)) : undefined;
      const edge = (values) => [
        ...corners(values, bounded),
        ...(next === undefined ? [] : [`${x(series.x[next])},${y(values[bounded.at(-1)])}`]),
      ];
      const d = `M${[...edge(low), ...edge(high).reverse()].join("L")}Z`;
      parts.push(shape("path", { d, fill: pen.stroke, opacity: 0.15, class: "band" }));
    }
    parts.push(stroke(`M${corners(series.y, points).join("L")}`, { ...pen, class: "curve" }));
  }
  if (style === "points" || tips.length || points.length === 1)
    parts.push(...points.map((k) => dot(x(series.x[k]), y(series.y[k]), pen, ...tip(k))));
  return shape("g", { class: "series" }, ...parts);
}
