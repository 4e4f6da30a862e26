/* The History view's timeline and tabs.
 *
 * A tab is a function of the answer of view/history. It asks for what more it needs, and returns
 * the blocks for each of its elements.
 */
"use strict";

const historyTabs = (() => {
  const { $, fill, having, make, read, recall, write } = parts;
  const { choose, link, numberColumn: number, request, timeColumn } = historyParts;
  const { formatAmplitude, formatCount, formatDuration, formatHz, formatMoment, formatPercent, formatPeriod, formatStamp } = historyParts;
  const BANDS = ["0.01 to 0.15 Hz", "0.15 to 1 Hz", "1 to 5 Hz", "over 5 Hz"];
  const STEPS = { 60: "minute", 900: "quarter of an hour", 3600: "hour", 86400: "day" };
  const EVENTS_AT_A_TIME = 100;
  const MOST_EVENTS = 5000; // that the event log gives at once
  const MOST_LAPSES = 10;
  const LISTED_IN_SHAPE = 5;

  const readTable = (table, { start, end }, more) => request("api/history", { table, since: start, until: end, ...more });
  const duration = (name, heading) => number(name, heading, (seconds) => (seconds ? formatDuration(seconds) : "–"));
  const badge = (priority, text = priority) => make("span", `badge ${priority}`, text);
  const countShown = (rows, most, which) => (rows.length > most ? `The ${which} ${most} of ${rows.length.toLocaleString("en")}. The CSV has all.` : "");

  /** Returns the links to an event, of which `logged` is what the event log says. */
  function linkEvent(logged, clock) {
    if (!logged) return [];
    const day = clock.dated && formatStamp(logged.start).slice(0, 10);
    const [min_hz, max_hz] = [0.99, 1.01].map((share) => (share * logged.frequency_hz).toFixed(4));
    const log = link("Event log", { view: "log", since: day, until: day, min_hz, max_hz, q: null, state: null, priority: null });
    return logged.report ? [log, " ", having(make("a", "", "Report"), { href: logged.report, target: "_blank", rel: "noopener" })] : [log];
  }

  /** Returns what the event log has of those events, which are the newest first, by their ids. */
  async function findLogged(events) {
    if (!events.length) return new Map();
    const query = new URLSearchParams({ since: events.at(-1).start, until: events[0].start + 1, limit: Math.min(2 * events.length + 50, MOST_EVENTS) });
    return new Map(((await read(`api/events?${query}`)) || []).map((event) => [event.alarm_id, event]));
  }

  // A drag chooses a period, and a click on an event says what it was.
  const listen = ({ dated }) => ({
    plotly_relayout({ "xaxis.range[0]": first, "xaxis.range[1]": last }) {
      const parse = (end) => Math.round(dated ? Date.parse(`${end.replace(" ", "T")}${end.length > 10 ? "Z" : ""}`) / 1000 : end);
      if (first !== undefined && last !== undefined) choose({ from: parse(first), to: parse(last), period: null });
    },
    async plotly_click({ points: [{ customdata }] }) {
      if (!customdata) return;
      const event = JSON.parse(customdata);
      const links = linkEvent((await findLogged([event])).get(event.alarm_id), { dated });
      const words = ` ${formatHz(event.frequency_hz)}${event.place && ` at ${event.place}`}, from ${formatMoment({ dated }, event.start)}. `;
      $("history-event").replaceChildren(badge(event.priority, `${event.priority} priority`), words, ...links);
      $("history-event").scrollIntoView({ block: "nearest" });
    },
  });

  function overview(view) {
    const { clock, extent: [first, last], counts, unwatched, partly, events } = view;
    const lapse = (lapses, tone, words) => lapses.length > 0 && badge(tone, `${words} for ${formatDuration(lapses.reduce((sum, own) => sum + own.seconds, 0))}`);
    const lapses = [lapse(unwatched, "unknown", "Not watched"), lapse(partly, "partial", "Partly watched")].filter(Boolean);
    const raised = ["high", "medium", "low"].filter((own) => counts[own]).map((own) => badge(own, formatCount(counts[own], `${own}-priority event`)));
    const isBlind = unwatched.some(({ seconds }) => seconds >= clock.end - clock.start);
    const sentence = (...words) => make("span", "", ...words);
    fill("history-coverage", [
      ...(lapses.length ? lapses : [sentence("The whole period was watched.")]),
      ...raised,
      !raised.length && !isBlind && sentence(lapses.length ? "No event was recorded while it was watched." : "It had no event."),
      (first > clock.start + 60 || last < clock.end) && sentence("The history runs from ", link(formatPeriod(clock, first, last), { from: first, to: last, period: null }), "."),
    ].filter(Boolean));
    const data = { clock, unwatched, partly, events };
    return { "history-timeline": [{ title: "Events and time not watched", kind: historyCharts.timeline, data, height: "var(--timeline)", listeners: listen(clock) }] };
  }

  /** Returns the block of a chart against time. `names` are the trace's columns for y, std and extreme. */
  function plotTrace({ clock, unwatched }, trace, names, line, block) {
    const [y, std, extreme] = names.map((name) => trace[name]);
    const saved = names.filter(Boolean);
    const rows = trace.t.map((time, i) => ({ time, ...Object.fromEntries(saved.map((name) => [name, trace[name][i]])) }));
    return y.some((value) => value !== null) && {
      kind: historyCharts.series, height: "11rem", listeners: listen(clock),
      data: { clock, unwatched, t: trace.t, y, std, ...line, extreme: extreme && { y: extreme, name: line.extreme } },
      columns: [timeColumn(clock, "time"), ...saved.map((name) => ({ name }))], rows: rows.filter(({ time }) => time !== null),
      ...block,
    };
  }

  const nameSteps = (traces) => [...new Set(traces.flatMap((trace) => trace.steps_s))].map((step) => STEPS[step]).join(" or ");
  const explainDamping = (modes) =>
    `Blue is the mean of each ${nameSteps(modes.map(({ trace }) => trace))} ± its standard deviation, and the thin line is the lowest estimate. ` +
    "Marks are events near that frequency. In a gap the mode was not measured, and hatched time was not watched.";
  const linkMode = (mode) => link(mode, { tab: "mode", mode });
  const formatDamping = (mode) => `${mode.damping_ratio_pct.toFixed(1)} ± ${formatPercent(Math.max(mode.damping_ratio_std_pct, 0.1))}`;

  function plotDamping(view, mode, more) {
    const { trace, levels, events } = mode;
    const brief = !mode.lasting && (mode.weak ? "It was seen only briefly, but its damping was poor." : "It was seen only briefly, and may be noise.");
    return plotTrace(view, trace, ["damping_ratio_pct", "damping_ratio_std_pct", "lowest_damping_ratio_pct"], { unit: "%", extreme: "lowest", levels, events }, {
      kind: historyCharts.damping, title: `Damping of ${mode.mode}`, saved: `Damping of ${mode.mode}: mean ± σ, and lowest`,
      caption: `Mean ${formatDamping(mode)}, lowest ${formatPercent(mode.lowest_damping_ratio_pct)}. Under ${levels.alertPct}% is poor, and under ${levels.alarmPct}% very poor.`,
      note: [brief, mode.note].filter(Boolean).join(" "), ...more,
    });
  }

  const listModes = (title, rows, clock) => rows.length > 0 && {
    title, rows,
    columns: [
      { name: "mode", heading: "Mode", text: linkMode, kind: "name" },
      number("frequency_hz", "Frequency", (hz) => `${hz.toFixed(3)} Hz`),
      number("damping_ratio_pct", "Mean damping", (_, mode) => formatDamping(mode)), { name: "damping_ratio_std_pct" },
      number("lowest_damping_ratio_pct", "Lowest", formatPercent),
      number("amplitude", "Amplitude", (size, { unit }) => formatAmplitude(size, unit)), { name: "unit" },
      duration("measured_s", "Measured for"), timeColumn(clock, "last", "Last seen"), { name: "note" },
    ],
  };

  function damping(view) {
    const [drawn, passing] = [view.modes.filter(({ trace }) => trace), view.modes.filter(({ trace }) => !trace)];
    $("history-passing").hidden = !passing.length;
    write("history-passing-count", `${formatCount(passing.length, "passing mode")}, seen only briefly and never reliably of poor damping`);
    // A mode that fell under its alert level comes first, where it needs no scrolling.
    const charts = drawn.toSorted((a, b) => b.weak - a.weak || b.lasting - a.lasting).map((mode) => plotDamping(view, mode, { heading: make("span", "", "Damping of ", linkMode(mode.mode)) }));
    return {
      "history-damping": drawn.length ? [explainDamping(drawn), ...charts, listModes("Modes", drawn, view.clock)] : ["No mode was measured in this period, so its damping is not known."],
      "history-passing-modes": [listModes("Passing modes", passing, view.clock)],
    };
  }

  // The compass has the signals of one unit, which is that of the strongest.
  function describeShape(name, shape) {
    if (!shape.length) return [];
    const { unit } = shape[0];
    const alike = shape.filter((row) => row.unit === unit).sort((a, b) => b.amplitude - a.amplitude);
    const arrows = alike.map(({ pmu, channel, amplitude, phase_deg: phase }, nth) => ({
      pmu, channel, rank: nth + 1, listed: nth < LISTED_IN_SHAPE, share: amplitude / (alike[0].amplitude || 1), phase: Math.round(phase), amount: formatAmplitude(amplitude, unit),
    }));
    const columns = [
      { heading: "#", value: (row) => alike.indexOf(row) + 1 || null }, { name: "pmu", heading: "PMU", kind: "name" }, { name: "channel", heading: "Signal" },
      number("amplitude", "Amplitude", (size, row) => formatAmplitude(size, row.unit)), { name: "unit" }, number("phase_deg", "Phase", (deg) => `${Math.round(deg)}°`),
    ];
    const rows = [...alike, ...shape.filter((row) => row.unit !== unit)];
    return [
      { title: `Shape of ${name}`, caption: `The period's mean, in the signals of ${unit}. The numbers are those of the table.`, kind: "compass", data: { chosen: { shape: { chart: { arrows, order: 0 } } } }, height: "18rem" },
      { title: `Signals of ${name}`, caption: countShown(rows, 20, "first"), columns, rows, most: 20 },
    ];
  }

  async function oneMode(view) {
    const mode = view.modes.find(({ trace }) => trace);
    if (!mode) return { "history-mode": [view.chosen ? `${view.chosen} was not measured in this period.` : "No mode was measured in this period."] };
    const { mode: name, trace, unit } = mode;
    const shape = await readTable("shapes", view.clock, { mode: name });
    return {
      "history-mode": [
        explainDamping([mode]),
        plotDamping(view, mode, { height: "14rem" }),
        plotTrace(view, trace, ["frequency_hz", "frequency_std_hz"], { unit: "Hz" }, { title: `Frequency of ${name}`, caption: `Mean ${mode.frequency_hz.toFixed(3)} Hz.` }),
        plotTrace(view, trace, ["amplitude"], { unit, scale: { rangemode: "tozero" } }, { title: `Amplitude of ${name}`, caption: `From zero to peak, in its strongest signal of ${unit}.` }),
        ...describeShape(name, shape),
      ],
    };
  }

  async function events({ clock }) {
    const [earliest, recurring] = await Promise.all([readTable("events", clock), readTable("recurring", clock)]);
    const [rows, most] = [earliest.toReversed(), Math.min(+recall("listed") || EVENTS_AT_A_TIME, MOST_EVENTS)];
    const logged = await findLogged(rows.slice(0, most));
    $("history-older").hidden = rows.length <= most || most === MOST_EVENTS;
    $("history-older").onclick = () => choose({ listed: most + EVENTS_AT_A_TIME });
    const shared = (priority, peak) => [
      number("frequency_hz", "Frequency", formatHz), { name: "priority", heading: priority, text: (own) => badge(own) },
      { name: "place", heading: "Place", kind: "name" }, { name: "kind", heading: "Kind" },
      number("peak_amplitude", peak, (size, row) => formatAmplitude(size, row.peak_unit)), { name: "peak_unit" },
    ];
    const groups = {
      title: "Recurring events", caption: "Events of one kind, at one frequency and place.", rows: recurring,
      columns: [number("events", "Events"), ...shared("Highest priority", "Largest peak"), timeColumn(clock, "first", "First"), timeColumn(clock, "last", "Last")],
    };
    const all = {
      title: "Events", caption: countShown(rows, most, "newest"), rows, most,
      columns: [
        timeColumn(clock, "start", "Start"), timeColumn(clock, "end"),
        { ...number(null, "Lasted", formatDuration), value: ({ start, end }) => (end === null ? null : end - start), lacking: "open" },
        ...shared("Priority", "Peak"), { name: "peak_pmu" }, { name: "cause", heading: "Cause" }, { name: "alarm_id" },
        { heading: "More", kind: "links", text: (_, row) => make("span", "", ...linkEvent(logged.get(row.alarm_id), clock)) },
      ],
    };
    return { "history-events": rows.length ? [recurring.length ? groups : "No event recurred at one frequency and place.", all] : ["No event was recorded in this period."] };
  }

  function signals(view) {
    const name = recall("signal");
    if (!name) return { "history-signal": ["Choose a signal to see its mean and its levels in the four bands."] };
    if (!view.signal?.trace.t.length) return { "history-signal": [`${name} was not measured in this period.`] };
    const { trace, unit } = view.signal;
    const level = (band, nth) =>
      plotTrace(view, trace, [`rms_${nth + 1}`, null, `highest_rms_${nth + 1}`], { unit, extreme: "highest", scale: { rangemode: "tozero" } }, { title: `RMS of ${name}, ${band}` });
    return {
      "history-signal": [
        `Blue is the value for each ${nameSteps([trace])}, and the thin line is its highest level. Hatched time was not watched.`,
        plotTrace(view, trace, ["mean"], { unit }, { title: `Mean of ${name}` }),
        ...BANDS.map(level),
      ],
    };
  }

  async function quality({ clock, unwatched, partly }) {
    const named = (lapses, state) => lapses.map((lapse) => ({ ...lapse, state }));
    const lapses = [...named(unwatched, "Not watched"), ...named(partly, "Partly watched")].sort((a, b) => b.seconds - a.seconds);
    const pmus = await readTable("quality", clock);
    return {
      "history-quality": [
        lapses.length > 0 && {
          title: "Time not watched", caption: countShown(lapses, MOST_LAPSES, "longest") || "The longest first.", rows: lapses, most: MOST_LAPSES,
          columns: [{ name: "state", heading: "State" }, duration("seconds", "For"), timeColumn(clock, "start", "Between"), timeColumn(clock, "end", "And")],
        },
        pmus.length > 0 && {
          title: "Data by PMU", caption: "The worst first.", rows: pmus,
          columns: [
            // Rounded down, so that 100% means all.
            { name: "pmu", heading: "PMU", kind: "name" }, number("data_pct", "Had data", (pct) => formatPercent(Math.floor(10 * pct) / 10)),
            duration("gappy_s", "Gappy"), duration("frozen_s", "Frozen"), duration("silent_s", "Silent"), duration("clock_fault_s", "Clock fault"),
          ],
        },
      ],
    };
  }

  return { overview, tabs: { damping, mode: oneMode, events, signals, quality } };
})();
