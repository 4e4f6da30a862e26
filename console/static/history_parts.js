/* What the History view's scripts share: its choices, its words, and the blocks that it is made of. */
"use strict";

const historyParts = (() => {
  const { $, ask, having, make } = parts;
  const ANSWER_WITHIN_MS = 30000;
  const UNITS_S = { d: 86400, h: 3600, min: 60, s: 1 };

  /** Returns the page's address with those choices changed. Every choice is kept there. */
  function addressOf(changes) {
    const kept = new URLSearchParams(location.hash.slice(1));
    Object.entries(changes).forEach(([name, value]) => (value || value === 0 ? kept.set(name, value) : kept.delete(name)));
    return `#${String(kept).replace(/=(&|$)/g, "$1")}`;
  }

  const choose = (changes) => (location.hash = addressOf(changes));
  const link = (text, changes) => having(make("a", "", text), { href: addressOf(changes) });

  /** Returns the server's answer, or throws an error whose message is a sentence for the reader. */
  async function request(path, asked) {
    const query = new URLSearchParams(Object.entries(asked).filter(([, value]) => value !== null));
    const answer = await ask(`${path}?${query}`, { signal: AbortSignal.timeout(ANSWER_WITHIN_MS) }).catch(() => null);
    const body = await answer?.json().catch(() => null);
    if (answer?.ok && body) return body;
    const why = body?.error ?? (answer ? `the server answers ${answer.status}` : "the server does not answer");
    throw new Error(`This cannot be shown: ${why}.`);
  }

  const formatNumber = (value, digits = 3) => String(+value.toPrecision(digits));
  const formatCount = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
  const formatHz = (hz) => `${hz.toFixed(hz < 0.1 ? 3 : 2)} Hz`;
  const formatPercent = (pct) => `${pct.toFixed(1)}%`;
  const formatAmplitude = (size, unit) => (unit === "Hz" && size < 1 ? `±${formatNumber(1000 * size)} mHz` : `±${formatNumber(size)} ${unit}`);
  const formatStamp = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19);
  const formatMoment = (clock, seconds) => (clock.dated ? formatStamp(seconds).slice(0, 16).replace("T", " ") : `${Math.round(seconds)} s`);
  const formatPeriod = (clock, start = clock.start, end = clock.end) =>
    `${formatMoment(clock, start)} to ${formatMoment(clock, end)}${clock.dated ? " UTC" : ""}`;

  // The largest unit and the next are enough.
  function formatDuration(seconds) {
    let rest = Math.ceil(seconds);
    const counts = Object.entries(UNITS_S).map(([unit, length]) => {
      const count = Math.floor(rest / length);
      rest -= count * length;
      return count ? `${count} ${unit}` : "";
    });
    const first = counts.findIndex(Boolean);
    return first < 0 ? "0 s" : counts.slice(first, first + 2).join(" ").trim();
  }

  /** Shows times in a form's fields, as dates in UTC or as seconds, unless someone is typing there. */
  function showTimes(form, clock, times) {
    if (form.dataset.edited) return;
    for (const [name, seconds] of Object.entries(times)) {
      const field = Object.assign(form.elements[name], clock.dated ? { type: "datetime-local", title: "UTC" } : { type: "number", title: "Seconds" });
      field.value = clock.dated ? formatStamp(60 * Math.ceil(seconds / 60)).slice(0, 16) : Math.round(seconds);
    }
  }

  /** Makes a form's times the choices of those names, when it is sent. */
  function takeTimes(form, more = {}) {
    form.oninput = () => (form.dataset.edited = "yes");
    addEventListener("hashchange", () => delete form.dataset.edited);
    form.onsubmit = (event) => {
      event.preventDefault();
      const times = [...form.querySelectorAll("input")].map(({ name, type, valueAsNumber }) => [name, valueAsNumber / (type === "number" ? 1 : 1000)]);
      choose({ ...Object.fromEntries(times), ...more });
    };
  }

  /* A column is {name, heading, value(row), text(value, row), kind}. `value` goes to the CSV under
   * `name`, and is by default the row's field of that name. A column with no heading is only saved,
   * and one with no name is only shown. */
  const valueOf = (column, row) => (column.value ? column.value(row) : row[column.name]);
  const numberColumn = (name, heading, text) => ({ name, heading, text, kind: "number" });
  const timeColumn = (clock, name, heading) => ({
    name, heading: heading && clock.dated ? `${heading}, UTC` : heading,
    value: (row) => (clock.dated && row[name] !== null ? `${formatStamp(row[name])}Z` : row[name]),
    text: (_, row) => formatMoment(clock, row[name]),
  });

  function listCells({ columns, rows }) {
    const saved = columns.filter(({ name }) => name);
    return [saved.map(({ name }) => name), ...rows.map((row) => saved.map((column) => valueOf(column, row)))];
  }

  function makeTable({ columns, rows, most }) {
    const shown = columns.filter(({ heading }) => heading);
    const cell = (column, row) => {
      const value = valueOf(column, row);
      return make("td", column.kind ?? "", value === null ? column.lacking ?? "–" : column.text?.(value, row) ?? value);
    };
    const headings = make("tr", "", ...shown.map(({ heading, kind }) => make("th", kind ?? "", heading)));
    const lines = rows.slice(0, most).map((row) => make("tr", "", ...shown.map((column) => cell(column, row))));
    return make("table", "", make("thead", "", headings), make("tbody", "", ...lines));
  }

  /* A block is {title, caption, note} and then a chart {kind, data, height, listeners}, a table
   * {columns, rows, most}, or both, of which the table is only saved. A text is a block too. */
  const blocks = new Map(); // by element

  function makeBlock({ title, kind, columns }) {
    const body = kind ? having(make("div", "plot"), { role: "img" }) : having(make("div", "scroll"), { role: "region", tabindex: 0 });
    const element = having(make("figure", "block"), { "data-key": title });
    const name = () => `${blocks.get(element).saved ?? title}, ${blocks.get(element).period}`;
    const buttons = [kind && saving.offerChart(body, name), columns && saving.offerTable(() => listCells(blocks.get(element)), name)];
    element.append(make("figcaption", "", make("h3", ""), make("span", "about"), make("span", "offers", ...buttons)), make("p", "remark"), body);
    body.ariaLabel = title;
    // Plotly never sees a finger, so a swipe scrolls the page. A tap still shows a value.
    body.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
    return element;
  }

  // What has not changed is left alone, and so keeps the keyboard's focus.
  function replace(parent, ...children) {
    const same = children.length === parent.childNodes.length && children.every((child, i) => child.isEqualNode(parent.childNodes[i]));
    if (!same) parent.replaceChildren(...children);
  }

  /** Puts those blocks in an element. Their charts wait for `listDrawings`. */
  function showBlocks(id, period, wanted) {
    const before = [...$(id).children];
    const elements = wanted.filter(Boolean).map((block) => {
      if (typeof block === "string") return make("p", "sentence", block);
      const element = before.find(({ dataset }) => dataset.key === block.title) ?? makeBlock(block);
      const [{ children: [heading, about] }, remark, body] = element.children;
      blocks.set(element, { period, ...block });
      replace(heading, block.heading ?? new Text(block.title));
      [about.textContent, remark.textContent] = [block.caption ?? "", block.note ?? ""];
      if (block.kind) body.style.setProperty("--height", block.height);
      else replace(body, makeTable(block));
      return element;
    });
    for (const old of before.filter((element) => !elements.includes(element))) {
      if (blocks.get(old)?.kind) Plotly.purge(old.lastChild);
      blocks.delete(old);
      old.remove();
    }
    elements.forEach((element, i) => $(id).children[i] === element || $(id).insertBefore(element, $(id).children[i]));
  }

  /** Returns a function for each chart that is shown, from the top, which draws it. */
  const listDrawings = () => [...$("history-view").querySelectorAll(".block:has(.plot)")].filter((element) => element.offsetParent).map((element) => () => {
    const block = blocks.get(element);
    return block && figures.draw(element.lastChild, block.kind, block.data, block.listeners);
  });

  return {
    choose, formatAmplitude, formatCount, formatDuration, formatHz, formatMoment, formatNumber, formatPercent, formatPeriod, formatStamp,
    link, listDrawings, numberColumn, request, showBlocks, showTimes, takeTimes, timeColumn,
  };
})();
