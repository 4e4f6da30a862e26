/* The alarms' cards, and the dialog in which an operator acknowledges, shelves or retires. */
"use strict";

const alarms = (() => {
  const { $, ask, fill, formatTime, having, make, read, remember, write } = parts;
  const STATES = { unacknowledged: "Not acknowledged", acknowledged: "Acknowledged", shelved: "Shelved", ended: "Ended, not acknowledged", closed: "Ended" };
  const ACTIONS = { acknowledge: "Acknowledge", shelve: "Shelve", unshelve: "Unshelve", retire: "Retire", reload: "Reload" };
  const OFFERED = { unacknowledged: ["acknowledge", "shelve"], acknowledged: ["shelve"], shelved: ["unshelve"], ended: ["acknowledge", "shelve"], unwatched: ["retire"] };
  const HELP = {
    shelve: "New alarms at this frequency are silent too, unless their priority is higher.",
    retire: "What is retired is no longer missed. It counts again once it sends good data.",
    reload: "The files are read again, with no gap in the watch. If one is bad, the old settings stay.",
  };
  const RELOAD_WITHIN_MS = 120000; // a large model takes a while to read
  const MOST_UNWATCHED = 30;
  const SHELVING_MIN = [15, 60, 240, 480, 1440];
  let serverNow = 0;
  const USER_EVERY_MS = 30000; // a reload of the settings may change the role
  let action = null;
  let userName = null;

  // The style sheet hides what the role may not do. The server refuses it in any case.
  async function learnUser() {
    const user = await read("api/user");
    if (user) {
      userName = user.name;
      document.body.dataset.role = user.role;
      write("user", user.name ? `${user.name}, ${user.role}` : "");
    }
    setTimeout(learnUser, user ? USER_EVERY_MS : USER_EVERY_MS / 10);
  }

  // In another site's frame the page only shows, since that site could steer a click.
  const buttons = (id, title, handling) => (window.top === window ? OFFERED[handling] ?? [] : []).map((name) =>
    having(make("button", name, ACTIONS[name]), { type: "button", "data-key": name, "data-action": name, "data-id": id, "data-title": title }));

  function card({ id, priority, handling, open, title, when, facts, message, response, handled }, focused) {
    const tone = open && handling !== "shelved" ? priority : handling;
    const name = having(make("button", "name", title), { type: "button", "data-show": id, "aria-pressed": focused });
    return having(make(
      "li", `event ${tone} ${handling} ${open ? "open" : ""}`,
      make("p", "top", name, make("span", "badge", priority), make("span", "state", STATES[handling] ?? "")),
      make("p", "actions", ...buttons(id, title, handling), make("time", "", when)),
      make("dl", "", ...facts.flatMap(([term, text]) => [make("dt", "", term), make("dd", term === "Energy" ? "shares" : "", text)])),
      make("p", "", message),
      make("p", "response", response),
      ...(handled ?? []).map((line) => make("p", "handled", line)),
    ), { "data-key": id });
  }

  const notice = (kind, { title, when, message }) =>
    make("li", "notice", make("p", "top", make("b", "", title), make("span", "", kind), make("time", "", when)), make("p", "", message));

  // A button stands for the names that it was drawn with, and not for what has failed since.
  function unwatchedCard(unwatched) {
    const retire = (names, title) => buttons(JSON.stringify(names), title, "unwatched");
    const shown = unwatched.slice(0, MOST_UNWATCHED);
    const more = unwatched.length - shown.length;
    const all = shown.length > 1 ? retire(shown.map(({ name }) => name), `${shown.length} devices and PMUs`) : [];
    all.forEach((button) => (button.textContent = more ? `Retire these ${shown.length}` : "Retire all"));
    const row = ({ name, cause }) => having(make("p", "", make("span", "", make("b", "", name), `: ${cause}`), ...retire([name], name)), { "data-key": name });
    return make("li", "unwatched", make("p", "", make("b", "", "Not watched"), ...all), ...shown.map(row), more > 0 && make("p", "", `and ${more} more`));
  }

  function showStanding({ troubles, shelves, settings, exceptions }) {
    const line = (kind, title, message, ...more) => make("li", kind, make("span", "", make("b", "", `${title}: `), message), ...more);
    fill("standing", [
      ...troubles.map(({ title, message }) => line("trouble", title, message)),
      ...(settings ?? []).map((message) => line("trouble", "Settings", message)),
      ...shelves.map(({ id, title, message }) => having(line("shelf", title, message, ...buttons(id, title, "shelved")), { "data-key": id })),
    ]);
    fill("exceptions", exceptions.map(({ expired, message }) => (expired ? line("trouble", "Expired exception", message) : line("", "Standing exception", message))));
    $("reload").hidden = !settings || window.top !== window;
  }

  function show({ alarms: events, troubles, shelves, settings, exceptions, unwatched, retired, faults, notices, focus, now, troubled }) {
    serverNow = now;
    showStanding({ troubles, shelves, settings, exceptions });
    const count = (test, words) => events.some(test) && `${events.filter(test).length} ${words}`;
    const counts = [count((e) => e.open, "open"), count((e) => e.handling === "ended", "ended"), troubled && `PMUs: ${troubled}`];
    write("alarm-count", counts.filter(Boolean).join(" · "));
    const cards = (test) => events.filter(test).map((event) => card(event, event.id === focus.event));
    const calls = (event) => event.open && event.handling !== "shelved";
    fill("alarm-list", [
      ...cards(calls),
      ...(unwatched.length ? [unwatchedCard(unwatched)] : []),
      ...faults.map(({ site, message }) => notice(site, { title: "Fault in reading samples", message })),
      ...cards((event) => event.handling === "ended"),
      ...notices.map((own) => notice("not an alarm", own)),
      ...cards((event) => !calls(event) && event.handling !== "ended"),
      ...retired.map((message) => notice("not watched", { title: "Retired", message })),
    ]);
  }

  function begin({ action: name, id, title }) {
    action = { name, id };
    write("action-title", `${ACTIONS[name]}: ${title}`);
    write("action-help", HELP[name] ?? "");
    write("action-fault", "");
    [$("action-by").value, $("action-note").value, $("action-span").hidden] = [userName ?? remember("name") ?? "", "", name !== "shelve"];
    $("action-by").readOnly = Boolean(userName);
    $("action-until").replaceChildren(...SHELVING_MIN.map((minutes) => {
      const until = Math.floor(serverNow) + 60 * minutes;
      return new Option(`${formatTime(until)} (${minutes < 60 ? `${minutes} min` : `${minutes / 60} h`})`, until, false, minutes === 60);
    }));
    $("action").showModal();
    $($("action-by").value ? "action-note" : "action-by").focus();
  }

  async function confirm(event) {
    event.preventDefault();
    const subject = action.name === "retire" ? { names: JSON.parse(action.id) } : { alarm_id: action.id, until: +$("action-until").value };
    const body = { ...subject, by: $("action-by").value, note: $("action-note").value };
    const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
    if (action.name === "reload") options.signal = AbortSignal.timeout(RELOAD_WITHIN_MS);
    const answer = await ask(`api/${action.name}`, options).catch(() => null);
    if (!answer?.ok) {
      const why = await answer?.json().then(({ error }) => error, () => `the server answers ${answer.status}`);
      return write("action-fault", `That was not done: ${why ?? "the server does not answer"}.`);
    }
    if (!userName) remember("name", body.by);
    $("action").close();
  }

  document.addEventListener("click", ({ target }) => target.dataset?.action && begin(target.dataset));
  $("action").firstElementChild.onsubmit = confirm;
  $("action-cancel").onclick = () => $("action").close();
  learnUser();
  return { STATES, buttons, show };
})();
