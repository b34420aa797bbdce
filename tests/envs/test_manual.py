"""The manual's page on the environments is true."""

import re
from pathlib import Path

import nuvgym
from tests.envs.helpers import every_task, make

PAGE = (Path(__file__).parents[2] / "docs/environments.md").read_text(encoding="utf-8")


def test_the_examples_run(capsys):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, names)
    assert re.match("True|False", capsys.readouterr().out)
    assert isinstance(names["env"], nuvgym.LinearEnv)


@every_task
def test_the_table_of_tasks(task):
    env = make(task)
    _, name, _, size, _, steps = re.search(rf"^\| (`{task}`.*) \|$", PAGE, re.MULTILINE)[1].split(" | ")
    assert (name, int(size), int(steps)) == (
        f"`{type(env).__name__}`",
        *env.observation_space.shape,
        env.max_steps,
    )
