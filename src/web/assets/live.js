// Keeps a page current. Everything works without it.

const TICK_MS = 1000;
const RETRY_MS = 3000;
// Under load, news is gathered for this long and not fetched a piece at a time.
const PAUSE_MS = 150;
// The gate answers within 25 seconds, with news or without. A laptop that fell asleep never does.
const ANSWER_DUE_MS = 35000;
// Why the script itself ends a request.
const TAB_SWITCHED = new Error("the tab was switched");
const OVERDUE = new Error("the answer is overdue");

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

/** @param {boolean} isDisabled @returns {void} */
function setButtonsDisabled(isDisabled) {
  for (const button of document.querySelectorAll("button")) button.disabled = isDisabled;
}

/** @param {Document} fresh @returns {string | undefined} The version to wait on next. */
function update(fresh) {
  const changed = document.getElementById("changed");
  if (changed && changed.dataset["shown"] !== fresh.getElementById("changed")?.dataset["shown"]) {
    // What is being decided on must never change under the reviewer's finger.
    changed.hidden = false;
    setButtonsDisabled(true);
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
function showOutOfDate(text) {
  const notice = document.getElementById("out-of-date");
  if (!notice || notice.textContent === text) return;
  notice.textContent = text;
  notice.hidden = text === "";
  // A press would lose the page, with whatever was typed into it.
  setButtonsDisabled(!notice.hidden);
}

/** The page as it is now, or the gate's refusal. It throws when the gate cannot give either.
 * @param {string} after The version to wait on, or "" not to wait.
 * @returns {Promise<{ fresh: Document, isRefusal: boolean }>} */
async function fetchPage(after) {
  const address = new URL(location.href);
  address.searchParams.set("after", after);
  const request = new AbortController();
  // A browser allows few connections per host, so a tab that is out of sight holds none.
  const stop = () => { request.abort(TAB_SWITCHED); };
  document.addEventListener("visibilitychange", stop);
  const timer = setTimeout(() => { request.abort(OVERDUE); }, ANSWER_DUE_MS);
  try {
    const response = await fetch(address, { signal: request.signal });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    // A reverse proxy or a network's login page may answer in the gate's place.
    if (response.status >= 500 || !fresh.querySelector("header .brand")) throw new Error("the gate is unavailable");
    return { fresh, isRefusal: !response.ok };
  } catch (cause) {
    throw request.signal.reason ?? cause;
  } finally {
    clearTimeout(timer);
    document.removeEventListener("visibilitychange", stop);
  }
}

/** @param {string | undefined} version @returns {Promise<void>} */
async function follow(version) {
  let hasJustFailed = false;
  while (version !== undefined) {
    try {
      // After a failure it does not wait for news, so that it learns at once that the gate is back.
      const { fresh, isRefusal } = await fetchPage(document.hidden || hasJustFailed ? "" : version);
      if (isRefusal) {
        const [firstSentence = ""] = (fresh.querySelector("[role=alert]")?.textContent ?? "").split(/\.(?:\s|$)/);
        showOutOfDate(`Out of date. ${firstSentence}.`);
        return;
      }
      hasJustFailed = false;
      showOutOfDate("");
      version = update(fresh);
      await pause(document.hidden ? RETRY_MS : PAUSE_MS);
    } catch (cause) {
      if (cause === TAB_SWITCHED) continue;
      // One broken request says little: leaving the page, or a change of network, also ends it.
      if (hasJustFailed || cause === OVERDUE) {
        showOutOfDate("The gate does not answer. This page is out of date until it is back.");
      }
      hasJustFailed = true;
      await pause(RETRY_MS);
    }
  }
}

for (const region of document.querySelectorAll("[data-live]")) lastSent.set(region.id, region.innerHTML);
showTimes();
setInterval(showTimes, TICK_MS);
void follow(document.querySelector("main")?.dataset["version"]);
