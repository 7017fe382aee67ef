// A result's findings: tables that copy with their cells, and figures that save as SVG.
"use strict";

// In pixels, on paper: the width of A4 within margins, a letter, a cell's padding, and the most that names take.
const PRINT = { page: 640, letter: 7.2, padding: 10, names: 180 };

function showFindings(result) {
  const place = byId("findings");
  place.hidden = !result?.findings && !result?.named.length;
  if (place.drawn !== result) {
    place.drawn = result;
    place.replaceChildren(
      ...(result?.findings ? findingCards(result.findings, "") : []),
      ...(result?.named ?? []).flatMap((each) => [namedCard(each), ...findingCards(each.findings, `${each.name}-`)]),
    );
  }
  for (const holder of place.querySelectorAll(".drawing")) {
    const [, svg] = holder.drawings.find(([width]) => width <= holder.clientWidth) ?? holder.drawings.at(-1);
    if (holder.svg !== svg) holder.replaceChildren(new DOMParser().parseFromString(svg, "image/svg+xml").firstChild);
    holder.svg = svg;
  }
}

function namedCard({ name, status, message, asked, warnings }) {
  const card = element(
    "section",
    { className: "card named" },
    element(
      "div",
      { className: "verdict" },
      element("h1", { className: "name" }, name),
      element("span", { className: "status" }, status),
      element("p", {}, message),
    ),
    element("p", { className: "note" }, asked),
    element("ul", { className: "warnings" }, ...warnings.map((line) => element("li", {}, line))),
  );
  setState(card, ENDING_COLOURS[status] ?? "lost");
  return card;
}

// The full tables, with the footer under the first. Then what goes into a paper: figures, beside rounded tables.
function findingCards({ tables, figures, footer }, prefix) {
  const full = tables.filter((table) => !table.for_paper).map((table) => tableCard(table, prefix));
  full[0]?.append(element("p", { className: "note" }, footer));
  const drawn = figures.map((figure) => figureCard(figure, prefix));
  const rounded = tables.filter((table) => table.for_paper).map((table) => tableCard(table, prefix));
  const stacks = [
    element("div", { className: "stack figures" }, ...drawn),
    element("div", { className: "stack" }, ...rounded),
  ].filter((stack) => stack.firstChild);
  return stacks.length ? [...full, element("div", { className: "pair paper" }, ...stacks)] : full;
}

const cardHeading = ({ title, subtitle }, control) =>
  element("h2", {}, title, control, element("small", {}, subtitle));

function figureCard(figure, prefix) {
  const [[, file]] = figure.drawings;
  const href = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(file)}`;
  const card = element(
    "section",
    { className: "card figure" },
    cardHeading(figure, element("a", { download: `${prefix}${figure.name}.svg`, href }, "Save as SVG")),
    element("div", { className: "drawing", drawings: figure.drawings }),
  );
  card.dataset.name = prefix + figure.name;
  return card;
}

function tableCard(table, prefix) {
  const copy = element("button", {}, "Copy");
  copy.onclick = () => setText(copy, copyTable(table.pasted) ? "Copied" : "Select the table to copy it");
  copy.onblur = () => setText(copy, "Copy");
  const { cells, sketch } = table;
  const sketches = sketch ? [sketch.heading, ...sketch.rows.map(intervalSketch)] : [];
  const drawn = plainTable(sketch ? cells.map((row, k) => [...row, sketches[k]]) : cells);
  const parts = partsForPrint(cells);
  const card = element(
    "section",
    { className: "card exhibit" },
    cardHeading(table, copy),
    element("div", { className: parts.length > 1 ? "scroll on-screen" : "scroll", tabIndex: 0 }, drawn),
    ...(parts.length > 1 ? parts.map((part) => element("div", { className: "in-print" }, plainTable(part))) : []),
    element("p", { className: "note" }, table.note),
  );
  card.dataset.name = prefix + table.name;
  return card;
}

// Paper does not scroll. So a wide table is printed in parts, each with the names and the columns that fit beside them.
function partsForPrint([headings, ...rows]) {
  const letters = (texts) => texts.reduce((most, text) => Math.max(most, text.length), 0);
  const [names, ...widths] = headings.map(
    (heading, j) => PRINT.padding + PRINT.letter * letters([...heading.split(" "), ...rows.map((row) => row[j])]),
  );
  const parts = [];
  let room = 0;
  widths.forEach((width, j) => {
    if (width > room) {
      parts.push([0]);
      room = PRINT.page - Math.min(names, PRINT.names);
    }
    parts.at(-1).push(j + 1);
    room -= width;
  });
  return parts.map((columns) => [headings, ...rows].map((row) => columns.map((j) => row[j])));
}

function plainTable([headings, ...rows]) {
  const row = (tag, [name, ...cells]) =>
    element("tr", {}, ...[element("span", {}, name), ...cells].map((text) => element(tag, {}, text)));
  return element(
    "table",
    {},
    element("thead", {}, row("th", headings)),
    element("tbody", {}, ...rows.map((cells) => row("td", cells))),
  );
}

// As a table for word processors, and with tabs for all else. The newer clipboard interface needs HTTPS.
function copyTable(cells) {
  const fill = (event) => {
    event.clipboardData.setData("text/html", plainTable(cells).outerHTML);
    event.clipboardData.setData("text/plain", cells.map((row) => row.join("\t")).join("\n"));
    event.preventDefault();
  };
  addEventListener("copy", fill);
  const copied = document.execCommand("copy");
  removeEventListener("copy", fill);
  return copied;
}

// The interval beside a mark at 0. Rows have different units, so each has a scale of its own.
function intervalSketch([value, low, high]) {
  if (low === null || high === null) return "";
  const reach = Math.max(Math.abs(low), Math.abs(high)) || 1;
  const sketch = element("span", { className: `bar interval${low <= 0 && high >= 0 ? " spans-zero" : ""}` });
  for (const [name, at] of Object.entries({ low, high, point: value })) {
    sketch.style.setProperty(`--${name}`, `${(50 + (47 * at) / reach).toFixed(1)}%`);
  }
  return sketch;
}
