import pytest

import qmmr_torch as qmmr
from tests.evaluation import worlds
from tests.evaluation.worlds import SMALL, leaning, walk_logs, walk_value
from tests.monitoring import chain


def test_policies_are_ranked_with_paired_intervals():
    rights = {"left": 0.3, "right": 0.7, "twin": 0.7, "almost": 0.66}
    comparison = qmmr.compare(
        walk_logs(), {name: leaning(right) for name, right in rights.items()}, discriminator=SMALL
    )
    assert comparison.ranking[2:] == ["almost", "left"]
    for (one, other), difference in comparison.differences.items():
        assert difference.interval[0] <= walk_value(rights[one]) - walk_value(rights[other]) <= difference.interval[1]
        assert difference.distinct == (rights[one] != rights[other])
    close, alone = comparison.differences["right", "almost"], comparison.results["right"]
    assert close.interval[1] - close.interval[0] < (alone.interval[1] - alone.interval[0]) / 3
    assert 0 < alone.gain_interval[0] <= walk_value(0.7) <= alone.gain_interval[1]


def test_sharing_a_fixed_class_changes_nothing():
    policies = {"eager": chain.policy(chain.EAGER), "lazy": chain.policy(chain.LAZY)}
    for name, result in qmmr.compare(chain.logs(), policies, **chain.EXACT).results.items():
        assert result.interval == pytest.approx(qmmr.evaluate(chain.logs(), policies[name], **chain.EXACT).interval)


def test_continuous_policies_get_the_results_of_evaluate(tmp_path):
    episodes, policies = worlds.regulator_logs(300, 3), {"noisy": worlds.regulator(0.6), "calm": worlds.regulator(0)}
    comparison = qmmr.compare(episodes, policies, discriminator=SMALL, checkpoint=tmp_path)
    assert comparison.ranking == ["calm", "noisy"]
    assert (
        comparison.results["calm"].interval == qmmr.evaluate(episodes, policies["calm"], discriminator=SMALL).interval
    )
