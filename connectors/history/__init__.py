"""The history keeps each ambient mode, each signal's levels, the data's quality and the events.

A `HistoryWriter` takes records and saves their sums, and a `HistoryReader` reads them as tables.
"""
