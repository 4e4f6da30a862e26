"""Kernels check no bounds, so saved state with an array that does not fit is refused."""

from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from modewatch.estimation.monitor.network_state import NetworkState
from modewatch.estimation.node.state import NodeState
from modewatch.pipelines.site_store import SavedSite, SiteStore
from modewatch.schemas.errors import InputError
from modewatch.schemas.packing import UnreadableError, pack, unpack

SAVED = next((Path(__file__).parents[1] / "stored/v1/linked").glob("east-*.state"))
# Where each is, from a node's first group or from a network's meter, and what the error calls it.
OF_A_NODE = {
    "bands": "band memory",
    "bank.memory": "conditioning memory|history",
    "bank.history": "history",
    "bank.white": "white noise level",
    "bank.R": "innovations' power",
    "bank.borrowed": "borrowed part",
    "bank.background.age_s": "background's age",
    "bank.background.usual": "usual spectrum",
    "bank.background.noise": "noise spectrum",
    "bank.filter.theta": "filter's theta",
    "bank.filter.J": "filter's J",
    "bank.filter.a": "filter's a",
    "bank.filter.B": "filter's B",
    "bank.filter.V": "filter's V",
}
OF_A_METER = {
    "chunk": "meter's chunk",
    "floors": "meter's floors",
    "covariances.recent": "meter's recent data",
    "covariances.typical": "meter's typical power",
    "covariances.attendance": "meter's attendance",
    "covariances.held.products": "meter's sum of products",
    "covariances.parts.2.products": "meter's sum of products",
    "covariances.parts.2.pairs": "meter's count of pairs",
    "covariances.parts.2.present": "meter's count of samples",
}
ANY_LENGTH = {("bank.history", 1), ("chunk", 1)}


@pytest.fixture(scope="module")
def saved():
    return unpack(SAVED.read_bytes(), SavedSite)


def follow(value, path):
    for step in path.split("."):
        value = value[int(step)] if step.isdigit() else getattr(value, step)
    return value


def pack_with(whole, path, part):
    """Pack `whole` with another value at that path, without constructing what would be refused."""

    def exchange(value, steps):
        if not steps:
            return part
        is_struct = isinstance(value, msgspec.Struct)
        parts = list(msgspec.structs.astuple(value) if is_struct else value)
        place = value.__struct_fields__.index(steps[0]) if is_struct else int(steps[0])
        parts[place] = exchange(parts[place], steps[1:])
        return parts

    return pack(exchange(whole, path.split(".")))


@pytest.mark.parametrize(("name", "words"), [*OF_A_NODE.items(), *OF_A_METER.items()])
def test_an_array_of_another_width_rank_or_type_is_refused(saved, name, words):
    if name in OF_A_NODE:
        state, kind, path = saved.site.nodes["PMU-001"], NodeState, f"groups.0.{name}"
    else:
        state, kind, path = saved.site.networks["east"], NetworkState, f"meter.{name}"
    array = follow(state, path)
    assert pack(unpack(pack_with(state, path, array), kind)) == pack(state)

    wrong = [array.astype(np.complex128), array[0] if array.ndim > 1 else array[:, None]]
    for axis in range(array.ndim):
        if (name, axis) not in ANY_LENGTH:
            wrong += [np.delete(array, 0, axis), np.insert(array, 0, 0, axis)]
    for other in wrong:
        with pytest.raises(UnreadableError, match=rf"({words}).* is \w+ \[.*\], where .* needed"):
            unpack(pack_with(state, path, other), kind)


def test_a_bank_that_does_not_fit_its_pmus_is_refused(saved):
    node = saved.site.nodes["PMU-001"]
    with pytest.raises(UnreadableError, match="a bank has 8 rows for 4 signals"):
        unpack(pack_with(node, "groups.0.members", node.groups[0].members[:1]), NodeState)


def test_spectra_that_agree_with_each_other_but_not_with_their_setting_are_refused(saved):
    node, path = saved.site.nodes["PMU-001"], "groups.0.bank.background"
    whole = follow(node, path)
    narrow = replace(whole, usual=whole.usual[:, :51], noise=whole.noise[:, :51])
    with pytest.raises(UnreadableError, match=r"\[8, 51\], where float32 \[8, 61\] is needed"):
        unpack(pack_with(node, path, narrow), NodeState)


def test_node_names_the_file_and_the_array(saved, tmp_path):
    store, node = SiteStore(tmp_path, "east", "feed"), saved.site.nodes["PMU-001"]
    narrow = pack_with(node, "groups.0.bank.memory", node.groups[0].bank.memory[:, :14])
    store.path.write_bytes(pack_with(saved, "site.nodes", {"PMU-001": msgspec.Raw(narrow[1:])}))
    with pytest.raises(InputError, match=r"east-\w+\.state: .*conditioning memory .*--fresh"):
        store.load()
