"""`load.py FOLDER TO` pickles each DataFrame of `airsweep.load` into TO, and lists them."""

import json
import sys
from pathlib import Path

import airsweep

results = airsweep.load(sys.argv[1])
frames = {"summary": results.summary, "metrics": results.metrics, **results.tables}
for name, frame in frames.items():
    frame.to_pickle(Path(sys.argv[2], f"{name}.pickle"))
print(json.dumps(list(frames)))
