"""Time against length, and accuracy against speed."""

from matplotlib.figure import Figure

CHARTS = {
    "length": ("spikes", "seconds to decode and sample", "loglog"),
    "accuracy": ("million spikes a second, one thread", "signal to error (dB)", "semilogx"),
}


def draw(figures, folder):
    picture = Figure((10, 3.8), layout="constrained")
    for ax, (chart, (x_label, y_label, scale)) in zip(
        picture.subplots(1, 2), CHARTS.items(), strict=True
    ):
        lines = {}
        for figure in figures:
            if figure.get("chart") == chart:
                lines.setdefault(figure["line"], []).append(figure["point"])
        for label, points in lines.items():
            getattr(ax, scale)(*zip(*sorted(points), strict=True), "o-", label=label)
        ax.set(xlabel=x_label, ylabel=y_label)
        ax.grid(alpha=0.3)
        if lines:
            ax.legend()
    picture.savefig(folder / "speed.png", dpi=100)
