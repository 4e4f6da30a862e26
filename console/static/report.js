/* A report's charts are drawn to fit a laptop, a phone or paper, and all can be saved with its tables. */
"use strict";

(() => {
  const main = document.querySelector("main");
  const clock = JSON.parse(main.dataset.clock);
  const charts = [...main.querySelectorAll("[data-chart]")];
  const data = new Map(charts.map((chart) => [chart, JSON.parse(chart.firstElementChild.textContent)]));
  const FONT_SIZE = 12; // pixels, which is 9 points on paper
  const NARROW = 520; // pixels
  const TICK_WIDTH = clock.dated ? 95 : 70;
  const LEGEND_HEIGHT = 28; // for which each chart with a legend has room
  const NARROW_MARGINS = { compass: {}, timeline: { r: 24 }, spectrogram: { l: 58, r: 68 } };

  const shorten = (name) => (name.length > 40 ? `${name.slice(0, 19)}…${name.slice(-19)}` : name);

  function fit(kind, figure, width) {
    const { layout } = figure;
    layout.font.size = FONT_SIZE;
    if (width < NARROW) {
      Object.assign(layout.margin, NARROW_MARGINS[kind] ?? { l: 64, r: 24 });
      figure.data.filter(({ name }) => name).forEach((trace) => (trace.name = shorten(trace.name)));
      layout.annotations?.forEach((note) => Object.assign(note, { xanchor: "right", xshift: 0, yanchor: "top", yshift: 2 }));
    }
    const inner = width - layout.margin.l - layout.margin.r;
    if (layout.xaxis) layout.xaxis.nticks = Math.max(Math.min(Math.floor(inner / TICK_WIDTH) + 1, 8), 2);
    Object.assign(layout.legend, { x: width < NARROW ? (8 - layout.margin.l) / inner : 0, xanchor: "left", maxheight: 1000 });
    return figure;
  }

  // A legend that wraps makes its chart taller, and so takes nothing from the plot.
  function draw(chart) {
    const kind = chart.dataset.chart;
    chart.style.height = "";
    const { clientWidth: width, clientHeight: height } = chart;
    const figure = fit(kind, modewatch.kinds[kind](data.get(chart), clock), width);
    Object.assign(figure.layout, { width, height });
    const drawn = modewatch.show(chart, figure, { responsive: false });
    const more = Math.ceil((chart.querySelector(".legend .bg")?.getAttribute("height") ?? 0) - LEGEND_HEIGHT);
    if (more <= 2) return drawn;
    chart.style.height = `${height + more}px`;
    return Plotly.relayout(chart, { height: height + more, "margin.t": figure.layout.margin.t + more });
  }

  // Paper has a width of its own, at which the charts must be drawn before it is laid out.
  function layOutForPaper(isPrinting) {
    document.documentElement.classList.toggle("printing", isPrinting);
    charts.forEach(draw);
  }

  function followWidth() {
    let width = main.clientWidth;
    addEventListener("resize", () => {
      if (width === main.clientWidth) return;
      width = main.clientWidth;
      charts.forEach(draw);
    });
  }

  function offer(element, buttons) {
    const both = Object.assign(document.createElement("div"), { className: "saved" });
    element.replaceWith(both);
    both.append(element, buttons);
  }

  function nameTable(table) {
    const headings = [...table.closest("section").querySelectorAll("h2, h3")];
    const before = headings.filter((heading) => heading.compareDocumentPosition(table) & Node.DOCUMENT_POSITION_FOLLOWING);
    return table.ariaLabel ?? [...new Set([before[0], before.at(-1)])].map((heading) => heading.textContent).join(", ");
  }

  async function begin() {
    const { name } = main.dataset;
    for (const table of main.querySelectorAll("section table")) {
      const [title, key] = [`${name}: ${nameTable(table)}`, table.closest("section").querySelector(".key")];
      offer(table.closest(".scroll") ?? table, table.matches(".hours") ? saving.offerGrid(table, title, key) : saving.offerTable(table, title));
    }
    for (const chart of charts) {
      offer(chart, saving.offerChart(chart, `${name}: ${chart.ariaLabel}${clock.dated ? `, ${clock.day} ${clock.zone}` : ""}`));
      // Plotly never sees a finger, so a swipe scrolls the page. A tap still shows a value.
      chart.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
    }
    addEventListener("beforeprint", () => layOutForPaper(true));
    addEventListener("afterprint", () => layOutForPaper(false));
    followWidth();
    for (const chart of charts) await draw(chart);
    main.dataset.drawn = "";
  }

  begin();
})();
