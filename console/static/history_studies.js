/* The History view's studies: damping against a signal, and two periods compared. */
"use strict";

const historyStudies = (() => {
  const { $, recall } = parts;
  const { formatPercent, formatPeriod, numberColumn: number, request, showTimes, takeTimes, timeColumn } = historyParts;
  const ENDS = ["first_since", "first_until", "second_since", "second_until"];
  const formatChange = new Intl.NumberFormat("en", { signDisplay: "exceptZero", minimumFractionDigits: 1, maximumFractionDigits: 1 }).format;

  async function studyDamping({ clock, chosen: mode }) {
    const signal = recall("signal");
    if (!mode) return ["No mode was measured in this period."];
    if (!signal) return ["Choose a signal, such as the active power of a tie line."];
    const study = await request("api/history/study", { mode, signal, since: clock.start, until: clock.end });
    return [{
      title: `Damping of ${study.mode} against ${study.signal}`, note: study.conclusion,
      caption: "The line is the best fit, and the fan has the slopes of its 95% confidence interval.",
      kind: historyCharts.study, data: { ...study, clock }, height: "21rem", rows: study.points,
      columns: [timeColumn(clock, "time"), { name: "signal_mean" }, { name: "damping_ratio_pct" }, { name: "damping_ratio_std_pct" }],
    }];
  }

  // Unless others are chosen, they are the halves of what the history has of the period.
  function choosePeriods({ clock, extent }) {
    const chosen = ENDS.map((name) => parseFloat(recall(name)));
    if (chosen.every((seconds) => Math.abs(seconds) < 1e10)) return chosen;
    const known = [Math.max(clock.start, extent[0]), Math.min(clock.end, extent[1])];
    const [start, end] = known[0] < known[1] ? known : [clock.start, clock.end];
    const middle = 60 * Math.round((start + end) / 120);
    return [start, middle, middle, end];
  }

  async function comparePeriods(view) {
    const ends = choosePeriods(view);
    const asked = Object.fromEntries(ENDS.map((name, nth) => [name, ends[nth]]));
    showTimes($("history-periods"), view.clock, asked);
    const rows = await request("api/history/comparison", asked);
    if (!rows.length) return ["No mode was measured in either period."];
    const period = `${formatPeriod(view.clock, ends[0], ends[1])}, then ${formatPeriod(view.clock, ends[2], ends[3])}`;
    const compared = rows.filter((row) => row.change_pct !== null);
    const columns = [
      { name: "mode", heading: "Mode", kind: "name" },
      number("first_damping_ratio_pct", "First", formatPercent), number("second_damping_ratio_pct", "Second", formatPercent), number("change_pct", "Change", formatChange),
      number("change_low_pct", "95% interval", (low, row) => `${formatChange(low)} to ${formatChange(row.change_high_pct)}`),
      ...["change_high_pct", "differs", "first_frequency_hz", "second_frequency_hz", "conclusion"].map((name) => ({ name })),
    ];
    return [
      `The periods are ${period}.`,
      compared.length > 0 && {
        title: "Change of damping", caption: "Each bar is a 95% confidence interval. A filled mark is a clear change.", period,
        kind: historyCharts.comparison, data: compared, height: `${4.5 + 2 * compared.length}rem`,
      },
      { title: "Damping in the two periods", period, columns, rows },
      ...rows.map(({ conclusion }) => conclusion),
    ];
  }

  takeTimes($("history-periods"));

  // One study may be refused, and the other still shown.
  return async (view) => {
    const [study, comparison] = await Promise.all([studyDamping, comparePeriods].map((own) => own(view).catch(({ message }) => [message])));
    return { "history-study": study, "history-comparison": comparison };
  };
})();
