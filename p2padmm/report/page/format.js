// Numbers as people read them, and elements. Text enters the page as text nodes alone, never as markup.
"use strict";

const NOTHING = "–";
const STATES = {
  unseen: "not yet seen",
  running: "running",
  slow: "slow",
  silent: "silent",
  lost: "lost",
  done: "done",
};
const TROUBLE = ["lost", "silent", "slow"];

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function shape(tag, attributes = {}, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Writing only what has changed spares the browser a layout, and the reader a lost selection.
function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

function setState(target, state) {
  if (target.dataset.state !== state) target.dataset.state = state;
}

const orNothing = (format) => (value) => (value == null ? NOTHING : format(value));
const whole = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const rough = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 2 });
const threeDigits = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3 });

const count = orNothing(whole.format);
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

const scientific = orNothing((value) =>
  value === 0 || (value >= 0.01 && value < 1000)
    ? threeDigits.format(value)
    : value.toExponential(1).replace("+", ""),
);

// A rate near 1 needs as many digits as it takes to tell it from 1.
const rate = orNothing((value) => {
  if (value < 1e-3 || value >= 1000) return scientific(value);
  const digits = Math.min(10, Math.max(4, 1 - Math.floor(Math.log10(Math.abs(1 - value)))));
  return value.toFixed(digits).replace(/(\.\d{4,}?)0+$/, "$1");
});

const bytes = orNothing((value) => {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(units.length - 1, Math.max(0, Math.floor(Math.log10(value / 0.9995) / 3)));
  return `${threeDigits.format(value / 1000 ** power)} ${units[power]}`;
});

const duration = orNothing((value) => {
  if (value < 0.9995) return `${count(value * 1000)} ms`;
  if (value < 9.95) return `${value.toFixed(1)} s`;
  const seconds = Math.round(value);
  const minutes = Math.round(value / 60);
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 600) return `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
  if (minutes < 60) return `${minutes} min`;
  return minutes < 2880
    ? `${Math.floor(minutes / 60)} h ${minutes % 60} min`
    : `${count(minutes / 1440)} days`;
});

const forecast = orNothing((value) => {
  if (value < 99.5) return `${Math.max(1, Math.round(value))} s`;
  return value < 600 ? `${Math.round(value / 60)} min` : duration(value);
});

const latency = (seconds) => (seconds < 0.01 ? `${rough.format(seconds * 1000)} ms` : duration(seconds));

function listing(names, most = 4) {
  if (names.length > most) return `${names.slice(0, most).join(", ")} and ${count(names.length - most)} more`;
  return names.length > 1 ? `${names.slice(0, -1).join(", ")} and ${names.at(-1)}` : names.join("");
}
