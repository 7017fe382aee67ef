// The tables: the agents, and lists of facts.
"use strict";

function showFacts(id, pairs) {
  const list = byId(id);
  list.parentElement.hidden = !pairs.length;
  list.replaceChildren(
    ...pairs.map(([name, value]) =>
      element("div", {}, element("dt", {}, name), element("dd", { className: "name" }, value)),
    ),
  );
}

function stateInWords({ state, silent_seconds: silence, waiting_for: awaited }, result) {
  if (result && state === "unseen") return "not seen";
  if (result && state === "silent") return "no last report";
  if (result && state === "done" && !result.findings && !["ok", "converged"].includes(result.status)) return "stopped";
  if (silence >= 1) return `${STATES[state]}, last heard ${forecast(silence)} ago`;
  return awaited.length ? `${STATES[state]}, waiting for ${listing(awaited, 2)}` : STATES[state];
}

// Each column: its heading, the field that it shows, and how.
const AGENT_COLUMNS = [
  ["round", "round", count],
  ["rows used", "rows", count],
  ["rows dropped", "rows_dropped", count],
  ["computing", "computing_seconds", duration],
  ["waiting", "waiting_seconds", duration],
  ["share computing", "share", null],
  ["reconnections", "reconnections", count],
  ["sent", "bytes_sent", bytes],
];

function showAgents({ agents, progress, result }) {
  const sites = new Map(result?.sites.map((site) => [site.name, site]));
  const urgency = ({ name, state }) =>
    TROUBLE.includes(state) ? TROUBLE.indexOf(state) : TROUBLE.length + !progress.waiting_for.includes(name);
  const rows = agents
    .map((agent) => {
      const busy = agent.computing_seconds + agent.waiting_seconds;
      return { ...agent, ...sites.get(agent.name), share: busy ? agent.computing_seconds / busy : null };
    })
    .sort((a, b) => urgency(a) - urgency(b));
  const columns = AGENT_COLUMNS.filter(([, field]) => rows.some((row) => row[field] != null));
  const body = tableBody(
    byId("agents"),
    ["agent", "state", ...columns.map(([heading]) => heading)],
    rows.length,
  );
  rows.forEach((row, place) => {
    const [name, state, ...cells] = body.rows[place].cells;
    setState(body.rows[place], row.state);
    setText(name.firstChild ?? name.appendChild(element("span")), row.name);
    setState(state, row.state);
    setText(state, stateInWords(row, result));
    columns.forEach(([, field, format], column) =>
      format ? setText(cells[column], format(row[field])) : showShare(cells[column], row[field]),
    );
  });
}

function showShare(cell, share) {
  const bar = cell.firstChild ?? cell.appendChild(element("span", { className: "bar share" }));
  const width = `${Math.round(100 * share)}%`;
  if (bar.title === width) return;
  bar.title = width;
  bar.style.setProperty("--share", width);
}

// The table's body with this many rows. Its cells are kept from one update to the next while they fit.
function tableBody(table, headings, size) {
  const wanted = JSON.stringify([headings, size]);
  if (table.drawn !== wanted) {
    table.drawn = wanted;
    const row = () =>
      element("tr", {}, ...headings.map((_, place) => element("td", { className: place ? "" : "name" })));
    table.replaceChildren(
      element(
        "thead",
        {},
        element("tr", {}, ...headings.map((heading) => element("th", { scope: "col" }, heading))),
      ),
      element("tbody", {}, ...Array.from({ length: size }, row)),
    );
  }
  return table.tBodies[0];
}
