"""The comparison of two estimates is put into words and tables here."""

from modewatch.console.printing.summary import Summary
from modewatch.console.wording import format_count
from modewatch.estimation.span.comparison import ModeComparison, ModePair

_SIGNALS_LISTED = 8


def describe_comparison(comparison: ModeComparison) -> str:
    pairs = comparison.pairs
    unpaired = f"{len(comparison.only_a)} only in A and {len(comparison.only_b)} only in B"
    if not pairs:
        return f"No mode is in both, with {unpaired}."
    return (
        f"{format_count(len(pairs), 'mode')} in both, {unpaired}. The frequency differs for"
        f" {sum(pair.frequency_differs for pair in pairs)}, and the damping for"
        f" {sum(pair.damping_differs for pair in pairs)}."
    )


def summarise_comparison(comparison: ModeComparison) -> list[Summary]:
    """Return the tables that have rows: the pairs, each pair's shapes, and the unpaired modes."""
    pairs = Summary(
        ("", "A", "B", "B - A, 95% interval", "Differs"),
        [row for pair in comparison.pairs for row in _list_rows(pair)],
        ["± is one standard deviation."],
    )
    unpaired = Summary(
        ("Only in", "Kind", "Frequency, Hz", "Damping, %"),
        [
            (
                side,
                mode.kind,
                f"{mode.frequency_hz:.4f} ± {mode.frequency_std_hz:.4f}",
                f"{mode.damping_ratio_pct:.2f} ± {mode.damping_ratio_std_pct:.2f}",
            )
            for side, modes in (("A", comparison.only_a), ("B", comparison.only_b))
            for mode in modes
        ],
    )
    tables = [pairs, unpaired, *map(_summarise_shapes, comparison.pairs)]
    return [table for table in tables if table.rows]


def _list_rows(pair: ModePair) -> list[tuple[str, ...]]:
    frequency = (
        "Frequency, Hz",
        f"{pair.frequency_a_hz:.4f} ± {pair.frequency_a_std_hz:.4f}",
        f"{pair.frequency_b_hz:.4f} ± {pair.frequency_b_std_hz:.4f}",
        f"{pair.frequency_difference_low_hz:+.4f} to {pair.frequency_difference_high_hz:+.4f}",
        "yes" if pair.frequency_differs else "no",
    )
    damping = (
        "  Damping, %",
        f"{pair.damping_ratio_a_pct:.2f} ± {pair.damping_ratio_a_std_pct:.2f}",
        f"{pair.damping_ratio_b_pct:.2f} ± {pair.damping_ratio_b_std_pct:.2f}",
        f"{pair.damping_difference_low_pct:+.2f} to {pair.damping_difference_high_pct:+.2f}",
        "yes" if pair.damping_differs else "no",
    )
    return [frequency, damping]


def _summarise_shapes(pair: ModePair) -> Summary:
    rows = []
    for row in pair.shape[:_SIGNALS_LISTED]:
        names = dict.fromkeys([f"{row.pmu_a}, {row.channel_a}", f"{row.pmu_b}, {row.channel_b}"])
        in_a = f"{row.amplitude_a:.2f} at {round(row.phase_a_deg)}°"
        in_b = f"{row.amplitude_b:.2f} at {round(row.phase_b_deg)}°"
        rows.append((" = ".join(names), in_a, in_b))
    remark = f"The modal assurance criterion is {pair.mac or 0:.2f} over {len(pair.shape)} signals."
    return Summary((f"Shape at {pair.frequency_a_hz:.3f} Hz", "A", "B"), rows, [remark])
