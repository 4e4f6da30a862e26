/* Buttons that save a chart as SVG or PNG, and a table as CSV.
 *
 * Each of these returns a <span class="saving"> of buttons, to be put anywhere. They read the chart
 * or table at the click, so one that is redrawn needs no new buttons. `title` is a text, or a
 * function that gives one. It names the file, and is drawn above a saved chart.
 *
 *   header.append(saving.offerChart(element, title));   // an element that plotly draws in
 *   header.append(saving.offerTable(table, title));     // a <table>; or a function that gives rows of cells
 *   header.append(saving.offerGrid(table, title, key)); // a <table> of coloured cells: all three formats
 *
 * A cell is saved as its data-csv if it has one, and else as its text. modewatch.css styles the
 * buttons, and hides them on paper.
 */
"use strict";

const saving = (() => {
  const LEAST_WIDTH = 900; // of a saved chart, in pixels, however narrow the screen is
  const PNG_SCALE = 2;
  const TITLE_HEIGHT = 32;
  const NUMBER = /^[+-]?[\d,]*\.?\d+(e[+-]?\d+)?%?$/i;
  const FORMULA_START = /(^|[;\t\r\n])(?=[ "]*[=+@-])/g;

  const resolve = (given) => (typeof given === "function" ? given() : given);

  function download(content, type, title, suffix) {
    const name = title.replace(/[^\p{L}\p{N}.]+/gu, "-").slice(0, 100).replace(/^[-.]+|[-.]+$/g, "") || "modewatch";
    const href = URL.createObjectURL(new Blob([content], { type }));
    Object.assign(document.createElement("a"), { href, download: `${name}.${suffix}` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }

  async function saveChart(element, title, format) {
    if (!element.data) return;
    const margin = element.layout.margin ?? {};
    const layout = {
      ...element.layout,
      margin: { ...margin, t: (margin.t ?? 0) + TITLE_HEIGHT },
      title: { text: modewatch.parts.plain(title), font: { size: 14 }, x: 0, xanchor: "left", y: 1, yanchor: "top", pad: { l: 8, t: 8 } },
    };
    const size = { width: Math.max(element.clientWidth, LEAST_WIDTH), height: element.clientHeight + TITLE_HEIGHT };
    const options = { format, ...size, scale: format === "png" ? PNG_SCALE : 1, imageDataOnly: true };
    const image = await Plotly.toImage({ data: element.data, layout }, options);
    if (format === "svg") download(image, "image/svg+xml", title, format);
    else download(Uint8Array.from(atob(image), (byte) => byte.charCodeAt(0)), "image/png", title, format);
  }

  // Each cell is drawn where it stands, with its colours. So are the shares that <i> and <u> mark in it.
  function drawGrid(table, title, key) {
    const origin = table.getBoundingClientRect();
    const make = (tag, attributes, ...children) => {
      const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
      Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
      element.append(...children);
      return element;
    };
    const place = (element) => {
      const { left, top, width, height } = element.getBoundingClientRect();
      return { x: left - origin.left, y: top - origin.top + TITLE_HEIGHT, width, height };
    };
    const draw = (element, box) => {
      const { backgroundColor, color, fontSize, fontWeight } = getComputedStyle(element);
      const shares = [...element.querySelectorAll("i, u")].map((share) =>
        make("rect", { ...place(share), fill: share.matches("i") ? "gray" : "white", "fill-opacity": share.matches("i") ? 0.25 : 1 }));
      const middle = { x: box.x + box.width / 2, y: box.y + box.height / 2, dy: "0.35em", "text-anchor": "middle" };
      const text = make("text", { ...middle, fill: color, "font-size": fontSize, "font-weight": fontWeight }, element.textContent);
      return [make("rect", { ...box, rx: 3, fill: convertColour(backgroundColor) }), ...shares, text];
    };
    const cells = [...table.querySelectorAll("th, td")].flatMap((cell) => draw(cell, place(cell)));
    const step = origin.width / (key?.children.length ?? 1);
    const keys = [...(key?.children ?? [])].flatMap((entry, nth) =>
      draw(entry, { x: nth * step + 2, y: TITLE_HEIGHT + origin.height + 6, width: step - 4, height: 22 }));
    const size = { width: Math.ceil(origin.width), height: Math.ceil(origin.height) + TITLE_HEIGHT * (key ? 2 : 1) };
    const heading = make("text", { x: 8, y: 20, "font-size": 14 }, title);
    return make("svg", { ...size, "font-family": getComputedStyle(table).fontFamily }, make("rect", { ...size, fill: "white" }), heading, ...cells, ...keys);
  }

  // Programs that take SVG may know only rgb(), so a canvas converts the colour.
  function convertColour(colour) {
    const pen = new OffscreenCanvas(1, 1).getContext("2d");
    pen.fillStyle = colour;
    pen.fillRect(0, 0, 1, 1);
    const [red, green, blue, alpha] = pen.getImageData(0, 0, 1, 1).data;
    return alpha ? `rgb(${red},${green},${blue})` : "none";
  }

  async function saveGrid(table, title, key, format) {
    if (format === "csv") return saveTable(table, title);
    const svg = new XMLSerializer().serializeToString(drawGrid(table, title, key));
    if (format === "svg") return download(svg, "image/svg+xml", title, format);
    const image = Object.assign(new Image(), { src: `data:image/svg+xml,${encodeURIComponent(svg)}` });
    await image.decode();
    const canvas = new OffscreenCanvas(PNG_SCALE * image.width, PNG_SCALE * image.height);
    canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
    download(await canvas.convertToBlob(), "image/png", title, format);
  }

  // An apostrophe stops a spreadsheet running a text as a formula, as in connectors/table_writer.py.
  function writeCell(cell) {
    const text = String(cell ?? "");
    const kept = NUMBER.test(text) ? text : text.replace(FORMULA_START, "$1'");
    return /[",\r\n]/.test(kept) ? `"${kept.replaceAll('"', '""')}"` : kept;
  }

  const readCell = (cell) => cell.dataset.csv ?? cell.textContent.replace(/\s+/g, " ").trim().replace(/^–$/, "");
  const readRow = (row) => [...row.cells].flatMap((cell) => [readCell(cell), ...Array(cell.colSpan - 1).fill("")]);

  // The mark at the start tells Excel of UTF-8.
  function saveTable(table, title) {
    const rows = typeof table === "function" ? table() : [...table.rows].map(readRow);
    download(`\ufeff${rows.map((row) => `${row.map(writeCell).join(",")}\r\n`).join("")}`, "text/csv", title, "csv");
  }

  function offer(formats, save) {
    const buttons = Object.assign(document.createElement("span"), { className: "saving" });
    for (const format of formats) {
      const label = format.toUpperCase();
      const button = { type: "button", textContent: label, title: `Save as ${label}`, onclick: () => save(format) };
      buttons.append(Object.assign(document.createElement("button"), button));
    }
    return buttons;
  }

  return {
    offerChart: (element, title) => offer(["svg", "png"], (format) => saveChart(element, resolve(title), format)),
    offerGrid: (table, title, key) => offer(["svg", "png", "csv"], (format) => saveGrid(table, resolve(title), key, format)),
    offerTable: (table, title) => offer(["csv"], () => saveTable(table, resolve(title))),
  };
})();
