// Keeps a page current. Everything works without it.

const TICK_MS = 1000;
const RETRY_MS = 3000;
// Under load, news is gathered for this long and not fetched a piece at a time.
const PAUSE_MS = 150;
// The gate answers within 25 seconds, with news or without. A laptop that fell asleep never does.
const ANSWER_DUE_MS = 35000;
// Why a request was ended, when that was no failure.
const TAB_SWITCHED = "the tab was switched";

/** What the server last sent for each live region, so that an unchanged one is left alone.
 * @type {Map<string, string>} */
const lastSent = new Map();

/** @param {number} seconds @returns {string} */
function rough(seconds) {
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "m"], [1, "s"]];
  const parts = [];
  let rest = seconds;
  for (const [size, name] of units) {
    if (rest >= size || parts.length > 0) parts.push(`${String(Math.floor(rest / size))}${name}`);
    rest %= size;
  }
  return parts.slice(0, seconds >= 600 && seconds < 3600 ? 1 : 2).join(" ");
}

/** @returns {void} */
function showTimes() {
  for (const time of document.querySelectorAll("time")) {
    const moment = new Date(time.dateTime);
    const left = Math.floor((moment.getTime() - Date.now()) / 1000);
    let text = moment.toLocaleString([], { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" });
    if ("left" in time.dataset) text = left > 0 ? `${rough(left)} left` : "time is up";
    if (time.textContent !== text) time.textContent = text;
  }
}

/** Replaces a region's content. A box keeps its tick and the focus only if it still names the same version.
 * @param {Element} region @param {Element} fresh @returns {void} */
function replace(region, fresh) {
  const ticked = new Set([...region.querySelectorAll("input")].filter((box) => box.checked).map((box) => box.value));
  const focused = region.querySelector("input:focus")?.getAttribute("value");
  region.replaceChildren(...fresh.childNodes);
  for (const box of region.querySelectorAll("input")) {
    if (box.type === "checkbox") box.checked = ticked.has(box.value);
    if (box.value === focused) box.focus({ preventScroll: true });
  }
}

/** @param {Document} fresh @returns {string | undefined} The version to wait on next. */
function update(fresh) {
  const changed = document.getElementById("changed");
  if (changed && changed.dataset["shown"] !== fresh.getElementById("changed")?.dataset["shown"]) {
    // What is being decided on must never change under the reviewer's finger.
    changed.hidden = false;
    for (const button of document.querySelectorAll("button")) button.disabled = true;
    changed.scrollIntoView({ block: "nearest" });
    return undefined;
  }
  for (const region of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(region.id);
    if (next && next.innerHTML !== lastSent.get(region.id)) {
      lastSent.set(region.id, next.innerHTML);
      replace(region, next);
    }
  }
  document.title = fresh.title;
  showTimes();
  return fresh.querySelector("main")?.dataset["version"];
}

/** @param {number} ms @returns {Promise<void>} */
function pause(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** Says that the page is out of date, and why. An empty text takes that back.
 * @param {string} text @returns {void} */
function warn(text) {
  const notice = document.getElementById("out-of-date");
  if (!notice || notice.textContent === text) return;
  notice.textContent = text;
  notice.hidden = text === "";
}

/** @param {string | undefined} version @returns {Promise<void>} */
async function follow(version) {
  let failures = 0;
  while (version !== undefined) {
    // A browser allows few connections per host, so a tab that is out of sight holds none.
    const request = new AbortController();
    const stop = () => { request.abort(TAB_SWITCHED); };
    document.addEventListener("visibilitychange", stop);
    const overdue = setTimeout(() => { request.abort(); }, ANSWER_DUE_MS);
    const address = new URL(location.href);
    // After a failure it does not wait for news, so that it learns at once that the gate is back.
    address.searchParams.set("after", document.hidden || failures > 0 ? "" : version);
    try {
      const response = await fetch(address, { signal: request.signal });
      if (response.status >= 500) throw new Error("the gate is unavailable");
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
      if (!response.ok) {
        warn(`This page is out of date. ${fresh.querySelector("[role=alert]")?.textContent ?? "Open it again."}`);
        return;
      }
      failures = 0;
      warn("");
      version = update(fresh);
      await pause(document.hidden ? RETRY_MS : PAUSE_MS);
    } catch {
      if (request.signal.reason === TAB_SWITCHED) continue;
      // One failure says little: leaving the page, or a change of network, also ends a request.
      failures += 1;
      if (failures > 1) warn("The gate does not answer, so this page may be out of date.");
      await pause(RETRY_MS);
    } finally {
      clearTimeout(overdue);
      document.removeEventListener("visibilitychange", stop);
    }
  }
}

for (const region of document.querySelectorAll("[data-live]")) lastSent.set(region.id, region.innerHTML);
showTimes();
setInterval(showTimes, TICK_MS);
void follow(document.querySelector("main")?.dataset["version"]);
