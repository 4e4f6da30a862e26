/* Keeps the History view in step with the page's address, which holds all that was chosen. */
"use strict";

const historyView = (() => {
  const { $, recall, write } = parts;
  const { choose, formatPeriod, listDrawings, request, showBlocks, showTimes, takeTimes } = historyParts;
  const TABS = { ...historyTabs.tabs, studies: historyStudies };
  const RENEW_EVERY_MS = 60000;
  const RETRY_EVERY_MS = 5000;
  const root = document.documentElement;

  let loaded = { address: null, dueAt: 0 };
  let clock = null; // of the period that is shown
  let now = 0;
  let drawnFor = ""; // the width and the look
  let lookOnScreen = null; // while the page is being printed

  const chosenTab = () => (Object.hasOwn(TABS, recall("tab")) ? recall("tab") : "damping");
  const chosenPreset = () => (recall("from") || recall("to") ? null : recall("period") ?? "day");
  const describeLook = () => `${$("history-view").clientWidth} ${root.className}`;

  // `groups` has the names under each label. A name that was chosen is offered even if it is in none.
  function offer(name, groups, chosen) {
    const listed = Object.entries(groups).filter(([, names]) => names.length);
    for (const select of $("history-tab").querySelectorAll(`section:not([hidden]) select[name=${name}]`)) {
      const offered = JSON.stringify([listed, chosen]);
      if (select.dataset.offered === offered) continue;
      select.replaceChildren(...listed.map(([label, names]) => {
        const group = Object.assign(document.createElement("optgroup"), { label });
        group.append(...names.map((own) => new Option(own, own)));
        return group;
      }));
      if (!listed.some(([, names]) => names.includes(chosen))) select.prepend(new Option(chosen ?? `Choose a ${name}`, chosen ?? ""));
      [select.value, select.dataset.offered] = [chosen ?? "", offered];
    }
  }

  function show(view, blocks) {
    const period = formatPeriod(view.clock);
    write("history-title", `History, ${period}`);
    showTimes($("history-period"), view.clock, { from: view.clock.start, to: view.clock.end });
    for (const section of $("history-tab").children) section.hidden = section.dataset.tab !== chosenTab();
    const modes = (isLasting) => (view.modes ?? []).filter(({ lasting }) => lasting === isLasting).map(({ mode }) => mode);
    offer("mode", { Lasting: modes(true), Passing: modes(false) }, view.chosen);
    offer("signal", { Signals: view.signals ?? [] }, recall("signal"));
    Object.entries({ ...historyTabs.overview(view), ...blocks }).forEach(([id, own]) => showBlocks(id, period, own));
  }

  // Nothing of an earlier answer stays in sight, where it would pass for the period that was chosen.
  function explain(fault) {
    write("history-fault", fault);
    if (fault) write("history-title", "History");
    $("history-overview").hidden = $("history-tab").hidden = Boolean(fault);
    $("history-period").hidden = !clock;
  }

  async function draw() {
    const [own, look] = [loaded, (drawnFor = describeLook())];
    for (const drawing of listDrawings()) if (own === loaded && look === drawnFor) await drawing();
  }

  async function load() {
    const [tab, preset, isNew] = [chosenTab(), chosenPreset(), loaded.address !== location.hash];
    const own = (loaded = { address: location.hash, dueAt: Infinity });
    for (const button of $("history-tabs").children) button.ariaPressed = button.value === tab;
    for (const button of $("history-presets").children) button.ariaPressed = button.value === preset;
    if (isNew) write("history-event", "");
    $("history-body").ariaBusy = isNew;
    let fault = "";
    try {
      const asked = Object.fromEntries(["period", "from", "to", "mode", "signal"].map((name) => [name, recall(name)]));
      const view = await request("view/history", { ...asked, tab });
      const blocks = own === loaded && view.clock && (await TABS[tab](view));
      if (own !== loaded) return;
      ({ clock, now } = view);
      if (clock) show(view, blocks);
      else fault = "The history is empty. It fills while a monitor is watching.";
    } catch ({ message }) {
      if (own !== loaded) return;
      fault = message;
    }
    explain(fault);
    own.dueAt = Date.now() + (fault ? RETRY_EVERY_MS : RENEW_EVERY_MS);
    await draw();
    if (own === loaded) $("history-body").ariaBusy = false;
  }

  /** Call this often. It asks the server only if a choice has changed, or the answer is old. */
  function refresh() {
    if (lookOnScreen !== null) return;
    if (loaded.address !== location.hash || Date.now() >= loaded.dueAt) load();
    else if (drawnFor !== describeLook()) draw();
  }

  function shift(lengths) {
    const by = Math.min(lengths * (clock.end - clock.start), now - clock.end);
    if (by * lengths > 0) choose({ from: clock.start + by, to: clock.end + by, period: null });
  }

  // Paper is white and has a width of its own, and the browser waits for nothing before it prints.
  function layOutForPaper() {
    if ($("history-view").hidden) return;
    lookOnScreen ??= root.className;
    root.className = "printing";
    drawnFor = describeLook();
    listDrawings().forEach((drawing) => drawing());
  }

  function layOutForScreen() {
    if (lookOnScreen === null) return;
    [root.className, lookOnScreen] = [lookOnScreen, null];
    draw();
  }

  $("history-tabs").onclick = ({ target }) => target.value && choose({ tab: target.value });
  $("history-presets").onclick = ({ target }) => target.value && choose({ period: target.value, from: null, to: null });
  $("history-tab").onchange = ({ target }) => target.matches("select") && choose({ [target.name]: target.value });
  $("history-earlier").onclick = () => shift(-1);
  $("history-later").onclick = () => shift(1);
  takeTimes($("history-period"), { period: null });
  addEventListener("beforeprint", layOutForPaper);
  addEventListener("afterprint", layOutForScreen);
  return { refresh };
})();
