"""Follow the tutorial in the current folder, and check what it claims. test_package.py runs this from a built wheel."""

import re
import shlex
import sys
from importlib import metadata
from pathlib import Path

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def follow(page):
    """The names that the Python blocks leave. Commands run in this process, which saves importing torch for each."""
    names = {"__name__": "__main__"}
    for language, block in BLOCK.findall(page):
        if language == "python":
            if saved := re.match(r"# (\w+\.py)\n", block):
                Path(saved[1]).write_text(block, encoding="utf-8")
            exec(block, names)
            continue
        for command, *arguments in map(shlex.split, block.replace("\\\n", " ").splitlines()):
            metadata.entry_points(group="console_scripts")[command].load()(arguments)
    return names


def true_value(names, threshold, weeks=20_000):
    total = 0.0
    for wear in names["random"].uniform(0, 3, weeks):
        for _ in range(5):
            profit, wear = names["work"](wear, "service" if wear > threshold else "run")
            total += profit
    return total / weeks


if __name__ == "__main__":
    page = Path(sys.argv[1]).read_text(encoding="utf-8")
    names = follow(page)
    for result, threshold in ((names["result"], 2.5), (names["comparison"].results["late"], 3.25)):
        truth = true_value(names, threshold)
        assert result.reliable, result
        assert abs(result.estimate - truth) < result.interval[1] - result.interval[0], (result, truth)
    assert abs(float(re.search(r"true value is (\d+\.\d)", page)[1]) - true_value(names, 2.5)) < 0.15
    assert not names["doubtful"].reliable
    assert names["comparison"].ranking[0] == "timely"
    assert names["qmmr"].Result.load("timely").estimate == names["result"].estimate
    assert re.search(r"episode 'M\d+' \(line \d+\)", Path("timely/report.html").read_text(encoding="utf-8"))
