import os

import numpy as np
import pandas as pd
import pytest

from jaxfusion.io.logs import LogError, check_outputs, output_file, write_estimate

CONTENT = "time,a\n0,1\n1,2\n"


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["0", "5"], {}),
        (["0.1", "0.35"], {}),
        (["2024-03-04T00:00:00", "2024-03-05T00:00:00"], {}),
        (["1969-12-31T23:59:59.250", "1970-01-01T00:00:00.000"], {}),
        (
            ["2024-03-10T01:00:00-03:30", "2024-03-10T03:00:00-02:30"],
            {"timezone": "Canada/Newfoundland"},
        ),
        (["23:59:59.500", "24:00:00.000"], {}),
    ],
)
def test_output(read, tmp_path, times, options):
    log = read("time,a\n{},1\n{},2\n".format(*times), **options)
    write_estimate(tmp_path / "out.csv", log, [0.1 + 0.2, np.nan], [1e-20, 2])
    assert (tmp_path / "out.csv").read_text() == (
        "time,estimate,standard_deviation\n{},0.30000000000000004,1e-20\n{},,2.0\n".format(*times)
    )


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize("which", [0, 1])
def test_inputs_are_never_overwritten(read, tmp_path, link, which):
    log = read(CONTENT, truth=CONTENT)
    out = log.inputs[which]
    if link:
        link(out, out := tmp_path / "link.csv")
    with pytest.raises(LogError, match="would overwrite the input"):
        write_estimate(out, log, [1, 2], [1, 1])
    assert log.inputs[which].read_text() == CONTENT


def test_a_failure_leaves_every_output_intact(read, save, tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    log, out, plot = read(CONTENT), save("old", "out.csv"), save("old", "plot.svg")
    before = set(tmp_path.iterdir())
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    with (
        pytest.raises(LogError, match=r"--out.*No space"),
        output_file(plot, flag="--plot", inputs=log.inputs) as scratch,
    ):
        scratch.write_text("new")
        write_estimate(out, log, [1, 2], [1, 1])
    assert (out.read_text(), plot.read_text()) == ("old", "old")
    assert set(tmp_path.iterdir()) == before


def test_links_permissions_and_suffix_survive(save, tmp_path):
    target, link = save("old", "plot.svg"), tmp_path / "latest.svg"
    target.chmod(0o640)
    link.symlink_to(target)
    with output_file(link, flag="--plot", inputs=[]) as scratch:
        assert scratch.suffix == ".svg"
        scratch.write_text("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


def test_unusable_outputs_are_refused_up_front(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for outputs, message in [
        ({"--out": tmp_path}, "is a folder"),
        ({"--out": tmp_path / "pipe"}, "not a regular file"),
        ({"--out": tmp_path / "absent" / "a"}, "does not exist"),
        ({"--out": tmp_path / "a", "--save": None, "--plot": tmp_path / "a"}, "file of --out"),
    ]:
        with pytest.raises(LogError, match=message):
            check_outputs(outputs, [None])
