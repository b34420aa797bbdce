"""The manual's tables of the tasks are true."""

import re
from pathlib import Path

from tests.envs.helpers import every_task, make

DOCS = Path(__file__).parents[2] / "docs"


def cells(page, task):
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.search(rf"^\| `{task}` \| (.*) \|$", text, re.MULTILINE)[1].split(" | ")


@every_task
def test_the_tables_of_tasks(task):
    env = make(task)
    _, size, _, steps = cells("reference/tasks.md", task)
    assert (int(size), int(steps)) == (*env.observation_space.shape, env.max_steps)
    assert cells("guide/environments.md", task)[0] == f"`nuvgym/{type(env).__name__}-v0`"
