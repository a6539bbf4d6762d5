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


def test_a_named_policy_from_the_command_line(programs):
    write_visits()
    Path("rules.py").write_text("def patient(columns):\n    return 'wait'\n")
    settings = ("data.path=visits.csv", "data.columns.episode=null", "discriminator=tabular", "solver=exact")
    result = programs.train(*settings, "policy=named", "policy.function=rules.patient")
    sys.modules.pop("rules")
    assert round(result["estimate"], 6) == 1
