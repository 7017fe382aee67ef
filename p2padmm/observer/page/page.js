// The page as a whole. A report holds its run; a dashboard is sent the scene once, then state after state.
"use strict";

const ENDING_COLOURS = { converged: "done", partial: "slow", round_limit: "slow", interrupted: "unseen" };
const FIT_NOTES = {
  converged: "the pooled optimum, identical at every agent",
  partial: "the optimum of the agents that were left",
};

const shown = { scene: null, state: null, network: null, connected: true };

// The run in a word, the state whose colour that takes, and the run in a sentence.
function verdict({ phase, progress, agents, result }, scene) {
  if (result) return [result.status, ENDING_COLOURS[result.status] ?? "lost", result.message];
  if (!shown.connected) {
    return ["no contact", "unseen", "The observer does not answer, so this is the last that it sent. The run may be going on."];
  }
  const named = (state) => agents.filter((agent) => agent.state === state).map((agent) => agent.name);
  const awaited = progress.waiting_for;
  if (awaited.length) {
    const states = new Set(agents.filter((agent) => awaited.includes(agent.name)).map((agent) => agent.state));
    const [state] = states;
    const why = states.size === 1 ? `, ${awaited.length > 1 ? "which are" : "which is"} ${STATES[state]}` : "";
    const shade = TROUBLE.find((each) => states.has(each)) ?? "unseen";
    return ["waiting", shade, `The others are waiting for ${listing(awaited)}${why}.`];
  }
  if (!progress.seen) return ["connecting", "unseen", "No agent has reported yet."];
  if (named("done").length && !named("running").length) return ["finishing", "running", "Waiting for the result."];
  if (!named("running").length) return ["no news", "silent", "Every agent has stopped reporting."];
  if (phase === "connecting") {
    return ["connecting", "unseen", `${count(progress.seen)} of ${counted(scene.graph.agents, "agent")} seen so far.`];
  }
  if (phase === "setup") return ["setting up", "running", "The agents are agreeing on the columns and the penalty."];
  if (progress.outlook === null) {
    const unseen = named("unseen");
    return ["running", "running", unseen.length ? `The error is unknown until ${listing(unseen)} reports too.` : "The rounds have begun."];
  }
  const left = progress.seconds_left === null ? "" : `, in about ${forecast(progress.seconds_left)}`;
  const limit = `the limit of ${counted(scene.max_rounds, "round")}${left}`;
  return {
    converging: ["converging", "running", `On course to reach the tolerance${left}.`],
    too_slow: ["too slow", "slow", `The error is falling, but at this rate the run will stop at ${limit}.`],
    not_falling: ["not converging", "slow", `The error is not falling. If that lasts, the run will stop at ${limit}.`],
  }[progress.outlook];
}

// Each headline figure: its key, label, value and detail.
function figures({ progress, result, bytes_sent: sent, seconds, penalty }, { tolerance, max_rounds: limit, graph }) {
  const estimate = progress.estimated && progress.error !== null ? " (estimate)" : "";
  const symbol = [element("span", { className: "barred" }, "ρ"), element("sub", {}, "k")];
  const pace = progress.rounds_per_second;
  const bound = progress.rate_bound === null ? "" : `theory’s bound ${rate(progress.rate_bound)}`;
  // `error` is that of the last round's iterates. A checked result has taken one more step from there.
  const [errorLabel, error] =
    result?.table && result.error_estimate !== null
      ? [result.error_checked ? "Checked error" : "Relative error (estimate)", result.error_estimate]
      : [`Relative error${estimate}`, progress.error];
  return [
    ["round", [result ? "Rounds" : "Round"], count(progress.round), limit ? `of at most ${count(limit)}` : ""],
    ["error", [errorLabel], scientific(error), tolerance ? `tolerance ${tolerance.toExponential()}` : ""],
    ["rate", ["Rate ", ...symbol, estimate], rate(progress.rate), bound || (penalty ? `penalty ${scientific(penalty)}` : "")],
    result
      ? ["rows", ["Rows used"], result.rows ? count(result.rows) : NOTHING, result.rows ? `${count(result.rows_dropped)} dropped` : ""]
      : ["pace", ["Rounds a second"], pace === null ? NOTHING : threeDigits.format(pace), pace ? `${latency(1 / pace)} a round` : ""],
    result
      ? ["time", ["Time taken"], seconds ? duration(seconds) : NOTHING, pace ? `${threeDigits.format(pace)} rounds a second` : ""]
      : ["time", ["Time left"], forecast(progress.seconds_left), seconds ? `watched for ${forecast(seconds)}` : ""],
    ["sent", ["Sent"], sent ? bytes(sent) : NOTHING, graph && sent ? `by ${counted(graph.agents, "agent")}` : ""],
  ];
}

const latency = (seconds) => (seconds < 0.01 ? `${rough.format(seconds * 1000)} ms` : duration(seconds));

function showSummary(state, scene) {
  const { progress, result, warnings } = state;
  const [word, shade, sentence] = verdict(state, scene);
  setState(byId("summary"), shade);
  setText(byId("status"), word);
  setText(byId("headline"), sentence);
  document.title = `${result || !progress.round ? "" : `${Math.floor(100 * progress.fraction)}% `}${word} · p2padmm`;
  byId("progress").hidden = Boolean(result);
  byId("progress").value = progress.fraction;
  byId("warnings").replaceChildren(...warnings.map((line) => element("li", {}, line)));
  byId("figures").hidden = Boolean(result) && !progress.round && !result.rows;
  byId("figures").replaceChildren(
    ...figures(state, scene).map(([key, label, value, detail]) =>
      element(
        "div",
        { id: `figure-${key}` },
        element("dt", {}, ...label),
        element("dd", { className: "value" }, value),
        element("dd", { className: "detail" }, detail),
      ),
    ),
  );
}

function draw() {
  const { scene, state } = shown;
  if (!state || (document.hidden && !state.result)) return;
  const { result, agents, history, progress } = state;
  const main = document.querySelector("main");
  main.hidden = false;
  main.classList.toggle("stale", !shown.connected && !result);
  showSummary(state, scene);

  byId("fit").hidden = !result?.table;
  if (result?.table) {
    showCoefficients(result);
    setText(byId("fit-note"), FIT_NOTES[result.status] ?? "the point reached so far, which is not the optimum");
    setText(byId("fit-footer"), result.footer);
  }

  byId("network").hidden = !shown.network;
  byId("convergence").hidden = Boolean(result) && !history.rounds.length;
  byId("views").hidden = byId("network").hidden && byId("convergence").hidden;
  byId("sites").hidden = !agents.length;
  const total = scene.graph?.agents ?? agents.length;
  setText(byId("agents-note"), total > agents.length ? `${count(agents.length)} of ${count(total)} are listed` : "");
  showLegend(agents);
  shown.network?.show(agents, progress.waiting_for);
  showAgents(state);
  showPlots(state, scene.tolerance);
}

function setScene(scene) {
  const { graph } = scene;
  Object.assign(shown, { scene, state: null, network: graph?.names ? new NetworkView(graph) : null });
  const size = graph ? `${counted(graph.agents, "agent")}, ${counted(graph.links, "link")}` : "";
  setText(byId("title"), scene.title || size);
  setText(byId("network-note"), size);
  showFacts("settings", scene.settings);
  showFacts("versions", scene.versions);
}

function follow(events) {
  const mark = (words, state) => {
    setText(byId("source"), words);
    setState(byId("source"), state);
  };
  events.addEventListener("scene", ({ data }) => setScene(JSON.parse(data)));
  events.addEventListener("state", ({ data }) => {
    Object.assign(shown, { state: JSON.parse(data), connected: true });
    mark(...(shown.state.result ? ["ended", "unseen"] : ["live", "done"]));
    // The last state is in hand, so the observer is free to go.
    if (shown.state.result) events.close();
    draw();
  });
  const part = () => {
    shown.connected = false;
    mark("offline", "lost");
    draw();
  };
  events.addEventListener("error", part);
  events.addEventListener("end", () => {
    events.close();
    part();
  });
}

if (byId("run")) {
  const { scene, state, written } = JSON.parse(byId("run").textContent);
  setScene(scene);
  shown.state = state;
  setText(byId("source"), written);
  draw();
} else {
  follow(new EventSource("events"));
}

// Plotly's script is large and comes last, so that a short run is not over before the page listens.
for (const event of ["load", "resize", "beforeprint", "afterprint", "visibilitychange"]) addEventListener(event, draw);
for (const media of ["(prefers-color-scheme: dark)", "print"]) matchMedia(media).addEventListener("change", draw);
