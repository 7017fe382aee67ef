// The error and the rate against the round. No text of a user's reaches plotly, which would read it as markup.
"use strict";

const PLOT_OPTIONS = { displayModeBar: false, doubleClick: "autosize", showTips: false };
const FEW_ROUNDS = 40; // Up to here, each round has a marker.
const LOWEST_TOLERANCE = 1e-17; // One that no float can reach would only squash the curve.

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function curve(rounds, values, estimated, hovertemplate) {
  return {
    x: rounds,
    y: values,
    mode: rounds.length <= FEW_ROUNDS ? "lines+markers" : "lines",
    line: { color: colour("running"), width: 2 },
    marker: { size: 6, symbol: estimated ? "circle-open" : "circle" },
    cliponaxis: false,
    hovertemplate: `${hovertemplate}${estimated ? " (estimate)" : ""} in round %{x:,}<extra></extra>`,
  };
}

// A dashed level across the plot. It is a trace, so that the axis makes room for it.
function level(rounds, value, label, side, shade) {
  return {
    x: [0, rounds.at(-1)],
    y: [value, value],
    mode: "lines+text",
    line: { color: colour(shade), width: 1.25, dash: "4px,4px" },
    text: side.endsWith("right") ? [` ${label}`, ""] : ["", `${label} `],
    textposition: side,
    textfont: { color: colour(shade), size: 12 },
    cliponaxis: false,
    hoverinfo: "skip",
  };
}

function frame(target, rounds, xaxis, yaxis) {
  const axis = { gridcolor: colour("rule"), zeroline: false, ticklabelstandoff: 5 };
  const last = rounds.at(-1);
  return {
    width: target.clientWidth,
    height: target.clientHeight,
    margin: { l: 52, r: 18, t: 8, b: xaxis.title ? 40 : 24 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    hovermode: "closest",
    hoverdistance: 60,
    // On a touch screen a drag scrolls the page. Elsewhere it zooms, and new data keeps the zoom.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    uirevision: "kept",
    xaxis: {
      ...axis,
      autorangeoptions: { minallowed: 0, maxallowed: last * 1.02 },
      tickformat: ",d",
      ...(last <= 12 ? { dtick: 1 } : { nticks: Math.max(4, Math.floor(target.clientWidth / 80)) }),
      ...xaxis,
    },
    yaxis: { ...axis, ...yaxis },
  };
}

// Whole powers of ten that hold the values, and a step that gives a handful of ticks.
function decades(values) {
  const low = Math.floor(Math.log10(Math.min(...values)) - 0.1);
  const high = Math.max(0, Math.log10(Math.max(...values)));
  const span = high - low;
  return {
    type: "log",
    tickformat: "~e",
    labelalias: { "1e+0": "1" },
    tick0: 0,
    dtick: [1, 2, 4, 8, 20].find((step) => span / step <= 6) ?? 50,
    autorangeoptions: { minallowed: low, maxallowed: Math.min(308, high + span / 30) },
  };
}

function errorNote({ history, progress, result }, tolerance) {
  if (progress.estimated) {
    return result ? "an estimate, since the optimum is not known" : "an estimate, from the steps between rounds";
  }
  const closed =
    result?.error_checked && result.error_estimate <= tolerance && history.errors.at(-1) > tolerance;
  return closed
    ? "of the rounds; the final check’s step closed the rest"
    : "against the optimum, over all agents";
}

function showPlots(state, tolerance) {
  const { rounds, errors, rates } = state.history;
  const [errorPlot, ratePlot] = [byId("error-plot"), byId("rate-plot")];
  const { estimated, rate_bound: bound } = state.progress;
  setText(byId("error-note"), errorNote(state, tolerance));
  setText(
    byId("rate-note"),
    `${estimated ? "an estimate of " : ""}the average factor by which a round shrinks the error`,
  );
  if (!window.Plotly) return;
  if (!rounds.length) return [errorPlot, ratePlot].forEach((plot) => Plotly.purge(plot));

  const wanted = JSON.stringify([
    rounds.at(-1),
    errors.at(-1),
    estimated,
    bound,
    errorPlot.clientWidth,
    colour("ink"),
  ]);
  if (errorPlot.firstChild && errorPlot.drawn === wanted) return;
  errorPlot.drawn = wanted;

  // A log scale has no place for an exact 0, so that is drawn at the limit of a float's precision.
  const floor = Math.min(1e-16, ...errors.filter((error) => error > 0));
  const drawable = errors.map((error) => (error === 0 ? floor : error));
  const target = tolerance >= LOWEST_TOLERANCE ? [tolerance] : [];
  Plotly.react(
    errorPlot,
    [
      { ...curve(rounds, drawable, estimated, "%{customdata:.3~e}"), customdata: errors },
      ...target.map((value) => level(rounds, value, "tolerance", "top right", "done")),
    ],
    frame(errorPlot, rounds, {}, decades([1, ...drawable.filter((error) => error !== null), ...target])),
    PLOT_OPTIONS,
  );

  Plotly.react(
    ratePlot,
    [
      curve(rounds, rates, estimated, "%{y:.6~f}"),
      ...(bound === null ? [] : [level(rounds, bound, "theory’s bound", "top left", "muted")]),
    ],
    frame(
      ratePlot,
      rounds,
      { title: { text: "round", standoff: 4, font: { size: 12 } } },
      { nticks: 6, ...rateRange(rounds, rates, bound) },
    ),
    PLOT_OPTIONS,
  );
}

// In a long run the first few rounds swing widely and take up no width, so they do not set the scale.
function rateRange(rounds, rates, bound) {
  const settled = rates.filter((value, k) => value !== null && rounds[k] >= rounds.at(-1) / 50);
  const values = [...settled, bound ?? 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max(high - low, 1e-6);
  return {
    autorangeoptions: { minallowed: Math.max(0, low - 0.15 * margin), maxallowed: high + 0.2 * margin },
  };
}
