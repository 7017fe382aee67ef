// Where a graph's agents are drawn. The same graph always gets the same picture.
"use strict";

function neighboursOf({ names, edges }) {
  const neighbours = names.map(() => []);
  for (const [i, j] of edges) {
    neighbours[i].push(j);
    neighbours[j].push(i);
  }
  return neighbours;
}

// One [x, y] for each agent, on no particular scale.
function layOut(neighbours) {
  const size = neighbours.length;
  const hops = neighbours.map((_, start) => hopsFrom(start, neighbours));
  if (neighbours.every((each) => each.length === size - 1)) return onCircle([...neighbours.keys()]);
  if (neighbours.every((each) => each.length <= 2)) return onCircle(walk(neighbours));
  const hub = neighbours.findIndex((each) => each.length === size - 1);
  if (hub >= 0 && size <= 60 && neighbours.every((each, i) => i === hub || each.length === 1)) {
    const points = onCircle([...neighbours.keys()].filter((i) => i !== hub));
    points[hub] = [0, 0];
    return points;
  }
  return lengthwise(relax(firstGuess(hops), hops));
}

function hopsFrom(start, neighbours) {
  const hops = new Int16Array(neighbours.length).fill(-1);
  const queue = [start];
  hops[start] = 0;
  for (const i of queue) {
    for (const j of neighbours[i]) {
      if (hops[j] < 0) {
        hops[j] = hops[i] + 1;
        queue.push(j);
      }
    }
  }
  // A graph that was refused for being in pieces is still drawn, with its pieces apart.
  const beyond = hops[queue.at(-1)] + 2;
  return hops.map((each) => (each < 0 ? beyond : each));
}

// The agents of a ring or a line, in the order that they are linked.
function walk(neighbours) {
  const order = new Set();
  const ends = [...neighbours.keys()].filter((i) => neighbours[i].length < 2);
  for (let i of [...ends, ...neighbours.keys()]) {
    for (; i !== undefined && !order.has(i); i = neighbours[i].find((j) => !order.has(j))) order.add(i);
  }
  return [...order];
}

function onCircle(order) {
  const points = [];
  order.forEach((agent, place) => {
    const angle =
      (2 * Math.PI * (place - (order.length === 2 || order.length === 4 ? 0.5 : 0))) / order.length;
    points[agent] = [Math.sin(angle), -Math.cos(angle)];
  });
  return points;
}

// Each axis runs between two agents that are far from each other and from those chosen before.
function firstGuess(hops) {
  const poles = [0];
  while (poles.length < 5) {
    const chosen = poles.length > 1 ? poles.slice(1) : poles;
    const apart = hops.map((row) => Math.min(...chosen.map((pole) => row[pole])));
    poles.push(apart.indexOf(Math.max(...apart)));
  }
  const [, a, b, c, d] = poles;
  // The sines part agents that are alike to all four poles.
  return hops.map((row, i) => [
    (row[a] - row[b]) / 2 + 0.3 * Math.sin(2.4 * i),
    (row[c] - row[d]) / 2 + 0.3 * Math.cos(2.4 * i),
  ]);
}

// Stress majorization: each agent in turn moves to where its distances to the others best match the hops.
function relax(points, hops) {
  const sweeps = Math.min(400, Math.max(25, 2e7 / points.length ** 2));
  for (let sweep = 0; sweep < sweeps; sweep++) {
    points.forEach((point, i) => {
      let [x, y, total] = [0, 0, 0];
      for (let j = 0; j < points.length; j++) {
        if (j === i) continue;
        const dx = point[0] - points[j][0];
        const dy = point[1] - points[j][1];
        const stretch = hops[i][j] / (Math.sqrt(dx * dx + dy * dy) || 1);
        const weight = 1 / (hops[i][j] * hops[i][j]);
        x += weight * (points[j][0] + stretch * dx);
        y += weight * (points[j][1] + stretch * dy);
        total += weight;
      }
      point[0] = x / total;
      point[1] = y / total;
    });
  }
  return points;
}

// Turned so that the longest extent is horizontal.
function lengthwise(points) {
  const mean = (measure) => points.reduce((sum, point) => sum + measure(point), 0) / points.length;
  const [cx, cy] = [mean(([x]) => x), mean(([, y]) => y)];
  const angle =
    Math.atan2(
      2 * mean(([x, y]) => (x - cx) * (y - cy)),
      mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}
