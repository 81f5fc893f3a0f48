"use strict";
// All text from the data goes in as text nodes, never as markup.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const steps = data.frames;
const last = steps.length - 1;
const names = data.actionNames;
const types = Object.keys(steps[0].belief ?? {});
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7f62b3", "#6b6b6b"];
const [OWN, OTHER, PREY, HEAT, SIGHT, WALL] = ["#0072b2", "#b3261e", "#00805c", "#f28500", "#cfe6f7", "#46505e"];
const TURNS = { "^": 0, ">": 90, v: 180, "<": 270 };
const SVG = byId("chart").namespaceURI;
const MOST_TYPES = 8;
let timer = null;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child !== null));
  return node;
}
const element = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const shape = (tag, attributes, ...children) =>
  filled(document.createElementNS(SVG, tag), attributes, children);
const percent = (share) => `${Math.round(100 * share)}%`;
const number = (value) => String(Number(value.toPrecision(3)));
const count = (value) => value.toLocaleString("en");
const colourOf = (type) => COLOURS[types.indexOf(type) % COLOURS.length];
const showsTruth = () => byId("truth").checked;
const isTrue = (type) => showsTruth() && type === data.trueType;
const note = (...children) => element("p", { class: "note" }, ...children);
const key = (colour) => element("span", { class: "key", style: `background: ${colour}` });
const cell = (...children) => element("td", {}, ...children);
const bar = (share, colour) =>
  element("td", { class: "bar" }, element("div", { style: `width: ${100 * share}%; background: ${colour}` }));

function piece(symbol, owner, x, y) {
  const fill = owner === String(data.agent) ? OWN : owner === " " ? PREY : OTHER;
  const group = shape("g", { transform: `translate(${x + 0.5} ${y + 0.5})`, fill });
  group.setAttribute("class", fill === OWN ? "own" : "other");
  const letter = (text, colour, size) =>
    shape("text", { fill: colour, "font-size": size, "text-anchor": "middle", dy: "0.35em" }, text);
  if (symbol in TURNS) group.append(shape("path", { d: "M0-.42.36.38 0 .2-.36.38z", transform: `rotate(${TURNS[symbol]})` }));
  else if (symbol === "*") group.append(shape("circle", { r: 0.28, fill: "none", stroke: fill, "stroke-width": 0.12 }));
  else if (symbol === "x") group.append(letter("×", fill, 1));
  else if (symbol === "o") group.append(shape("circle", { r: 0.24 }));
  else if (owner === " ") group.append(shape("rect", { x: -0.3, y: -0.3, width: 0.6, height: 0.6, rx: 0.08 }), letter(symbol, "#fff", 0.45));
  else group.append(shape("circle", { r: 0.38 }), letter(symbol === "=" ? "✓" : owner, "#fff", 0.5));
  return group;
}

function board(frame) {
  const [drawing, legend] = frame.drawing.split("\n\n");
  const rows = drawing.split("\n").map((row) => row.match(/../g));
  const inSight = new Set(frame.sight.map(String));
  const square = (x, y, attributes, ...children) => shape("rect", { x, y, width: 1, height: 1, ...attributes }, ...children);
  const [floor, pieces] = [[], []];
  rows.forEach((row, y) =>
    row.forEach(([symbol, owner], x) => {
      const isSeen = inSight.has(`${x},${y}`);
      const fill = symbol === "#" ? WALL : isSeen ? SIGHT : "#f7f8fa";
      floor.push(square(x, y, { fill, stroke: symbol === "#" ? WALL : "#dfe3e8", "stroke-width": 0.02 }));
      const isKnown = owner === String(data.agent) || (isSeen && symbol !== "*");
      if (!"#.".includes(symbol) && (isKnown || showsTruth())) pieces.push(piece(symbol, owner, x, y));
    }),
  );
  // The square root keeps a thinly spread belief visible.
  const heat = (frame.heat ?? []).map(([x, y, share]) =>
    square(x, y, { class: "heat", fill: HEAT, opacity: 0.85 * Math.min(1, Math.sqrt(share)) }, shape("title", {}, percent(share))),
  );
  return [
    shape("svg", { viewBox: `0 0 ${rows[0].length} ${rows.length}`, role: "img", "aria-label": "The board" }, ...floor, ...heat, ...pieces),
    note(key(OWN), "the agent", key(OTHER), "others", key(SIGHT), "in sight", key(HEAT), "where it believes the others are"),
    ...(legend && showsTruth() ? [note(legend.replaceAll("\n", ". "), ". A food shows its level.")] : []),
  ];
}

/*GAMES*/

function drawWorld(frame) {
  const text = () => [showsTruth() ? element("pre", {}, frame.drawing) : note("The true state is hidden.")];
  const draw = frame.hanabi ? hanabi : frame.crowd ? crowd : data.kitchen ? () => kitchen(frame.kitchen) : data.hasBoard ? board : text;
  byId("world").replaceChildren(...draw(frame));
  byId("observation").textContent = frame.observation ?? "The episode is over.";
  const moves = (frame.moves ?? []).map((move, agent) => `agent ${agent}: ${move}`);
  const shown = moves.filter((_, agent) => showsTruth() || agent === data.agent);
  byId("moves").textContent = shown.length ? `Next, ${shown.join("; ")}. Reward ${number(frame.reward)}.` : "";
  const rows = (frame.states ?? []).map(([share, state]) =>
    element("tr", {}, cell(element("pre", {}, state)), bar(share, HEAT), cell(percent(share))),
  );
  byId("states").replaceChildren(...(rows.length ? [element("h2", {}, "The likeliest states"), element("table", {}, ...rows)] : []));
}

const DEPARTURES = [
  { name: "learned", text: "That it is the learned type", dashes: "9 4", mark: "— —" },
  { name: "changed", text: "That it has changed type", dashes: "4 3", mark: "- - -" },
  { name: "noise", text: "How often it acts at random", dashes: "1.5 2.5", mark: "· · · ·" },
];

function drawTypes(step) {
  const x = (at) => 36 + (470 * at) / Math.max(1, last - 1);
  const y = (share) => 128 - 120 * share;
  const label = (text, attributes) => shape("text", { "font-size": 11, fill: "#5b6675", ...attributes }, text);
  const line = (x1, y1, x2, y2, stroke) => shape("line", { x1, y1, x2, y2, stroke });
  const axes = [0, 0.5, 1].flatMap((share) => [
    line(36, y(share), 506, y(share), "#dfe3e8"),
    label(percent(share), { x: 32, y: y(share) + 4, "text-anchor": "end" }),
  ]);
  const curves = types.map((type) => {
    const points = steps.slice(0, last).map((frame, at) => `${x(at)},${y(frame.belief?.[type] ?? 0)}`);
    const style = { fill: "none", stroke: colourOf(type), "stroke-width": isTrue(type) ? 3.5 : 1.5 };
    return shape("polyline", { points: points.join(" "), ...style }, shape("title", {}, type));
  });
  const cursor = [line(x(step), 4, x(step), 132, "#1c2430"), label(`step ${step}`, { x: Math.min(x(step), 496), y: 145, "text-anchor": "middle" })];
  const departures = steps[step].strangeness ? DEPARTURES : [];
  const dashed = departures.map(({ name, text, dashes }) => {
    const points = steps.slice(0, last).map((frame, at) => `${x(at)},${y(frame.strangeness[name])}`);
    const style = { fill: "none", stroke: WALL, "stroke-width": 1.5, "stroke-dasharray": dashes };
    return shape("polyline", { points: points.join(" "), ...style }, shape("title", {}, text));
  });
  byId("chart").replaceChildren(...axes, ...curves, ...dashed, ...cursor);

  const belief = steps[step].belief ?? {};
  const likeliest = [...types].sort((a, b) => isTrue(b) - isTrue(a) || belief[b] - belief[a]).slice(0, MOST_TYPES);
  const rows = types.filter((type) => likeliest.includes(type)).map((type) =>
    element("tr", {}, cell(key(colourOf(type)), type, isTrue(type) ? " (true)" : null), bar(belief[type], colourOf(type)), cell(percent(belief[type]))),
  );
  if (types.length > MOST_TYPES) rows.push(element("tr", {}, cell(`${types.length - MOST_TYPES} less likely types`)));
  const unknown = steps[step].unknown ?? null;
  if (unknown !== null) rows.push(element("tr", {}, cell(element("i", {}, "That none of them fits")), bar(unknown, WALL), cell(percent(unknown))));
  for (const { name, text, mark } of departures) {
    const share = steps[step].strangeness[name];
    rows.push(element("tr", {}, cell(`${mark} `, element("i", {}, text)), bar(share, WALL), cell(percent(share))));
  }
  byId("types").replaceChildren(...rows);
}

function drawMarginals(marginals) {
  const rows = marginals.map(({ agent, trueType, belief }) => {
    const parts = Object.entries(belief).map(([type, share]) =>
      element("div", { title: `${type}: ${percent(share)}`, style: `width: ${100 * share}%; background: ${colourOf(type)}` }),
    );
    const named = showsTruth() ? trueType : Object.keys(belief).reduce((best, type) => (belief[type] > belief[best] ? type : best));
    const stack = element("td", { class: "bar stack" }, element("div", {}, ...parts));
    return element("tr", {}, cell(String(agent)), stack, cell(named), cell(percent(belief[named] ?? 0)));
  });
  const titles = ["Agent", "Belief", showsTruth() ? "True type" : "Likeliest type", ""];
  const heading = element("tr", {}, ...titles.map((text) => element("th", {}, text)));
  byId("marginals").replaceChildren(note("That is the mean over the others, who each have their own type."), element("table", {}, heading, ...rows));
}

function drawDecision(frame) {
  const total = frame.root.reduce((sum, edge) => sum + edge.visits, 0);
  const rows = frame.root.map((edge) =>
    element(
      "tr",
      edge.isChosen ? { class: "chosen" } : {},
      cell(edge.name),
      cell("prior" in edge ? percent(edge.prior) : ""),
      cell(count(edge.visits)),
      bar(edge.visits / (total || 1), OWN),
      cell(edge.visits ? number(edge.value) : "untried"),
      "failure" in edge ? cell(edge.visits ? `${(100 * edge.failure).toFixed(1)}%` : "") : null,
    ),
  );
  const titles = ["Action", frame.tree ? "Prior" : "", "Visits", "", "Value", ...("failure" in frame.root[0] ? ["Risk"] : [])];
  const heading = element("tr", {}, ...titles.map((text) => element("th", {}, text)));
  byId("actions").replaceChildren(heading, ...rows);
  const surprises = frame.surprises ? ` Observations that fit no type so far: ${frame.surprises}.` : "";
  byId("effort").textContent = `${count(frame.simulations)} simulations, depth ${frame.depth}.${surprises}`;
  byId("tree").replaceChildren(...(frame.tree ? branches(frame.tree) : [note("This search is shown only at its root.")]));
}

function branches(node) {
  const tried = node.edges.map((edge, action) => ({ ...edge, action })).filter((edge) => edge.visits);
  if (!tried.length) return [note("A leaf.")];
  return tried.sort((a, b) => b.visits - a.visits).map((edge) => {
    const figures = `: ${count(edge.visits)} visits, value ${number(edge.value)}, prior ${percent(edge.prior)}`;
    const children = edge.children.map((child, place) => {
      const seen = child.observation ?? `observation ${place + 1} of ${edge.branches}`;
      const summary = element("summary", {}, `sees ${seen} (${percent(child.visits / edge.visits)})`);
      return element("details", edge.children.length === 1 ? { open: "" } : {}, summary, ...branches(child));
    });
    const hidden = edge.branches - children.length;
    const rest = hidden ? note(`Less visited observations, not recorded: ${count(hidden)}.`) : null;
    const summary = element("summary", {}, element("b", {}, names[edge.action]), figures);
    return element("details", {}, summary, ...children, edge.branches ? rest : note("The search ends here."));
  });
}

function show(wanted) {
  const step = Math.max(0, Math.min(last, wanted));
  const gained = steps.slice(0, step).reduce((sum, frame) => sum + frame.reward, 0);
  byId("slider").value = step;
  byId("status").textContent = `Step ${step} of ${last}, return ${number(gained)}`;
  drawWorld(steps[step]);
  const decided = Math.min(step, last - 1);
  if (types.length) drawTypes(decided);
  if (steps[decided].marginals) drawMarginals(steps[decided].marginals);
  if (steps[decided].root) drawDecision(steps[decided]);
  if (step === last) pause();
}

const current = () => Number(byId("slider").value);

function pause() {
  clearInterval(timer);
  timer = null;
  byId("play").textContent = "Play";
}

function playOrPause() {
  if (timer !== null) return pause();
  if (current() === last) show(0);
  timer = setInterval(() => show(current() + 1), 450);
  byId("play").textContent = "Pause";
}

document.addEventListener("keydown", (event) => {
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  const target = { ArrowLeft: current() - 1, ArrowRight: current() + 1, Home: 0, End: last }[event.key];
  if (target !== undefined) {
    pause();
    show(target);
  } else if (event.key === " " && !event.target.matches("button, summary, [type=checkbox]")) playOrPause();
  else return;
  event.preventDefault();
});
byId("play").addEventListener("click", playOrPause);
byId("slider").addEventListener("input", () => show(current()));
byId("truth").addEventListener("change", () => show(current()));
byId("slider").max = last;
if (!types.length) byId("belief").replaceChildren(note(`The method ${data.method} shows no belief.`));
if (!steps.some((frame) => frame.root)) byId("search").replaceChildren(note(`The method ${data.method} shows no search.`));
document.title = byId("title").textContent = `${data.game}: agent ${data.agent}, method ${data.method}`;
show(0);
