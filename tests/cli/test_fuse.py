import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxfusion as jf
from jaxfusion.cli.app import app

STEPS = 400
NAMES = ["=A1", "[bold]b"]


def fuse(*arguments):
    result = CliRunner().invoke(app, ["fuse", *map(str, arguments)], catch_exceptions=False)
    return SimpleNamespace(
        code=result.exit_code, lines=result.output, text=" ".join(result.output.split())
    )


def numbers(lines, start):
    """The numbers on the first line that starts so."""
    line = next(line for line in lines.splitlines() if line.startswith(start))
    return [float(cell.rstrip("%")) for cell in line.removeprefix(start).split()]


def scalar_filter(model, y, dt):
    """A random walk read by several sensors, in information form from a flat prior."""
    R, Q = np.asarray(model.noise_cov), model.dynamics.noise_cov.item()
    mean, variance, out = 0.0, np.inf, []
    for row, step in zip(y - np.asarray(model.offset), dt, strict=True):
        seen = ~np.isnan(row)
        weights = np.linalg.solve(R[np.ix_(seen, seen)], np.ones(seen.sum()))
        variance = 1 / (1 / (variance + Q * step) + weights.sum())
        mean += variance * weights @ (row[seen] - mean)
        out.append((mean, variance**0.5))
    return np.array(out)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """A log whose reference is held out for the second half, fitted once."""
    folder, rng = tmp_path_factory.mktemp("fuse"), np.random.default_rng(0)
    x = 20 + np.cumsum(0.5 * rng.normal(size=STEPS))
    y = x[:, None] + rng.multivariate_normal([2, -1], [[1, 1.2], [1.2, 4]], STEPS)
    y[[5, 300], [0, 1]] = np.nan
    frame = pd.DataFrame(y, pd.RangeIndex(0, 10 * STEPS, 10, name="time"), NAMES)
    frame.assign(truth=x).to_csv(log := folder / "log.csv")
    out, model, plot = (folder / name for name in ("out.csv", "model.json", "plot.png"))
    run = fuse(log, "-o", out, "--reference-end", 5 * STEPS, "--save-model", model, "--plot", plot)
    return SimpleNamespace(**locals())


def test_a_log_is_calibrated_fused_and_scored(session):
    run, errors = session.run, (session.y - session.x[:, None])[: STEPS // 2]
    assert run.code == 0
    for choice in ("--noise full", "Gains are 1", "Errors are white", "uses 200 of the 400 steps"):
        assert choice in run.text
    assert "Warning" not in run.text
    model = jf.load_model(session.model)
    weights = np.linalg.solve(model.noise_cov, np.ones(2))
    for i, name in enumerate(NAMES):
        expected = [np.nanmean(errors[:, i]), np.nanstd(errors[:, i]), weights[i] / weights.sum()]
        assert_allclose(numbers(run.lines, f"{i + 1} {name}"), expected, atol=0.015)
    correlation = numbers(run.lines.partition("\ncorrelations")[2], f"2 {NAMES[1]}")[0]
    assert_allclose(correlation, pd.DataFrame(errors).corr().iloc[0, 1], atol=0.005)

    written = pd.read_csv(session.out, index_col="time")
    assert list(written.columns) == ["estimate", "standard_deviation"]
    assert list(written.index) == list(session.frame.index)
    assert_allclose(written, scalar_filter(model, session.y, np.ones(STEPS)), rtol=1e-9)
    later = (written["estimate"] - session.x).drop(3000).iloc[STEPS // 2 :]
    steps, rmse, _ = numbers(run.lines.partition("--reference-end on")[2], "fused")
    assert (steps, rmse) == (199, pytest.approx(np.sqrt(np.mean(later**2)), abs=0.001))
    assert session.plot.read_bytes().startswith(b"\x89PNG")


def test_a_saved_model_serves_other_orders_and_uneven_times(session, tmp_path):
    dt = np.random.default_rng(1).integers(1, 40, STEPS)
    frame = session.frame.set_axis(pd.Index(np.cumsum(dt), name="time"))
    frame[NAMES[::-1]].to_csv(log := tmp_path / "log.csv", sep=";", decimal=",", encoding="utf-16")
    arguments = [log, "-o", out := tmp_path / "out.csv", "--model", session.model]
    assert fuse(*arguments, "--resample", "none").code == 0
    expected = scalar_filter(jf.load_model(session.model), session.y, dt / 10)
    assert_allclose(pd.read_csv(out, index_col="time"), expected, rtol=1e-9)


def test_smoothing_narrows_all_but_the_last_step(session, tmp_path):
    assert (
        fuse(session.log, "-o", tmp_path / "out.csv", "--model", session.model, "--smooth").code
        == 0
    )
    smoothed, filtered = pd.read_csv(tmp_path / "out.csv"), pd.read_csv(session.out)
    assert (smoothed["standard_deviation"] < filtered["standard_deviation"])[:-1].all()
    assert_allclose(smoothed.iloc[-1], filtered.iloc[-1])


def test_without_a_reference_it_warns(session, tmp_path):
    session.frame.to_csv(log := tmp_path / "log.csv")
    run = fuse(log, "-o", tmp_path / "out.csv", "--noise", "identical")
    assert run.code == 0
    assert "Warning: There is no reference" in run.text
    offsets = [numbers(run.lines, f"{i + 1} {name}")[0] for i, name in enumerate(NAMES)]
    assert_allclose(offsets, np.nanmean(session.y @ [1, -1]) * np.array([0.5, -0.5]), atol=0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--plot", "{log}"], "would overwrite the input"),
        (["--model", "{model}", "--save-model", "{model}"], "would overwrite the input"),
        (["--plot", "{out}.bmp"], "must end in one of"),
        (["--model", "{log}"], "not valid JSON"),
        (["--model", "{out}.json"], "Cannot read --model"),
        (["--model", "{model}", "--no-gain"], "used as it was saved"),
        (
            ["--model", "{model}", "--reference-column=2", "--column=4"],
            "has the sensors .* and not 'truth'",
        ),
        (["--column", "nothing"], "no (file has a )?column"),
        (["--end", "50"], "Only 5 steps"),
    ],
)
def test_a_refusal_names_its_cause_and_keeps_the_output(session, tmp_path, arguments, message):
    (out := tmp_path / "out.csv").write_text("kept")
    places = {"log": session.log, "model": session.model, "out": out}
    run = fuse(session.log, "-o", out, *(argument.format(**places) for argument in arguments))
    assert run.code == 1
    assert re.search(f"Error: .*{message}", run.text)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_damaged_notes_in_a_model_are_refused(session, tmp_path):
    document = json.loads(session.model.read_text())
    document["metadata"]["fuse"]["dynamics"] = "trend"
    (model := tmp_path / "model.json").write_text(json.dumps(document))
    assert "is damaged" in fuse(session.log, "-o", tmp_path / "out.csv", "--model", model).text
