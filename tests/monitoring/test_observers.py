"""The events are read back by TensorBoard's own reader, and the bar is drawn on a real terminal device."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams import metadata
from tensorboard.plugins.text.text_plugin import text_array_to_html
from torch.overrides import TorchFunctionMode

import qmmr_torch as qmmr
from qmmr_torch.monitoring import default_observers, tensorboard
from qmmr_torch.observers import LevelReport, TrainingReport
from tests.monitoring import chain


def read(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0}).Reload()


def curve(events, tag):
    return {event.step: event.value for event in events.Scalars(tag)}


def text(events, tag):
    return text_array_to_html(np.array(events.Tensors(tag)[-1].tensor_proto.string_val[0]), enable_markdown=True)


def feed(observers, horizon, iterations=3, settings=None, finish=True):
    """Levels whose every number is their step, or their step plus the iteration."""
    for observer in observers:
        observer.start([""], horizon, settings or {})
        for network in ("dynamics model", "value network"):
            observer.training(TrainingReport(network, None, 10, 20, torch.tensor(0.25), torch.tensor(0.5)))
        for step in range(horizon):
            number, trace = torch.tensor(float(step)), step + torch.arange(float(iterations))
            observer.level(LevelReport("", step, number.expand(20), *[number] * 4, trace, trace, number / 2))
        if finish:
            observer.finish({})
        observer.close()


@pytest.mark.parametrize("stationary", [False, True])
def test_events_hold_the_results_curves(stationary, tmp_path):
    result = qmmr.evaluate(chain.logs(), chain.policy(chain.EAGER), stationary=stationary, seed=5, log_dir=tmp_path)
    events = read(tmp_path)
    for name in ("matching_loss", "matching_noise", "second_moment", "effective_sample_size"):
        assert curve(events, f"by_level/{name}") == pytest.approx(dict(enumerate(getattr(result, name).tolist())))
    assert curve(events, "by_level/running_estimate")[3] == pytest.approx(result.estimate, rel=1e-5)
    assert curve(events, "answer/estimate") == pytest.approx({0: result.estimate})
    *earlier, last = curve(events, "iterations/matching_loss_last_level").values()
    assert last == pytest.approx(result.matching_loss[3].item())
    assert earlier
    histograms = {event.step: event.histogram_value for event in events.Histograms("weights/by_level")}
    assert sum(histograms[2].bucket) == (result.lengths.sum() if stationary else (result.lengths > 2).sum())
    assert histograms[2].sum == pytest.approx(300 * 0.9**2, rel=1e-3)
    row = metadata.parse_session_start_info_plugin_data(
        events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    )
    assert row.hparams["seed"].number_value == 5
    assert row.hparams["solver"].string_value == "ProjectedGradient"
    assert row.hparams["solver.budget"].number_value == qmmr.ProjectedGradient().budget
    assert "Estimated value" in text(events, "text/summary")


def test_cards_are_the_same_few_at_any_horizon(tmp_path):
    feed(default_observers(tmp_path / "short"), 5)
    feed(default_observers(tmp_path / "long"), 500, iterations=1000)
    short, long = read(tmp_path / "short"), read(tmp_path / "long")
    assert short.Tags() == long.Tags()
    assert len(long.Tags()["scalars"]) == 17
    assert sorted(long.Tags()["scalars"])[:2] == ["Matching loss", "Second moment of the weights"]
    assert curve(long, "training/value_network_held_out_loss") == {10: 0.5}
    assert curve(long, "by_level/matching_loss") == {step: step for step in range(500)}
    assert curve(long, "by_level/matching_noise")[7] == 3.5
    layout = layout_pb2.Layout.FromString(long.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0])
    assert set(layout.category[0].chart[0].multiline.tag) == {"by_level/matching_loss", "by_level/matching_noise"}
    assert len(long.Histograms("weights/by_level")) <= 40
    trace = curve(long, "iterations/second_moment_mid_level")
    assert (len(trace), trace[0], trace[999]) == (200, 250, 1249)


@pytest.mark.parametrize(("seconds", "reads"), [(float("inf"), 1), (0.0, 50)])
def test_the_device_is_read_once_for_all_waiting_levels(seconds, reads, tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "SECONDS_BETWEEN_READS", seconds)
    calls = []

    class Calls(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            calls.append(function.__name__)
            return function(*args, **kwargs or {})

    with Calls():
        feed(default_observers(tmp_path), 50)
    assert (
        sum(name in ("cpu", "to", "item", "tolist", "__float__", "__bool__") for name in calls) == reads + 4
    )  # the four losses


def test_a_second_run_in_a_folder_replaces_the_curves_only_once_it_has_finished(tmp_path):
    feed(default_observers(tmp_path), 5)
    feed(default_observers(tmp_path), 2, finish=False)
    assert len(read(tmp_path).Scalars("Matching loss")) == 5
    assert len(read(tmp_path / "unfinished").Scalars("Matching loss")) == 2
    feed(default_observers(tmp_path), 3)
    assert [event.step for event in read(tmp_path).Scalars("Matching loss")] == [0, 1, 2]
    assert not (tmp_path / "unfinished").exists()


def test_settings_stay_text(tmp_path):
    feed(
        default_observers(tmp_path), 1, settings={"path": "<b>*a*\n\n# [b](c)\r![d](e)\udc80", "solver": "A(<lambda>)"}
    )
    shown = text(read(tmp_path), "text/settings")
    assert shown.startswith("<pre><code>path: &lt;b&gt;*a*")
    assert shown.count("<") == 4


def test_each_policy_is_a_run_inside_the_folder(tmp_path):
    policies = {
        "../a": chain.policy(chain.EAGER),
        "../A": chain.policy(chain.LAZY),
        "x" * 300: chain.policy(chain.LAZY),
    }
    comparison = qmmr.compare(chain.logs(), policies, log_dir=tmp_path / "run", **chain.EXACT)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    runs = [read(folder) for folder in (tmp_path / "run").iterdir()]
    assert len({folder.name.lower() for folder in (tmp_path / "run").iterdir()}) == 3
    for name, result in comparison.results.items():
        (run,) = (run for run in runs if f"policy_name: {name}\n" in text(run, "text/settings"))
        assert curve(run, "by_level/running_estimate")[3] == pytest.approx(result.estimate, rel=1e-5)


def test_a_log_dir_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").write_text("kept")
    for log_dir in (tmp_path / "file", tmp_path / "file" / "below", "a\0b", 3):
        with pytest.raises(qmmr.InputError, match="log_dir"):
            qmmr.evaluate(chain.logs(), chain.policy(chain.EAGER), log_dir=log_dir, **chain.EXACT)
    assert (tmp_path / "file").read_text() == "kept"


def test_the_bar_shows_only_on_a_terminal(capfd, monkeypatch):
    feed(default_observers(None), 7)
    assert capfd.readouterr() == ("", "")
    screen, device = pytest.importorskip("pty").openpty()
    with os.fdopen(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        feed(default_observers(None), 7)
        print("end", file=terminal, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"Matching" in shown
    assert b"0/7" in shown
    assert re.search(rb"Dynamics model [^\r]* 10/20 [^\r]*loss 0.25, held out 0.5", shown)


def test_a_run_imports_no_library_for_output_that_was_not_asked_for():
    program = """
import sys
sys.modules["tensorboard"] = sys.modules["matplotlib"] = None  # importing either now fails
from tests.monitoring import chain
print(chain.result())
"""
    assert "Estimated value" in subprocess.check_output(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[2], text=True
    )
