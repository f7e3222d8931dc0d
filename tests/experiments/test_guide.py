"""The guide's commands work as printed, and do what it says."""

import re
from pathlib import Path

import orchestrator
from tests.experiments.test_compare import rows
from tests.harness import ROOT

OPENING, *SECTIONS = (ROOT / "docs" / "guide.md").read_text().split("\n## ")


def blocks(text, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text, re.M | re.S)


def follow(section, cli):
    lines = "".join(blocks(section, "sh")).replace("\\\n", "").splitlines()
    return "".join(cli(line.removeprefix("p2p-orchestrator ")) for line in lines)


def test_the_guide_has_no_command_outside_its_tested_walks():
    assert len(SECTIONS) == 5  # four are followed here, and one in tests/neural
    assert blocks(OPENING, "sh") == []
    assert not re.search(r"`p2p-\w+ ", "".join([OPENING, *SECTIONS]))


def test_what_the_guide_quotes_is_in_the_examples():
    names = [
        ("sites.toml", "plants.csv"),
        ("cnn.toml",),
        ("sensors.toml", "stations.csv", "temperatures.csv"),
        ("csv.toml", "pumps.csv"),
        ("python.toml", "mine.py"),
    ]
    for section, files in zip(SECTIONS, names, strict=True):
        shipped = "".join((ROOT / "examples" / name).read_text() for name in files)
        quotes = blocks(section, "toml|python|text")
        assert quotes
        assert [quote for quote in quotes if quote not in shipped] == []


def test_from_a_table_with_sites_to_a_model(cli, caplog):
    printed = follow(SECTIONS[0], cli) + caplog.text
    assert all(quote in Path("topology.toml").read_text() for quote in blocks(SECTIONS[0], "toml"))
    assert "'Derby': its values in column 'pressure' are about 100 times larger" in printed
    assert "on rows that no agent trained on" in printed and "converged" not in printed
    lines = [line.split(",")[-3:] for line in Path("predictions.csv").read_text().splitlines()]
    assert lines[0] == ["prediction", "probability_no", "probability_yes"]
    assert [line[0] for line in lines[1:3]] == ["yes", "no"] and len(lines) == 4


def test_from_stations_and_readings_to_a_field(cli):
    printed = follow(SECTIONS[2], cli)
    assert sorted(
        re.findall(r"Sensor (\w+) .* was (\w+) from (.{16}) to (the end|2024-05-04)", printed)
    ) == [
        ("Fir", "stuck", "2024-05-02 06:00", "2024-05-04"),
        ("Larch", "off", "2024-05-03 12:00", "the end"),
    ]
    header, *lines = Path("orchards-hourly.csv").read_text().splitlines()
    assert header == "orchard,lat,lon,altitude,time,prediction"
    degrees = [float(line.rpartition(",")[2]) for line in lines]
    assert len(degrees) == 2 * 120
    assert 2.5 < (sum(degrees[:120]) - sum(degrees[120:])) / 120 < 5  # the hilltop is colder
    assert '"sensor": "Larch"' in Path("valley.html").read_text()


def test_an_attacked_run(cli):
    printed = " ".join(follow(SECTIONS[3], cli).split())
    assert "because of: algorithm, schedules, share." in printed
    defended = orchestrator.load("defended").summary
    assert defended["final"]["accuracy_mean"] > 0.83
    assert defended["suspects"] == defended["attacked"] != []
    assert orchestrator.load("undefended").summary["final"]["accuracy_mean"] < 0.5
    assert len(rows("runs/compare-pumps")) == 20
    assert Path("runs/compare-pumps/heatmap.svg").exists()


def test_your_own_oracle_and_attack(cli):
    follow(SECTIONS[4], cli)
    summary = orchestrator.load("mine").summary
    assert summary["suspects"] == summary["attacked"]
    errors = {row["algorithm"]: float(row["error_max_honest"]) for row in rows("runs/compare-mine")}
    assert errors["clip-vrg"] < 0.1 < 10 < errors["dsgd"]
