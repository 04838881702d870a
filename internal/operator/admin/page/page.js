// The status page. Text from the server only ever enters the page as text nodes.
"use strict";

const REFRESH_MS = 1000;
const SAMPLES = 60;
const MAX_RULES = 100;

const $ = (id) => document.getElementById(id);
const histories = new Map();
let token = "";
let tiers = {};

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

const cell = (content, className = "") => element("td", className, content);
const row = (...cells) => element("tr", "", ...cells);
const table = (rows) => element("table", "", element("tbody", "", ...rows));

function button(text, onClick) {
  const node = element("button", "", text);
  node.addEventListener("click", onClick);
  return node;
}

// redraw leaves a list alone while one of its buttons is about to be pressed, unless forced.
function redraw(id, force, ...children) {
  if (force || !$(id).querySelector("button:hover, button:focus-visible")) $(id).replaceChildren(...children);
}

async function api(path, query) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const response = await fetch(`api/${path}`, { method: query ? "POST" : "GET", headers, body: query && JSON.stringify(query) });
  if (response.status === 401) $("sign-in").hidden = false;
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

function showState(text, good) {
  $("state").textContent = text;
  $("state").className = `badge ${good ? "good" : "bad"}`;
}

function showStore(shards) {
  const lines = shards.flatMap((shard) => [
    element("p", "", `Redis at ${shard.addr} is `, element("strong", shard.up ? "good" : "bad", shard.up ? "up" : "down")),
    shard.error ? element("pre", "bad", shard.error) : "",
    shard.eviction_policy ? element("p", "quiet", `It may evict counters (${shard.eviction_policy}).`) : "",
  ]);
  $("store").replaceChildren(...(lines.length ? lines : [element("p", "", "In this process's memory.")]));
}

function showConfig(config) {
  const loaded = config.loaded_at ? `loaded ${new Date(config.loaded_at).toLocaleString()}` : "not loaded yet";
  $("config").replaceChildren(
    element("p", "", config.source, " ", element("span", "quiet", loaded)),
    config.error ? element("pre", "bad", `The latest version did not load:\n${config.error}`) : "",
    config.warnings ? element("pre", "quiet", config.warnings.slice(0, 10).join("\n")) : "",
  );
  const shown = [...$("domain").options].map((option) => option.value);
  if (JSON.stringify(shown) !== JSON.stringify(config.domains)) {
    $("domain").replaceChildren(...config.domains.map((name) => new Option(name, name)));
  }
  tiers = config.tiers;
  $("domain").hidden = config.domains.length < 2;
}

// record turns a rule's running totals into rates.
function record(rule, now) {
  const key = JSON.stringify([rule.domain, rule.name]);
  const totals = { at: now, allowed: rule.allowed, denied: rule.denied + rule.shadow_denied };
  const history = histories.get(key) ?? { rates: [] };
  if (history.totals) {
    const rate = (kind) => Math.max(0, totals[kind] - history.totals[kind]) * 1000 / (now - history.totals.at);
    history.rates = [...history.rates.slice(1 - SAMPLES), { allowed: rate("allowed"), denied: rate("denied") }];
  }
  history.totals = totals;
  histories.set(key, history);
  return history.rates;
}

function chart(rates) {
  const svgElement = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const svg = svgElement("svg");
  const highest = Math.max(1, ...rates.flatMap((rate) => [rate.allowed, rate.denied]));
  svg.setAttribute("viewBox", `0 -5 ${SAMPLES - 1} 110`);
  svg.setAttribute("preserveAspectRatio", "none");
  for (const [kind, className] of [["denied", "bad"], ["allowed", "good"]]) {
    const line = svg.appendChild(svgElement("polyline"));
    line.setAttribute("class", className);
    line.setAttribute("points", rates.map((rate, i) => `${SAMPLES - rates.length + i},${100 - 100 * rate[kind] / highest}`).join(" "));
  }
  return svg;
}

function describeLimits(rule) {
  const leased = Math.floor(100 * rule.leased / (rule.allowed + rule.denied + rule.shadow_denied));
  return [...rule.limits, ...rule.leased ? [`${leased}% answered from leases so far`] : []].join("\n");
}

function showRules(status) {
  const now = performance.now();
  const rules = status.rules
    .map((rule) => ({ ...rule, rates: record(rule, now), title: status.config.domains.length > 1 ? `${rule.domain}: ${rule.name}` : rule.name }))
    .filter((rule) => rule.title.includes($("filter").value));
  $("rules").replaceChildren(...rules.slice(0, MAX_RULES).map((rule) => {
    const latest = (kind) => cell(rule.rates.at(-1)?.[kind].toLocaleString(undefined, { maximumFractionDigits: 0 }) ?? "", "number");
    return row(
      element("td", "", element("strong", "", rule.title), rule.shadow ? element("span", "quiet", " shadow") : ""),
      cell(describeLimits(rule), "quiet"), latest("allowed"), latest("denied"), cell(chart(rule.rates)),
    );
  }));
  $("filter").hidden = status.rules.length <= 20;
  $("more").textContent = rules.length > MAX_RULES ? `${rules.length - MAX_RULES} more rules match the filter.` : "";
}

async function showTop() {
  try {
    const { clients } = await api("top?limit=10");
    $("sign-in").hidden = true;
    const rows = clients.map((c) => row(cell(c.client), cell(c.rule, "quiet"), cell(c.denied.toLocaleString(), "number"), actionsFor(c)));
    redraw("top", false, rows.length ? table(rows) : element("p", "quiet", "Nobody has been denied."));
  } catch (error) {
    $("top").replaceChildren(element("p", "quiet", error.message));
  }
}

async function refresh() {
  try {
    const status = await api("status");
    const degraded = status.redis.some((shard) => !shard.up);
    const state = !status.ready ? "not ready" : degraded ? "degraded" : status.config.error ? "stale configuration" : "healthy";
    showState(state, state === "healthy");
    $("version").textContent = status.version;
    showStore(status.redis);
    showConfig(status.config);
    showRules(status);
    showOverrideCount(status.overrides);
    await Promise.all([showTop(), showOverrides(false)]);
  } catch {
    showState("unreachable", false);
  }
  setTimeout(refresh, REFRESH_MS);
}

$("explain").addEventListener("submit", async (event) => {
  event.preventDefault();
  // Split on spaces, except inside double quotes.
  const attributes = ($("attributes").value.match(/(?:[^\s"]|"[^"]*")+/g) ?? []).map((text) => text.replaceAll('"', ""));
  try {
    const e = await api("explain", { domain: $("domain").value, attributes });
    $("explanation").replaceChildren(
      e.tier ? element("p", "", "Tier ", element("strong", "", e.tier), `: ${e.tier_reason}.`) : "",
      e.exempt ? element("p", "", `Exempt: ${e.exempt}.`) : "",
      ...(e.overrides ?? []).map((o) => element("p", "", `Override for ${o.client}: ${describeOverride(o)}.`)),
      table(e.rules.toSorted((a, b) => b.applies - a.applies).slice(0, MAX_RULES).map((rule) => row(
        cell(rule.name, rule.applies ? "good" : "quiet"),
        cell([...rule.limits ?? [], rule.client && `for ${rule.client}`, rule.reason].filter(Boolean).join("\n"), rule.applies ? "" : "quiet"),
      ))),
    );
  } catch (error) {
    $("explanation").replaceChildren(element("p", "bad", error.message));
  }
});

$("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token = $("token").value;
  showTop();
  showOverrides(true);
});

addEventListener("DOMContentLoaded", refresh);
