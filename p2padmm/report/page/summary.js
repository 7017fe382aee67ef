// The top of the page: the run in a sentence, and its main figures.
"use strict";

const ENDING_COLOURS = {
  converged: "done",
  ok: "done",
  partial: "slow",
  round_limit: "slow",
  budget: "slow",
  pending: "slow",
  interrupted: "unseen",
};
const OF_ROUNDS = ["round", "error", "rate"]; // The figures that a run lacks if it solved nothing.
const ROUNDING = 1e-13; // A relative error below this is rounding.

// The run in a word, the state whose colour that takes, and the run in a sentence.
function verdict(state, scene, connected) {
  const { phase, progress, agents, result } = state;
  if (result) return [result.status, ENDING_COLOURS[result.status] ?? "lost", result.message];
  if (!connected) {
    return [
      "no contact",
      "unseen",
      "The observer does not answer, so this is the last that it sent. The run may be going on.",
    ];
  }
  const blocks = progress.blocked_links.map((pair) => pair.join("–"));
  if (blocks.length) {
    const which = blocks.length > 1 ? `links ${listing(blocks)} carry` : `link ${blocks[0]} carries`;
    return ["link blocked", "lost", `The ${which} nothing, though the agents at both ends are running.`];
  }
  const some = (...states) => agents.some((agent) => states.includes(agent.state));
  const awaited = agents.filter((agent) => progress.waiting_for.includes(agent.name));
  if (awaited.length) {
    const states = new Set(awaited.map((agent) => agent.state));
    const [first] = states;
    const why =
      states.size === 1 ? `, ${awaited.length > 1 ? "which are" : "which is"} ${STATES[first]}` : "";
    const sentence = `The others are waiting for ${agentsNamed(awaited)}${why}.`;
    if (states.size === 1 && first === "slow" && progress.rounds_per_second && progress.outlook) {
      const [word, shade, course] = outlook(state, scene);
      return [word, shade, `${course} ${sentence}`];
    }
    return ["waiting", TROUBLE.find((each) => states.has(each)) ?? "unseen", sentence];
  }
  if (!progress.seen) return ["connecting", "unseen", "No agent has reported yet."];
  if (!some("running")) {
    return some("done")
      ? ["finishing", "running", "Waiting for the result."]
      : ["no news", "silent", "Every agent has stopped reporting."];
  }
  if (phase === "connecting") {
    return [
      "connecting",
      "unseen",
      `${count(progress.seen)} of ${counted(scene.graph.agents, "agent")} seen so far.`,
    ];
  }
  if (phase === "setup")
    return ["setting up", "running", "The agents are agreeing on the columns and the penalty."];
  return outlook(state, scene);
}

function outlook({ progress, agents }, scene) {
  const left = progress.seconds_left === null ? "" : ` in about ${forecast(progress.seconds_left)}`;
  const stop = `the run will stop at its limit of ${counted(scene.max_rounds, "round")}${left}`;
  if (progress.outlook === "checking")
    return ["checking", "running", "The agents are testing their answer by moving off it, so the error rises for a while."];
  if (progress.outlook === "converging")
    return ["converging", "running", `On course to reach the tolerance${left}.`];
  if (progress.outlook && progress.error !== null && progress.error < ROUNDING) {
    return [
      "at the floor",
      "slow",
      `The error is as small as rounding allows. If the tolerance is smaller still, ${stop}.`,
    ];
  }
  if (progress.outlook === "too_slow")
    return ["too slow", "slow", `The error is falling, but at this rate ${stop}.`];
  if (progress.outlook === "not_falling")
    return ["not converging", "slow", `The error is not falling. If that lasts, ${stop}.`];
  const unseen = agents.filter((agent) => agent.state === "unseen");
  return [
    "running",
    "running",
    unseen.length ? `The error needs a report from ${agentsNamed(unseen)} too.` : "The rounds have begun.",
  ];
}

const agentsNamed = (agents) =>
  `${agents.length > 1 ? "agents" : "agent"} ${listing(agents.map((agent) => agent.name))}`;

// Each headline figure: its key, label, value and detail.
function figures(
  { progress, history, result, bytes_sent: sent, seconds, penalty },
  { tolerance, max_rounds: limit, graph },
) {
  const estimate = progress.estimated && history.rounds.length ? " (estimate)" : "";
  const symbol = [element("span", { className: "barred" }, "ρ"), element("sub", {}, "k")];
  const pace = progress.rounds_per_second;
  const bound = progress.rate_bound === null ? "" : `theory’s bound ${rate(progress.rate_bound)}`;
  // `error` is that of the last round's iterates. A checked result has taken one more step from there.
  const [errorLabel, error] =
    result?.findings && result.error_estimate !== null
      ? [result.error_checked ? "Checked error" : "Relative error (estimate)", result.error_estimate]
      : [`Relative error${estimate}`, progress.error];
  return [
    [
      "round",
      [result ? "Rounds" : "Round"],
      count(progress.round),
      limit ? `of at most ${count(limit)}` : "",
    ],
    ["error", [errorLabel], scientific(error), tolerance ? `tolerance ${tolerance.toExponential()}` : ""],
    [
      "rate",
      ["Rate ", ...symbol, estimate],
      rate(progress.rate),
      bound || (penalty ? `penalty ${scientific(penalty)}` : ""),
    ],
    result
      ? [
          "rows",
          ["Rows used"],
          result.rows ? count(result.rows) : NOTHING,
          result.rows ? `${count(result.rows_dropped)} dropped` : "",
        ]
      : [
          "pace",
          ["Rounds a second"],
          pace === null ? NOTHING : threeDigits.format(pace),
          pace ? `${latency(1 / pace)} a round` : "",
        ],
    result
      ? [
          "time",
          ["Time taken"],
          seconds ? duration(seconds) : NOTHING,
          pace ? `${threeDigits.format(pace)} rounds a second` : "",
        ]
      : [
          "time",
          ["Time left"],
          forecast(progress.seconds_left),
          seconds ? `watched for ${forecast(seconds)}` : "",
        ],
    [
      "sent",
      ["Sent"],
      sent ? bytes(sent) : NOTHING,
      result?.bytes_sent && sent > result.bytes_sent
        ? `${bytes(result.bytes_sent)} of it in the exchanges`
        : graph && sent
          ? `by ${counted(graph.agents, "agent")}`
          : "",
    ],
  ];
}

function showSummary(state, scene, connected) {
  const { progress, result, warnings } = state;
  const [word, shade, sentence] = verdict(state, scene, connected);
  setState(byId("summary"), shade);
  setText(byId("status"), word);
  setText(byId("headline"), sentence);
  document.title = `${result || !progress.round ? "" : `${Math.floor(100 * progress.fraction)}% `}${word} · p2padmm`;
  byId("progress").hidden = Boolean(result);
  byId("progress").value = progress.fraction;
  byId("warnings").replaceChildren(...warnings.map((line) => element("li", {}, line)));
  byId("figures").hidden = Boolean(result) && !progress.round && !result.rows;
  const apt = figures(state, scene).filter(
    ([key, , value]) => word !== "ok" || progress.round || !(OF_ROUNDS.includes(key) || value === NOTHING),
  );
  byId("figures").replaceChildren(
    ...apt.map(([key, label, value, detail]) =>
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
