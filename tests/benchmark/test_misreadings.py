from qmmr_torch.benchmark.misreadings import Alarms, count_alarms


def test_clean_logs_pass_and_shifted_ones_do_not():
    assert count_alarms(["few", "tables"], [0]) == {"few": Alarms(1, 0, 1, 1), "tables": Alarms(1, 0, 0, 0)}
