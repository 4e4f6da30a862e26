"""These settings govern the estimate of one span."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from modewatch.schemas.settings.section import Section

Method = Literal["cekf", "dekf", "dekf-r", "prony", "admm-prony"]
Topology = Literal["ring", "line", "star", "complete"]
Weights = Literal["information", "metropolis", "uniform"]


class EstimateSettings(Section):
    """These settings are for `modewatch estimate`, which analyses one span."""

    method: Method = Field(
        "cekf",
        description="The estimator. cekf, the centralised extended Kalman filter, is the most "
        "accurate.",
    )
    graph: Topology = Field(
        "ring", description="How nodes are linked, unless graph.edges is given."
    )
    weights: Weights = Field(
        "information",
        description="How a node weighs its neighbours. Equal weights let nodes that barely see a "
        "mode outvote others.",
    )

    start: Literal["fft", "known", "random"] = Field(
        "fft",
        description="Where the filter starts: at peaks of the FFT, at the known modes, or at "
        "random as in the paper.",
    )
    known_hz: tuple[Annotated[float, Field(gt=0)], ...] = Field(
        (),
        description="The frequencies for start = 'known', in Hz. Unset: the command uses "
        "[[known_modes]].",
    )
    refine: bool = Field(
        True,
        description="Fit the known modes first. Otherwise the filter starts at them, undamped.",
    )
    spread: float = Field(
        0.3,
        gt=0,
        lt=1,
        description="A random start is within this share of each true state, or of the fit if no "
        "truth is given.",
    )
    seed: int = Field(0, ge=0, description="The seed of the random start.")
    start_share: float = Field(
        0.04,
        gt=0,
        le=1,
        description="A fitted start counts for this share of the span's information. A vague "
        "mode's counts for more, or the first few samples would throw it off.",
    )

    measurement_variance: float | None = Field(
        None,
        gt=0,
        description="The paper's fixed R, in the squared unit of the samples. Unset: each "
        "channel's is estimated.",
    )
    pole_process_variance: float = Field(
        0.0, ge=0, description="The paper's Q on ω and σ, in 1/s²."
    )
    amplitude_process_variance: float = Field(
        0.0, ge=0, description="The paper's Q on amplitudes, in the squared unit of the samples."
    )
    normalise: bool = Field(
        True,
        description="R and Q are for channels scaled to a peak of 1. Otherwise they are in the "
        "channels' own units.",
    )
    admm_rho: float = Field(0.01, gt=0, description="ADMM-Prony's penalty, as in the paper.")
    admm_tolerance: float = Field(
        0.01, gt=0, description="The tolerance at which ADMM-Prony stops, as in the paper."
    )

    max_modes: int = Field(
        8, ge=1, le=20, description="The most modes to fit, unreported ones included."
    )
    min_hz: float = Field(0.1, gt=0, description="The lowest frequency that is reported, in Hz.")
    min_cycles: float = Field(
        2.0,
        gt=0,
        description="A swing with fewer cycles in the span may be drift, and is not reported.",
    )
    max_damping_pct: float = Field(
        30.0,
        gt=0,
        lt=100,
        description="A swing that dies or grows faster than this damping ratio, in percent, is a "
        "transient.",
    )
    drift_hz: float = Field(
        0.05,
        ge=0,
        le=0.2,
        description="The trend's polynomial follows changes slower than this, in Hz.",
    )
    spike_steps: float = Field(
        8.0, gt=1, description="A spike or a jump in level is this many typical steps high."
    )
    false_mode_rate: float = Field(
        0.002, gt=0, lt=1, description="The chance that white noise alone is reported as a mode."
    )
    span_s: float = Field(
        30.0, ge=2, le=300, description="The span's length in seconds, when an end is not given."
    )

    @field_validator("known_hz", mode="before")
    @classmethod
    def _wrap_in_list(cls, value: object) -> object:
        return (value,) if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _check_known_modes(self) -> Self:
        if len(self.known_hz) > self.max_modes:
            raise ValueError("known_hz lists more than max_modes")
        return self
