"""What the tests of the checks share."""

import qmmr_torch as qmmr

QUICK = {
    "discriminator": qmmr.Neural(units=24, trained_units=0, value_network=False),
    "solver": qmmr.ProjectedGradient(penalty=1e-4, steps=4),
}


def assert_warns(result, *phrases):
    """Returns the warning."""
    assert not result.reliable
    found = [warning for warning in result.warnings if all(phrase in warning for phrase in phrases)]
    assert found, result.warnings
    return found[0]


def assert_right(result, truth):
    assert result.reliable, result.warnings
    assert abs(result.estimate - truth) < result.interval[1] - result.interval[0]
