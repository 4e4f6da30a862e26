"""Settings of the estimate of one span. Each has its unit and its reason."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from modewatch.schemas.settings.section import Section

Method = Literal["cekf", "dekf", "dekf-r", "prony", "admm-prony"]
Topology = Literal["ring", "line", "star", "complete"]
Weights = Literal["information", "metropolis", "uniform"]


class EstimateSettings(Section):
    method: Method = Field("cekf", description="CEKF is the most accurate.")
    graph: Topology = Field("ring", description="How nodes are linked, unless edges are given.")
    weights: Weights = Field(
        "information", description="Equal weights let nodes that barely see a mode outvote others."
    )

    start: Literal["fft", "known", "random"] = Field(
        "fft", description="Peaks of the FFT, the table of known modes, or the paper's random one."
    )
    known_hz: tuple[Annotated[float, Field(gt=0)], ...] = Field(
        (), description="The table for start = 'known'. Unset, the command uses [[known_modes]]."
    )
    refine: bool = Field(
        True, description="Fit the table's modes first. Off, the filter starts at them, undamped."
    )
    spread: float = Field(
        0.3, gt=0, lt=1, description="A random start is within this share of each true state."
    )
    seed: int = Field(0, ge=0, description="Of the random start.")
    start_share: float = Field(
        0.04,
        gt=0,
        le=1,
        description="A fitted start counts for this share of the span's information. A vague "
        "mode's counts for more, or the first few samples would throw it off.",
    )

    measurement_variance: float | None = Field(
        None, gt=0, description="The paper's fixed R. Unset: each channel's is estimated."
    )
    pole_process_variance: float = Field(0.0, ge=0, description="The paper's Q on ω and σ, 1/s².")
    amplitude_process_variance: float = Field(0.0, ge=0, description="Its Q on amplitudes.")
    normalise: bool = Field(
        True, description="R and Q are for channels scaled to a peak of 1. Off: in their own units."
    )
    admm_rho: float = Field(0.01, gt=0, description="ADMM-Prony's penalty, as in the paper.")
    admm_tolerance: float = Field(0.01, gt=0, description="Where it stops, as in the paper.")

    max_modes: int = Field(8, ge=1, le=20, description="Most to fit, unreported ones included.")
    min_hz: float = Field(0.1, gt=0, description="Slower swings are not reported.")
    min_cycles: float = Field(2.0, gt=0, description="With fewer in the span, it may be drift.")
    max_damping_pct: float = Field(
        30.0, gt=0, lt=100, description="Anything that dies or grows faster is a transient."
    )
    drift_hz: float = Field(
        0.05, ge=0, le=0.2, description="The trend's polynomial follows changes slower than this."
    )
    spike_steps: float = Field(
        8.0, gt=1, description="A spike or a jump in level is this many typical steps high."
    )
    false_mode_rate: float = Field(
        0.002, gt=0, lt=1, description="The chance that white noise alone is reported as a mode."
    )
    span_s: float = Field(
        30.0, ge=2, le=300, description="The span's length when an end is not given."
    )

    @field_validator("known_hz", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: object) -> object:
        return (value,) if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _table_fits(self) -> Self:
        if len(self.known_hz) > self.max_modes:
            raise ValueError("known_hz lists more than max_modes")
        return self
