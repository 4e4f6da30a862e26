"""report.html is one offline page that says what a recording showed."""

from modewatch.console.report.page import render_report, render_span_report
from modewatch.console.report.verdict import verdict_sentence

__all__ = ["render_report", "render_span_report", "verdict_sentence"]
