// The live page. Names come from users and sensors, so they only ever enter it as text nodes.
"use strict";

const COLOURS = ["#2f7ed8", "#e8871a", "#2e9e5b", "#9a55c4", "#a9743a", "#21a0a0"];
const MARGIN = { left: 62, right: 12, top: 8, bottom: 20 };
const picker = document.getElementById("device");
const search = document.getElementById("search");
const BUTTONS = 12; // For the most troubled devices.
let sources = [];
let chosen = null; // It stays on show when the order of the list changes.
let asked = 0;

function make(tag, attributes = {}, ...children) {
  const drawn = ["svg", "path", "line", "rect", "circle", "text"].includes(tag);
  const element = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const known = Number.isFinite;
const colour = (index) => COLOURS[index % COLOURS.length];

function fixed(value, scale) {
  if (!known(value)) return "?";
  const places = scale > 0 ? 1 - Math.floor(Math.log10(scale)) : 99;
  return places < 9 && Math.abs(value) < 1e9 ? value.toFixed(Math.max(places, 0)) : value.toPrecision(4);
}

function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 20) || 0;
  return Array.from({ length }, (_, index) => (first + index) * step).map((at) => [at, fixed(at, step * 10)]);
}

// Each line has `values`, and may have a `band` (half-widths) or a `lag`, or be drawn as `dots`.
function chart(title, note, estimates, lines, options = {}) {
  const width = document.getElementById("charts").clientWidth - 26;
  const height = options.height ?? 170;
  const all = lines.flatMap((line) => line.values.flatMap((value, at) => {
    const half = line.band?.[at] ?? 0;
    return known(value) ? [value - half, value + half] : [];
  }));
  let [low, high] = options.range ?? (all.length ? [Math.min(...all), Math.max(...all)] : [0, 1]);
  const pad = (high - low) * 0.05 || Math.abs(high) * 0.01 || 1;
  [low, high] = [low - pad, high + pad];
  const [first, last] = [estimates[0].start, estimates.at(-1).end];
  const x = (time) => MARGIN.left + ((time - first) / (last - first)) * (width - MARGIN.left - MARGIN.right);
  const y = (value) => MARGIN.top + ((high - value) / (high - low)) * (height - MARGIN.top - MARGIN.bottom);
  const svg = make("svg", { width, height, role: "img", "aria-label": title });
  const across = (value, kind) => make("line", { class: kind, x1: x(first), x2: x(last), y1: y(value), y2: y(value) });

  for (const item of estimates) {
    const box = { x: x(item.start), width: x(item.end) - x(item.start), y: y(high), height: y(low) - y(high) };
    if (item.incident) svg.append(make("rect", { class: "trouble", ...box }));
    if (Object.values(item.models).every((model) => model.status === "lost")) svg.append(make("rect", { class: "shade", ...box }));
  }
  for (const [value, label] of options.ticks ?? ticks(low, high, 5)) {
    svg.append(across(value, "grid"), make("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, label));
  }
  for (const [time, label] of ticks(first, last, Math.max(2, width / 130))) {
    const text = time > 1e8 ? new Date(time * 1000).toLocaleTimeString() : `${label} s`;
    svg.append(make("text", { x: x(time), y: height - 5, "text-anchor": "middle" }, text));
  }
  if (options.threshold) svg.append(across(options.threshold, "threshold"));
  for (const line of lines) {
    const when = (at) => estimates[at].end - (line.lag ?? 0);
    const places = line.values.flatMap((value, at) => (known(value) && when(at) >= first ? [at] : []));
    const trace = (side) => places.map((at) => `${x(when(at))},${y(line.values[at] + side * (line.band?.[at] ?? 0))}`);
    if (line.dots) {
      const middle = (at) => x((estimates[at].start + estimates[at].end) / 2);
      svg.append(...places.map((at) => make("circle", { class: "reading", cx: middle(at), cy: y(line.values[at]), r: 1.8 })));
    } else if (places.length) {
      if (line.band) svg.append(make("path", { d: `M${[...trace(1), ...trace(-1).reverse()].join("L")}Z`, fill: line.colour, opacity: 0.18 }));
      svg.append(make("path", { d: `M${trace(0).join("L")}`, fill: "none", stroke: line.colour, "stroke-width": 1.6, "stroke-dasharray": line.lag ? "5 3" : "none" }));
    }
  }
  return make("section", {}, make("h2", {}, title, make("small", {}, note)), svg);
}

function drawCharts(estimates, source) {
  const latest = estimates.at(-1);
  const models = Object.keys(latest.models);
  const byModel = (pick, band) => models.map((name, index) => ({
    colour: colour(index),
    values: estimates.map((item) => pick(item.models[name])),
    band: band && estimates.map((item) => band(item.models[name])),
  }));
  const charts = Object.keys(latest.observed).map((channel) => {
    const values = estimates.map((item) => item.observed[channel]?.mean);
    return chart(channel, "observed: the mean of each unit, and the reading that each model expects", estimates,
      [{ values, dots: true }, ...byModel((report) => report?.expected?.[channel])], { height: 120 });
  });
  for (const name of Object.keys(latest.inputs ?? {})) {
    const values = estimates.map((item) => item.inputs?.[name]);
    charts.push(chart(name, "input", estimates, [{ values, colour: "gray" }], { height: 90 }));
  }
  for (const name of new Set(models.flatMap((model) => Object.keys(latest.models[model].filter)))) {
    const lines = byModel((report) => report?.filter[name]?.mean, (report) => 2 * report?.filter[name]?.sd);
    const lag = latest.models[models[0]].smoothed?.at(-1).lag;
    const smoothed = (report) => report?.smoothed?.at(-1).filter[name];
    if (known(lag)) lines.push(...byModel((report) => smoothed(report)?.mean, (report) => 2 * smoothed(report)?.sd).map((line) => ({ ...line, lag })));
    // An event's sd follows from its probability, which is then drawn alone.
    const points = lines.flatMap((line) => line.values.map((mean, at) => [mean, line.band[at] / 2]).filter(([mean]) => known(mean)));
    const event = points.some(([, sd]) => sd > 0.1) && points.every(([mean, sd]) => Math.abs(sd * sd - mean * (1 - mean)) < 0.01);
    const note = `${event ? "probability" : "posterior mean ± 2 sd"}${known(lag) ? `, dashed with ${lag} s of hindsight` : ""}`;
    charts.push(chart(name, `${note}; amber in an incident, red where every model is lost`, estimates,
      event ? lines.map((line) => ({ ...line, band: null })) : lines, event ? { range: [0, 1] } : {}));
  }
  const squash = (value) => (known(value) ? Math.log10(1 + Math.min(value, 100)) : null);
  charts.push(chart("Surprise", `data from the model passes the dashed line in 1 unit of ${Math.round(1 / source.alarm_rate).toLocaleString()}`,
    estimates, byModel((report) => squash(report?.surprise)), {
      height: 120, range: [0, squash(100)], threshold: squash(-Math.log10(source.alarm_rate)),
      ticks: [0, 2, 10, 100].map((value) => [squash(value), value < 100 ? `${value}` : "100+"]),
    }));
  if (models.length > 1) {
    const options = { height: 120, range: [0, 1], ticks: [[0, "0%"], [0.5, "50%"], [1, "100%"]] };
    charts.push(chart("Model probability", "over the window", estimates, byModel((report) => report?.probability), options));
  }
  document.getElementById("charts").replaceChildren(...charts);
}

function drawTable(latest) {
  document.getElementById("models").replaceChildren(...Object.entries(latest.models).map(([name, report], index) => {
    const swatch = make("span", {}, "● ");
    swatch.style.color = colour(index);
    const values = Object.entries(report.filter).map(([key, entry]) => `${key} = ${fixed(entry.mean, entry.sd)} ± ${fixed(entry.sd, entry.sd)}`);
    return make("tr", {},
      make("td", {}, swatch, name),
      make("td", { class: report.status }, report.status),
      make("td", {}, known(report.probability) ? `${(100 * report.probability).toFixed(1)}%` : ""),
      make("td", { class: report.alarm ? "lost" : "" }, known(report.surprise) ? report.surprise.toFixed(1) : ""),
      make("td", {}, values.join(",  ")));
  }));
}

function drawIncident(incident) {
  const since = incident?.since > 1e8 ? new Date(incident.since * 1000).toLocaleString() : `${incident?.since} s`;
  const textContent = incident ? `Incident: ${incident.kind} on ${incident.channel} since ${since}` : "";
  Object.assign(document.getElementById("incident"), { textContent, hidden: !incident });
}

function say(text, kind) {
  Object.assign(document.getElementById("state"), { textContent: text, className: kind });
}

async function get(path) {
  const response = await fetch(path);
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

const nameOf = (source) => (source.device ? `${source.stream} / ${source.device}` : source.stream);
const titleOf = (source) => (source.trouble ? `${nameOf(source)}: ${source.trouble}` : nameOf(source));
const isChosen = (source) => source.stream === chosen?.stream && source.device === chosen.device;

function choose(source) {
  chosen = source;
  refresh().catch(() => {});
}

// Only when they have changed, or an open list would close.
function fill(parent, texts, build) {
  if (JSON.stringify(texts) !== JSON.stringify([...parent.children].map((child) => child.textContent))) parent.replaceChildren(...texts.map(build));
}

function drawDevices(fleet) {
  chosen = fleet.chosen ?? fleet.devices[0] ?? null;
  sources = !chosen || fleet.devices.some(isChosen) ? fleet.devices : [...fleet.devices, chosen];
  fill(picker, sources.map(titleOf), (text) => new Option(text));
  picker.selectedIndex = sources.findIndex(isChosen);
  const count = (number) => number.toLocaleString();
  const found = search.value ? `${count(fleet.found)} found of ` : "";
  const listed = fleet.found > fleet.devices.length ? `; the first ${fleet.devices.length} are listed` : "";
  document.getElementById("count").textContent = `${found}${count(fleet.total)} devices, ${count(fleet.troubled)} troubled${listed}`;
  document.getElementById("fleet").hidden = fleet.total < 2;
  const troubled = fleet.devices.filter((source) => source.trouble).slice(0, BUTTONS);
  const bar = document.getElementById("troubled");
  fill(bar, troubled.map(titleOf), (text, at) => Object.assign(make("button", {}, text), { onclick: () => choose(troubled[at]) }));
  bar.hidden = fleet.total < 2 || !troubled.length;
}

async function refresh() {
  const turn = ++asked; // An answer to an older question must not undo a newer choice.
  const which = (source) => (source ? { stream: source.stream, device: source.device } : {});
  const fleet = await get(`api/devices?${new URLSearchParams({ search: search.value, ...which(chosen) })}`);
  if (turn !== asked) return;
  drawDevices(fleet);
  const source = chosen;
  const all = source ? await get(`api/estimates?${new URLSearchParams(which(source))}`) : [];
  if (turn !== asked) return;
  // Only since the clock last stepped, so that time runs one way.
  const estimates = all.slice(Math.max(all.findLastIndex((item, at) => at && item.start !== all[at - 1].end), 0));
  drawIncident(estimates.at(-1)?.incident);
  if (!estimates.length) {
    for (const id of ["models", "charts"]) document.getElementById(id).replaceChildren();
    return say(fleet.total && !source ? "no device matches" : "waiting for the first estimate", "uncertain");
  }
  say(source.stale ? "stale: the sensor is silent" : "live", source.stale ? "lost" : "ok");
  drawTable(estimates.at(-1));
  drawCharts(estimates, source);
}

async function poll() {
  await refresh().catch(() => say("the daemon is not answering", "lost"));
  setTimeout(poll, 1000);
}

picker.addEventListener("change", () => choose(sources[picker.selectedIndex]));
search.addEventListener("input", () => choose(null));
poll();
