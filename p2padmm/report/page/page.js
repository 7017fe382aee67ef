// The page as a whole. A report holds its run; a dashboard is sent the scene once, then state after state.
"use strict";

const shown = { scene: null, state: null, network: null, connected: true };

function draw() {
  const { scene, state } = shown;
  if (!state || (document.hidden && !state.result)) return;
  const { result, agents, history, progress } = state;
  const main = document.querySelector("main");
  main.hidden = false;
  main.classList.toggle("stale", !shown.connected && !result);
  showSummary(state, scene, shown.connected);

  showFindings(result);

  byId("network").hidden = !shown.network;
  byId("convergence").hidden = Boolean(result) && !history.rounds.length;
  byId("views").hidden = byId("network").hidden && byId("convergence").hidden;
  byId("sites").hidden =
    Boolean(result) && !result.sites.length && agents.every((agent) => agent.state === "unseen");
  const total = scene.graph?.agents ?? agents.length;
  setText(
    byId("agents-note"),
    total > agents.length ? `${count(agents.length)} of ${count(total)} are listed` : "",
  );
  showLegend(agents);
  const detours = missingLinks(state);
  setText(byId("detours"), detours.length ? `By a detour: ${listing(detours.map((pair) => pair.join("–")))}` : "");
  shown.network?.show(agents, progress.waiting_for, detours, progress.blocked_links);
  showAgents(state);
  showPlots(state, scene.tolerance);
}

function setScene(scene) {
  const { graph } = scene;
  Object.assign(shown, { scene, state: null, network: graph?.names ? new NetworkView(graph) : null });
  const size = graph ? `${counted(graph.agents, "agent")}, ${counted(graph.links, "link")}` : "";
  setText(byId("title"), scene.title || size);
  setText(byId("network-note"), size);
  showFacts("settings", [
    ...scene.settings,
    ...(graph
      ? [
          ["agents", count(graph.agents)],
          ["links", count(graph.links)],
        ]
      : []),
  ]);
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
for (const event of ["load", "resize", "beforeprint", "afterprint", "visibilitychange"])
  addEventListener(event, draw);
for (const media of ["(prefers-color-scheme: dark)", "print"])
  matchMedia(media).addEventListener("change", draw);
