// The status page's overrides: the list, and blocking or raising a client. It follows page.js.
"use strict";

const MAX_OVERRIDES = 20;
const BLOCKED = "(blocked)";
const SPEC_KEYS = ["domain", "client", "deny", "exempt", "tier", "rule", "rate", "quota", "expires", "reason"];

// pending is the start of the spec that the dialog completes, and lastResult what Undo takes back.
let pending, lastResult;

const until = (o) => o.expires ? `until ${new Date(o.expires).toLocaleString()}` : "";
const orphaned = (o) => o.problem ? `no effect, since ${o.problem}` : "";
const describeOverride = (o) => [o.effect, until(o), o.reason, orphaned(o)].filter(Boolean).join(", ");

const specOf = (o) => Object.fromEntries(SPEC_KEYS.map((key) => [key, o[key]]));
const sameSlot = (a, b) => a.kind === b.kind && a.rule === b.rule;
const overridesOf = async ({ domain, client }) => (await api(`overrides?${new URLSearchParams({ domain, client })}`)).overrides;
const remove = (o) => api("overrides/remove", { domain: o.domain, client: o.client, only: o.kind, rule: o.rule });

function showOverrideCount(status) {
  $("override-count").textContent = [
    `${status.active.toLocaleString()} in force`,
    status.orphaned && `${status.orphaned.toLocaleString()} orphaned`,
    !status.durable && "they will not outlast this process",
    status.error && `they may be out of date: ${status.error}`,
  ].filter(Boolean).join("; ");
}

async function showOverrides(force) {
  const query = new URLSearchParams({ newest: MAX_OVERRIDES, client: $("override-filter").value.trim() });
  try {
    const { overrides, total } = await api(`overrides?${query}`);
    const rows = overrides.map((o) => row(
      cell($("domain").hidden ? o.client : `${o.domain}: ${o.client}`),
      cell([o.effect, orphaned(o)].filter(Boolean).join("\n"), o.deny || o.problem ? "bad" : ""),
      cell(until(o), "quiet"),
      cell(o.reason ?? "", "quiet"),
      cell(button("Remove", () => act(`Removed from ${o.client}: ${o.effect}.`, () => remove(o))), "actions"),
    ));
    const note = !total ? "There are none." : total > rows.length ? `These are the newest of ${total.toLocaleString()}.` : "";
    redraw("overrides", force, table(rows), element("p", "quiet", note));
  } catch (error) {
    redraw("overrides", true, element("p", "quiet", error.message));
  }
}

function notify(text, result) {
  lastResult = result;
  $("notice-text").textContent = [text, ...result?.warnings ?? []].join(" Note: ");
  $("undo").hidden = !result;
  $("notice").hidden = false;
  $("notice").scrollIntoView({ block: "nearest" });
  showOverrides(true);
}

async function act(success, change) {
  try {
    notify(success, await change());
  } catch (error) {
    notify(error.message);
  }
}

// undo puts back what was replaced, and removes only what had nothing before it.
async function undo({ set, removed }) {
  const now = await overridesOf([...set, ...removed][0]);
  const termsAt = (list, o) => JSON.stringify(list.filter((other) => sameSlot(other, o)).map(specOf));
  if ([...set, ...removed].some((o) => termsAt(now, o) !== termsAt(set, o))) {
    throw new Error("Nothing was undone, since the override has changed again.");
  }
  const isLive = (o) => !o.expires || new Date(o.expires) > new Date();
  const restored = removed.filter(isLive);
  for (const o of restored) await api("overrides", specOf(o));
  for (const o of set.filter((o) => !restored.some((old) => sameSlot(old, o)))) await remove(o);
}

function actionsFor(denied) {
  if (!denied.override_client || denied.rule === BLOCKED) return cell("");
  return element("td", "actions", button("Block", () => ask(denied, true)), " ", button("Raise", () => ask(denied, false)));
}

async function ask(denied, deny) {
  const verb = deny ? "Block" : "Raise";
  pending = { domain: denied.domain, client: denied.override_client, deny, rule: denied.rule };
  $("change").reset();
  $("dialog-title").textContent = `${verb} ${denied.override_client}`;
  $("apply").textContent = verb;
  $("change-for").value = deny ? "1h" : "1d";
  $("change-tier").replaceChildren(new Option("as it is", ""), ...(tiers[denied.domain] ?? []).map((name) => new Option(name, name)));
  $("rate-label").textContent = `Rate for ${denied.rule}`;
  $("quota-label").textContent = `Quota for ${denied.rule}`;
  $("change-error").textContent = "";
  for (const field of document.querySelectorAll(".raising")) field.hidden = deny;
  $("existing").textContent = "";
  $("dialog").showModal();
  const existing = await overridesOf(pending).catch(() => []);
  if (existing.length) $("existing").textContent = `It has ${existing.map(describeOverride).join("; ")}. One of the same kind is replaced for good.`;
}

$("change").addEventListener("submit", async (event) => {
  event.preventDefault();
  const spec = { ...pending };
  for (const key of ["tier", "rate", "quota", "for", "reason"]) spec[key] = $(`change-${key}`).value.trim() || undefined;
  if (!spec.rate && !spec.quota) delete spec.rule;
  try {
    const result = await api("overrides", spec);
    $("dialog").close();
    notify(`Set for ${spec.client}: ${result.set.map(describeOverride).join("; ")}.`, result);
  } catch (error) {
    $("change-error").textContent = error.message;
  }
});

$("cancel").addEventListener("click", () => $("dialog").close());
$("undo").addEventListener("click", () => act("Undone.", () => undo(lastResult)));
$("override-filter").addEventListener("input", () => showOverrides(true));
