import io
import re
import shlex
import sys
from pathlib import Path


def write_visits():
    rows = [f"p{row // 3},{row % 3},{row % 2},{['call', 'wait'][row // 2 % 2]},{row // 2 % 2},x" for row in range(72)]
    Path("visits.csv").write_text("\n".join(["patient,week no,obs_sick,action,reward,note", *rows]))


def test_the_suggested_overrides_can_be_pasted(programs):
    write_visits()
    shown = programs.run("inspect", "data.path=visits.csv").out
    assert "72 episodes of 1 step" in shown
    assert "Codes of action: 0 = call, 1 = wait" in shown
    assert "Ignored columns: patient, week no, note" in shown
    assert "columns={" not in shown
    overrides = shlex.split(re.search(r"pass (data\.columns\.episode=patient .*?)\. If", shown)[1])
    shown = programs.run("inspect", "data.path=visits.csv", *overrides).out
    assert "24 episodes of 3 steps" in shown
    assert "Nothing in the logs contradicts" in shown
    assert not [path for path in Path().rglob("outputs/**/*") if path.is_file()]


def test_all_missing_roles_come_at_once(programs):
    Path("clicks.csv").write_text("age,city,item,click\n61,Oslo,hat,1\n35,Bern,scarf,0\n")
    message = programs.refuse("inspect", "data.path=clicks.csv")
    overrides = shlex.split(re.search(r"perhaps with (.*)\.$", message)[1])
    assert overrides == ["data.columns.observation=[age,city]", "data.columns.action=item", "data.columns.reward=click"]
    assert "2 episodes" in programs.run("inspect", "data.path=clicks.csv", *overrides).out


def test_settings_that_advice_names_reach_the_reader(programs):
    Path("a.csv").write_text("L1,A1,L2,A2,Y\n0.5,0,1.5,1,3\n0.7,1,2.5,0,\n")
    Path("b.csv").write_text("L1,A1,L2,A2,Y\n0.9,1,0.5,1,2\n")
    command = ["data.path=[a.csv,b.csv]", "data.wide=true", "data.columns={observation:L*,action:A*,reward:Y}"]
    assert "pass data.censored=true" in programs.refuse("inspect", *command)
    assert "2 terminated, 1 truncated, 1 of them lost" in programs.run("inspect", *command, "data.censored=true").out


def test_a_terminal_that_lacks_the_labels_letters(programs, monkeypatch):
    Path("towns.csv").write_text("obs,action,reward\nŁódź,0,1\nOslo,1,0\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    programs.run("inspect", "data.path=towns.csv")
    assert "1 = \\u0141ód\\u017a" in terminal.buffer.getvalue().decode("cp1252")


def test_a_named_policy_from_the_command_line(programs):
    write_visits()
    Path("rules.py").write_text("def patient(columns):\n    return 'wait'\n")
    settings = ("data.path=visits.csv", "data.columns.episode=null", "discriminator=tabular", "solver=exact")
    result = programs.train(*settings, "policy=named", "policy.function=rules.patient")
    sys.modules.pop("rules")
    assert round(result["estimate"], 6) == 1
