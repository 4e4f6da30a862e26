"""One window's findings, made up, and what a site concludes from them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from modewatch.estimation.site.consensus import agree
from modewatch.estimation.site.peer_reports import LEAST_STD, collect_peer_reports
from modewatch.estimation.site.routes import find_routes
from modewatch.schemas import reports
from modewatch.schemas.estimates import Estimate, NetworkMode, NetworkView, Signal
from modewatch.schemas.samples import Channel
from modewatch.schemas.settings import Settings

SETTINGS = Settings()
SUREST_PCT = 100 * LEAST_STD / math.tau


def sighting(damping_pct, std_pct, hz=1.0):
    sigma, std = (math.tau * hz * pct / 100 for pct in (damping_pct, std_pct))
    return reports.PeerEstimate(hz, sigma, std, 20.0, 30.0, "there", 0.01, "Hz")


def concluded(own, *others):
    """`own` is a sighting or None, and each of `others` a site's sightings."""
    modes = ()
    if own:
        pole = math.tau * own.frequency_hz, own.damping_factor_per_s
        estimate = Estimate(*pole, 1.0, np.empty(0), 20.0, 30.0, np.ones(1, complex))
        signal = Signal("here", Channel("f", "frequency", "Hz"))
        modes = (NetworkMode(estimate, own.std_per_s, (signal,)),)
    heard = [
        reports.PeerReport(f"other-{n}", 0, "watching", tuple(s)) for n, s in enumerate(others)
    ]
    return agree(NetworkView("us", 0, modes, {"here": "good"}, {}), heard, [], SETTINGS)


def is_alarming(view, level_pct=5.0):
    return any(
        mode.corroborated
        and mode.estimate.damping_ratio_pct + mode.damping_ratio_std_pct < level_pct
        for mode in view.modes
    )


def findings(low_pct, high_pct):
    """Whose damping plus a standard deviation is in that range."""
    return st.builds(
        lambda highest_pct, std_pct, hz: sighting(highest_pct - std_pct, std_pct, hz),
        st.floats(low_pct, high_pct),
        st.floats(0.01, 2),
        st.floats(0.99, 1.01),
    )


LIES = st.lists(
    st.builds(
        sighting,
        st.floats(-20, 20) | st.floats(3, 7),
        st.just(SUREST_PCT) | st.floats(SUREST_PCT, 5),
        st.floats(0.85, 1.15) | st.floats(0.99, 1.01),
    ),
    max_size=4,
)
LOW, HIGH = findings(-2, 4.95), findings(5.15, 15)
seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)


@seeded
@given(st.none() | HIGH, st.lists(HIGH, max_size=3), LIES)
def test_no_lie_makes_a_healthy_mode_alarming(own, honest, lies):
    assert not is_alarming(concluded(own, lies, *([seen] for seen in honest))[0])


@seeded
@given(LOW, st.lists(LOW | HIGH, max_size=3), LIES)
def test_no_lie_hides_what_our_own_data_shows(own, honest, lies):
    assert is_alarming(concluded(own, lies, *([seen] for seen in honest))[0])


@seeded
@given(st.none() | LOW | HIGH, st.lists(LOW, min_size=2, max_size=3), LIES)
def test_no_lie_hides_what_two_others_show(own, honest, lies):
    assert is_alarming(concluded(own, lies, *([seen] for seen in honest))[0])


@pytest.mark.parametrize(("true_pct", "level_pct"), [(4.6, 5.0), (2.6, 3.0)])
def test_the_surest_lie_just_inside_the_tolerance_does_not_cross_a_level(true_pct, level_pct):
    view, dissent = concluded(sighting(true_pct, 0.1), [sighting(true_pct + 0.75, SUREST_PCT)])
    assert is_alarming(view, level_pct) and not dissent


def test_nor_does_it_bring_a_vague_finding_of_ours_under_one():
    view, dissent = concluded(sighting(6, 2), [sighting(0, SUREST_PCT)])
    assert not is_alarming(view) and not dissent


def test_findings_that_agree_are_weighed_by_information_and_are_no_surer_than_the_best():
    (mode,) = concluded(sighting(1.0, 0.2), [sighting(1.5, 0.1)], [sighting(1.5, 0.1)])[0].modes
    assert mode.estimate.damping_ratio_pct == pytest.approx((1 + 8 * 1.5) / 9, rel=1e-3)
    assert 0.1 < mode.damping_ratio_std_pct < 0.2


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        *((name, math.nan, "nan") for name in ("frequency_hz", "std_per_s", "strength")),
        ("frequency_hz", -1.0, "a frequency of -1 Hz"),
        ("damping_factor_per_s", math.inf, "a damping factor of inf"),
        ("damping_factor_per_s", -1e6, "a damping factor of -1e+06"),
        ("std_per_s", 0.0, "a standard deviation of 0"),
        ("std_per_s", 1e-12, "a standard deviation of 1e-12"),
        ("amplitude", 1e30, "an impossible size"),
        ("novelty_db", math.nan, "an impossible size"),
        ("pmu", "x" * 1000, "an overlong name"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_true_is_refused_and_the_rest_is_kept(field, value, words):
    sound = reports.PeerReport("far", 1, "watching", (sighting(1, 0.1),))
    absurd = reports.PeerReport("near", 0, "watching", (replace(sound.modes[0], **{field: value}),))
    report = reports.SiteReport(time=10.0, site="near", testimonies=(absurd, sound))
    heard, refusals = collect_peer_reports("us", [report], 9, 15)
    assert heard == [sound] and words in refusals["near"]


def test_a_flood_of_findings_is_refused():
    told = [reports.PeerReport(str(n), 1, "watching", (sighting(1, 0.1),)) for n in range(400)]
    report = reports.SiteReport(time=10.0, site="near", testimonies=tuple(told))
    assert collect_peer_reports("us", [report], 9, 15) == (
        [],
        {"near": "400 findings in one report"},
    )


def collected(links, *sent):
    """What "us" takes from reports, each a site, its time, and the origins and ages that it tells.

    The origin's name is mapped to its age, and to the site that brought it.
    """
    pairs = [link.split("-") for link in links.split()]
    network = Settings(
        sites=[{"name": name} for name in {end for pair in pairs for end in pair}],
        links=[{"between": pair} for pair in pairs],
    )
    inbox = []
    for site, time, ages in sent:
        modes = (replace(sighting(1, 0.1), pmu=site),)
        told = (reports.PeerReport(name, age_s, "watching", modes) for name, age_s in ages.items())
        inbox.append(reports.SiteReport(time=time, site=site, testimonies=tuple(told)))
    heard, refusals = collect_peer_reports("us", inbox, 29, 15, find_routes(network, "us"))
    assert not refusals
    return {peer.origin: (peer.age_s, peer.modes[0].pmu) for peer in heard}


def test_nobody_speaks_for_us_nor_for_a_neighbour_whose_own_report_stands():
    forged = "a", 30, {"us": 0, "b": 0, "far": 0}
    assert collected("us-a us-b", forged, ("b", 25, {"b": 0})) == {"b": (5, "b"), "far": (1, "a")}
    assert collected("us-a us-b", forged, ("b", 10, {"b": 0}))["b"] == (1, "a")


def test_a_relay_needs_a_way_that_does_not_pass_us_and_is_as_old_as_that_way_is_long():
    assert collected("us-a us-b b-c", ("a", 30, {"a": 0, "b": 2, "c": 3})) == {"a": (0, "a")}
    ring = "us-a a-b b-c c-d d-us"
    heard = collected(ring, ("a", 30, {"b": 0, "c": 0}), ("d", 30, {"b": 2, "c": 1}))
    assert heard == {"b": (1, "a"), "c": (1, "d")}
