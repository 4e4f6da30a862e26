/* Keeps the dashboard up to date. Text from the topics only ever becomes text nodes. */
"use strict";

(() => {
  const SUMMARY_EVERY_MS = 200;
  const DETAIL_EVERY_MS = 1000;
  const LOST_AFTER_MS = 4000;
  const MOST_ROWS = 100;
  const NAMES = { alert: "Alert", alarm: "Alarm", critical: "Critical" };

  const $ = (id) => document.getElementById(id);
  const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));
  let heardAt = Date.now();
  let wanted = null; // the mode that the operator chose
  let detail = null;
  let hurry = () => {};

  function make(tag, className, ...children) {
    const element = Object.assign(document.createElement(tag), { className });
    element.append(...children);
    return element;
  }

  function write(id, text) {
    if ($(id).textContent !== text) $(id).textContent = text;
  }

  // Rows that have not changed are left alone, so that a selection or a scroll survives.
  function fill(id, rows) {
    const before = [...$(id).children];
    rows.forEach((row, i) => (before[i] ? row.isEqualNode(before[i]) || before[i].replaceWith(row) : $(id).append(row)));
    before.slice(rows.length).forEach((row) => row.remove());
  }

  function showHeadline({ level, title, detail }) {
    $("verdict").className = `verdict ${level}`;
    write("verdict-title", title);
    write("verdict-detail", detail);
    document.title = `${title} · modewatch`;
  }

  function alarmRow({ level, open, title, when, message, notes }) {
    const badge = open ? make("span", "badge", NAMES[level] ?? "Open") : make("span", "badge unknown", `${NAMES[level]}, ended`);
    return make(
      "li", open ? `open ${level}` : "",
      make("p", "", badge, make("b", "", title), make("time", "", when)),
      make("p", "", message),
      make("p", "notes", ...notes.map((note) => make("span", "", note))),
    );
  }

  function noticeRow({ title, when, message }) {
    const badge = make("span", "badge unknown", "Notice, not an alarm");
    return make("li", "notice", make("p", "", badge, make("b", "", title), make("time", "", when)), make("p", "", message));
  }

  function faultRow({ site, message }) {
    const badge = make("span", "badge unknown", "Fault in reading samples");
    return make("li", "notice", make("p", "", badge, make("b", "", site ?? "")), make("p", "", message));
  }

  function showSummary(summary) {
    heardAt = Date.now();
    document.body.classList.remove("lost");
    if (!$("verdict").classList.contains(summary.headline.level)) hurry();
    showHeadline(summary.headline);
    write("title", summary.title);
    write("time", [summary.time && `Data to ${summary.time}`, summary.behind && `${summary.behind} behind`].filter(Boolean).join(", "));
    write("troubled", summary.troubled && `PMUs: ${summary.troubled}`);
    const open = summary.alarms.filter((alarm) => alarm.open).length;
    write("alarm-count", summary.alarms.length ? `${open} open, ${summary.alarms.length - open} recent` : "");
    const rows = summary.alarms.map(alarmRow);
    const others = [...summary.faults.map(faultRow), ...summary.notices.map(noticeRow)];
    fill("alarm-list", [...rows.filter((row) => row.className), ...others, ...rows.filter((row) => !row.className)]);
    fill("sites", summary.sites.map(({ name, level, note }) => make("li", `badge ${level}`, note ? `${name} (${note})` : name)));
  }

  function checkServer() {
    if (Math.abs(Date.now() - heardAt) < LOST_AFTER_MS) return;
    document.body.classList.add("lost");
    showHeadline({ level: "unknown", title: "No data", detail: "This page has lost its server. All below is out of date." });
  }

  function choose(id) {
    wanted = id;
    hurry();
  }

  // A mode keeps its button, and so the keyboard's focus.
  function showModeButtons({ modes, chosen }) {
    const list = $("mode-list");
    const [before, focused] = [new Map([...list.children].map((b) => [b.value, b])), document.activeElement];
    const buttons = modes.map((mode) => {
      const button = before.get(mode.id) ?? Object.assign(make("button", "", make("b", ""), "", make("span", "")), { value: mode.id });
      const [label, reading, note] = button.childNodes;
      [label.textContent, reading.textContent, note.textContent] = [mode.label, ` ${mode.reading} `, mode.note];
      button.className = `mark ${mode.level}`;
      button.ariaPressed = mode.id === chosen.id;
      return button;
    });
    if (buttons.length === before.size && buttons.every((button, i) => button === list.children[i])) return;
    list.replaceChildren(...buttons);
    if (before.get(focused.value) === focused) (focused.isConnected ? focused : $("follow")).focus();
  }

  function showNodeTable({ nodes }) {
    if ($("node-table").hidden) return fill("nodes", []);
    const sought = $("find").value.toLowerCase();
    const urgency = (n) => 2 * (n.health !== "good") + Boolean(n.estimate);
    const found = nodes.filter((n) => `${n.name} ${n.site} ${n.health}`.toLowerCase().includes(sought));
    const rows = found.sort((a, b) => urgency(b) - urgency(a)).slice(0, MOST_ROWS).map((n) => make(
      "tr", "", make("td", `name mark ${n.state}`, n.name), make("td", "", n.site), make("td", "number", n.pmus),
      make("td", "name", n.detail ? `${n.health}: ${n.detail}` : n.health), make("td", "", n.estimate),
    ));
    if (found.length > MOST_ROWS) rows.push(make("tr", "", make("td", "", `and ${found.length - MOST_ROWS} more`)));
    fill("nodes", rows);
  }

  function showHovered(name) {
    const n = detail.graph.nodes.find((node) => node.name === name);
    write("hovered", n ? [n.name, n.site, n.estimate, `data: ${n.health}`, n.detail].filter(Boolean).join(" · ") : "");
  }

  async function showDetail(answer) {
    detail = answer;
    const { chosen, modes, graph, held } = detail;
    const mode = modes.find(({ id }) => id === chosen?.id);
    const shape = chosen?.shape;
    $("follow").ariaPressed = !held;
    showModeButtons(detail);
    showNodeTable(graph);
    write("agreement", graph.nodes.length ? graph.agreement : "");
    write("trend-note", mode ? `${mode.label}: ${mode.damping.toFixed(1)} ± ${mode.dampingStd.toFixed(1)}%, ${mode.note}` : "");
    write("shape-note", shape ? `${mode.label}: ${shape.signals.toLocaleString("en")} signal${shape.signals > 1 ? "s" : ""} in ${shape.unit}` : "");
    $("strongest").hidden = !shape;
    fill("signals", (shape?.chart.arrows ?? []).filter((arrow) => arrow.listed).map((a) => make(
      "tr", "", make("td", "", a.rank), Object.assign(make("td", "", make("div", "", a.pmu), make("span", "", a.channel)), { title: a.pmu }),
      make("td", "number", a.amount), make("td", "number", `${a.phase}°`),
    )));
    await figures.draw($("plane"), "plane", detail, { plotly_click: ({ points }) => choose(points[0].customdata) });
    await figures.draw($("graph"), "graph", graph.nodes.length && graph, {
      plotly_hover: ({ points }) => showHovered(points[0].customdata),
      plotly_unhover: () => showHovered(null),
    });
    await figures.draw($("trend-chart"), "trend", chosen && detail);
    await figures.draw($("compass"), "compass", shape && detail);
  }

  // A failed request is tried again, and `checkServer` tells the operator if they go on failing.
  async function refresh(path, show) {
    const asked = fetch(new URL(path, location.origin + location.pathname), { signal: AbortSignal.timeout(LOST_AFTER_MS) });
    const answer = await asked.then((response) => response.ok && response.json()).catch(() => null);
    try {
      if (answer) await show(answer);
    } catch (error) {
      reportError(error);
    }
  }

  async function followSummary() {
    for (;;) await Promise.all([refresh("view/summary", showSummary), pause(SUMMARY_EVERY_MS)]);
  }

  async function followDetail() {
    for (;;) {
      const hurried = new Promise((resume) => (hurry = resume));
      const began = performance.now();
      await refresh(`view/detail?${new URLSearchParams(wanted ? { mode: wanted } : {})}`, showDetail);
      // On a slow machine the charts come less often, and leave it time for alarms.
      const took = performance.now() - began;
      await Promise.race([hurried, pause(Math.max(DETAIL_EVERY_MS - took, took))]);
    }
  }

  function setTheme(theme) {
    document.documentElement.className = theme;
    write("theme", theme === "dark" ? "Light" : "Dark");
    history.replaceState(null, "", theme === "dark" ? location.href.split("#")[0] : "#light");
    hurry();
  }

  $("theme").onclick = () => setTheme($("theme").textContent.toLowerCase());
  $("follow").onclick = () => choose(null);
  $("mode-list").onclick = ({ target }) => target.closest("button") && choose(target.closest("button").value);
  $("find").oninput = () => detail && showNodeTable(detail.graph);
  $("as-table").onclick = () => {
    const table = $("node-table").hidden;
    [$("as-table").ariaPressed, $("graph").hidden, $("node-table").hidden, $("find").hidden] = [table, table, !table, !table];
    hurry();
  };
  addEventListener("resize", () => hurry());
  document.addEventListener("visibilitychange", checkServer);
  setInterval(checkServer, 250);
  if (location.hash === "#light") setTheme("light");
  followSummary();
  followDetail();
})();
