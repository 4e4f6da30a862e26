"""These settings govern the estimate of one span."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from modewatch.schemas.settings.section import Section, advanced

Method = Literal["cekf", "dekf", "dekf-r", "prony", "admm-prony", "ambient"]
Topology = Literal["ring", "line", "star", "complete"]
Weights = Literal["information", "metropolis", "uniform"]


class EstimateSettings(Section):
    """These settings are for `modewatch estimate`, which analyses one span."""

    method: Method = "cekf"
    """The estimator. cekf, the centralised extended Kalman filter, is the most accurate for an
    event. Unset: ambient, the mode meter, for a long span with no event, and otherwise cekf."""
    graph: Topology = "ring"
    """How nodes are linked, unless graph.edges is given."""
    weights: Weights = advanced("information")
    """How a node weighs its neighbours. 'information' uses the sum of squared amplitude over noise
    variance in a neighbour's channels, 'metropolis' 1 / the size of the larger neighbourhood, and
    'uniform' equal weights, which let nodes that barely see a mode outvote others."""

    start: Literal["fft", "known", "random"] = advanced("fft")
    """Where the filter starts: at peaks of the FFT, at the known modes, or at random as in the
    paper."""
    known_hz: tuple[Annotated[float, Field(gt=0)], ...] = advanced(())
    """The frequencies for start = 'known', in Hz. Unset: the command uses [[known_modes]]."""
    refine: bool = advanced(True)
    """Fit the known modes first. Otherwise the filter starts at them, undamped."""
    spread: float = advanced(0.3, gt=0, lt=1)
    """A random start is within this fraction of each true state, or of the fit if no truth is
    given."""
    seed: int = advanced(0, ge=0)
    """The seed of the random start."""
    start_share: float = advanced(0.04, gt=0, le=1)
    """The weight of a fitted start, as a fraction of the span's information. An uncertain mode's
    start weighs more, or the first few samples would throw it off."""

    measurement_variance: float | None = advanced(None, gt=0)
    """The paper's fixed measurement noise variance R, in the squared unit of the samples. Unset:
    each channel's is estimated."""
    pole_process_variance: float = advanced(0.0, ge=0)
    """The paper's process noise variance Q on ω and σ, in 1/s². With any process noise the filters
    hold a full covariance, and refuse a large fleet."""
    amplitude_process_variance: float = advanced(0.0, ge=0)
    """The paper's process noise variance Q on amplitudes, in the squared unit of the samples."""
    normalise: bool = advanced(True)
    """R and Q are for channels scaled to a peak of 1. Otherwise they are in the channels' own
    units."""
    admm_rho: float = advanced(0.01, gt=0)
    """ADMM-Prony's penalty ρ, as in the paper. It is relative, and has no unit."""
    admm_tolerance: float = advanced(0.01, gt=0)
    """The relative tolerance at which ADMM-Prony stops, as in the paper. It has no unit."""

    max_modes: int = Field(8, ge=1, le=20)
    """The most modes to fit, unreported ones included."""
    min_hz: float = Field(0.1, gt=0)
    """The lowest frequency that is reported, in Hz."""
    min_cycles: float = advanced(2.0, gt=0)
    """An oscillation with fewer cycles in the span may be drift, and is not reported."""
    max_damping_pct: float = advanced(30.0, gt=0, lt=100)
    """An oscillation that decays or grows faster than this damping ratio, in percent, is taken as a
    transient and not as a mode."""
    drift_hz: float = advanced(0.05, ge=0, le=0.2)
    """The trend's polynomial follows changes slower than this, in Hz."""
    spike_steps: float = advanced(8.0, gt=1)
    """A spike or a jump in level is removed if it is this many times the typical change between
    samples."""
    false_mode_rate: float = advanced(0.002, gt=0, lt=1)
    """The probability that white noise alone is reported as a mode."""
    span_s: float = Field(30.0, ge=2, le=300)
    """The span's length in seconds, when an end is not given."""

    @field_validator("known_hz", mode="before")
    @classmethod
    def _wrap_in_list(cls, value: object) -> object:
        return (value,) if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _check_known_modes(self) -> Self:
        if len(self.known_hz) > self.max_modes:
            raise ValueError("known_hz lists more than max_modes")
        return self
