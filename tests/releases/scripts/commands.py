"""`commands.py MODULE JSON` gives the exit status and the output of each of several commands.

They share one process, since their imports take longer than their work.
"""

import contextlib
import io
import json
import runpy
import sys

module, commands = sys.argv[1], json.loads(sys.argv[2])
answers = {}
for name, arguments in commands.items():
    sys.argv[1:] = arguments
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as end:
            status = end.code
    answers[name] = {"status": status, "out": out.getvalue(), "err": err.getvalue()}
print(json.dumps(answers))
