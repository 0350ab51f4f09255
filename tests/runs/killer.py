"""Kill a process with SIGKILL before each of its changes to a folder, in turn.

As a script: ``killer.py publish|rollback|prune OUT KILLS``.
"""

import itertools
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "fcntl.flock"}


def die_at(step):
    steps = itertools.count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (writes or event in CHANGES) and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def kill_at_every_step(action, out, kills):
    """Fork `action` once for each step, keep what it leaves as `kills/<step>`, and restore `out`.

    The last folder kept is that of the fork that lived to finish.
    """
    before = shutil.copytree(out, kills.with_name(f"{kills.name}-before"))
    kills.mkdir()
    for step in itertools.count():
        if (child := os.fork()) == 0:
            try:
                die_at(step)
                action()
                os._exit(0)
            finally:
                traceback.print_exc()
                os._exit(1)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        out.rename(kills / f"{step:03}")
        shutil.copytree(before, out)
        if status != -signal.SIGKILL:
            assert status == 0
            return


if __name__ == "__main__":
    from fairalloc.engine.storage import open_storage
    from fairalloc.runs.upkeep import prune, rollback
    from tests.runs import small

    name, out, kills = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    tables = small.make()
    actions = {
        "publish": lambda: small.publish(out, 9, tables, report=lambda run: "page"),
        "rollback": lambda: rollback(open_storage(out), small.folders(out)[0]),
        "prune": lambda: list(prune(open_storage(out), 2, 24)),
    }
    kill_at_every_step(actions[name], out, kills)
