"""Draws events.png, from the first example of events.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

page = (Path(__file__).parents[1] / "events.md").read_text(encoding="utf-8")
example = {}
exec(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[0], example)
t, events, truth = example["t"], example["events"].times[0], example["heart"]
estimates = {"staircase": example["staircase"], "decoded": example["decoded"](t)}

figure = Figure((9, 4.2), layout="constrained")
axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[2.2, 1])
for (above, below), (name, estimate) in zip(axes.T, estimates.items(), strict=True):
    above.plot(t, truth(t), color="0.75", linewidth=3, label="input")
    above.plot(t, estimate, linewidth=1, label=name)
    above.plot(events, truth(events), "k.", markersize=3, label="events")
    above.legend(loc="upper right")
    below.plot(t, estimate - truth(t), linewidth=1)
    below.set(xlim=(1.2, 1.85), xlabel="time (s)")
axes[0, 0].set_ylabel("signal")
axes[1, 0].set_ylabel("error")
figure.align_ylabels()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
