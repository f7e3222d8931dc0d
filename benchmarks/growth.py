"""How time and memory grow with agents, processes and dimension."""

from pathlib import Path

from benchmarks.contestants import ours
from benchmarks.work import ring

# For each series: what varies, and its points as (agents, nodes, dimension, rounds).
SERIES = {
    "agents": [(100, 2, 1000, 3000), (1000, 2, 1000, 1000), (10_000, 2, 1000, 100)],
    "processes": [(15, 15, 1000, 1000), (100, 100, 1000, 1000)],
    "entries": [(15, 2, 10**k, rounds) for k, rounds in [(3, 5000), (4, 2000), (5, 300), (6, 50)]],
}


def growth(plot: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    columns = figure.subplots(2, len(SERIES), sharex="col").T
    print("\n| agents | nodes | entries | µs an agent-round | ns an entry | MB a node | start, s |")
    print("| --- " * 7 + "|")
    for (name, points), (time_axes, memory_axes) in zip(SERIES.items(), columns, strict=True):
        sizes, times, memories = [], [], []
        for agents, nodes, dimension, rounds in points:
            # Samples and checkpoints as often as in a run of 1,000 rounds, however short this is.
            often = {
                "sample_every": max(20, rounds // 50),
                "checkpoint_every": max(100, rounds // 10),
            }
            result = ours(ring(agents, dimension, rounds) | often, "--nodes", nodes)
            micros = 1e6 / result.rounds_per_second / agents
            sizes.append(dimension if name == "entries" else agents)
            times.append(micros)
            memories.append(result.memory_mb * nodes / agents)
            print(
                f"| {agents:,} | {nodes} | {dimension:,} | {micros:,.1f} | "
                f"{1000 * micros / dimension:.1f} | {result.memory_mb:,.0f} | "
                f"{result.startup_s:.1f} |",
                flush=True,
            )
        for axes, values in [(time_axes, times), (memory_axes, memories)]:
            bound = [values[0] * (size / sizes[0] if name == "entries" else 1) for size in sizes]
            axes.loglog(sizes, values, "o-", label="measured")
            axes.loglog(sizes, bound, "--", color="gray", label="degree x dimension")
            axes.set_ylim(min(values + bound) / 3, max(values + bound) * 3)
            axes.xaxis.minorticks_off()
            axes.yaxis.set_major_locator(LogLocator(subs=[1] if name == "entries" else [1, 2, 5]))
            axes.yaxis.set_major_formatter("{x:,g}")
            axes.yaxis.set_minor_formatter("")
        memory_axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        memory_axes.set_xlabel(name)
    columns[0][0].set_ylabel("µs an agent-round")
    columns[0][1].set_ylabel("MB an agent")
    columns[0][0].legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=90)
