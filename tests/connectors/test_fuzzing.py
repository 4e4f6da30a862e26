"""A few of the fuzzing benchmark's cases."""

import pytest
from fuzz import PARSERS, run_case


@pytest.mark.parametrize("parser", PARSERS)
def test_damaged_input_is_read_or_refused(parser):
    assert {"read"} <= {run_case(parser, number) for number in range(150)} <= {"read", "refused"}
