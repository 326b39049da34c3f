import itertools
import json
import os
import shutil
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons.experiments import load, plot, run, stochastic_linear
from jbarons.experiments._storage import store
from tests.experiments.reference import assert_same, cube_problem

# These tests play plain optax optimizers, which know of no set.
pytestmark = pytest.mark.filterwarnings("ignore:.* left the set")
STORED = Path(__file__).parent / "stored" / "format_1"


def play(rate=0.01, **options):
    # Its state has a typed random key and a bfloat16 array, neither of which NumPy knows.
    optimizer = optax.chain(
        optax.add_noise(0.1, 0.0, key=jax.random.key(1)), optax.adam(rate, mu_dtype=jnp.bfloat16)
    )
    return run(cube_problem(), optimizer, **{"rounds": 300, "seeds": 2} | options)


def stop_after(rounds, error):
    def progress(stage, done, total):
        if stage == "play" and done >= rounds:
            raise error

    return progress


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "nested" / "whole"
    return play(out=folder), folder


def test_a_finished_folder(finished):
    result, folder = finished
    assert set(contents(folder)) == {"settings.json", "result.npz"}
    stored = json.loads((folder / "settings.json").read_text())
    assert stored["format"] == 1 and stored["settings"] == result.settings
    assert stored["versions"]["jax"] == jax.__version__
    with np.load(folder / "result.npz", allow_pickle=False) as archive:
        assert json.loads(str(archive["header"]))["versions"] == stored["versions"]
    assert_same(load(folder), result)
    again = play(out=folder, progress=stop_after(0, AssertionError))
    np.testing.assert_array_equal(again.seconds, result.seconds)


def test_resumes_bit_for_bit_after_an_interrupt_and_after_a_crash(finished, tmp_path):
    def played():
        with np.load(tmp_path / "state.npz") as state:
            return int(state["played"])

    with pytest.raises(KeyboardInterrupt):
        play(out=tmp_path, progress=stop_after(50, KeyboardInterrupt))
    assert 50 <= played() < 150
    with pytest.raises(FileNotFoundError, match="unfinished"):
        load(tmp_path)
    with pytest.raises(RuntimeError):
        play(out=tmp_path, save_every=0, progress=stop_after(200, RuntimeError))
    start, reports = played(), []
    assert 200 <= start < 300
    (tmp_path / ".state.npz.0.tmp").write_bytes(b"half a file")
    assert_same(play(out=tmp_path, progress=lambda *report: reports.append(report)), finished[0])
    assert reports[2] == ("play", start, 300)
    assert set(contents(tmp_path)) == {"settings.json", "result.npz"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rounds": 301}, "whose rounds is 300 and not 301"),
        ({"rate": 0.0102}, "first rounds differ"),
    ],
)
def test_another_runs_folder_is_left_alone(finished, change, message):
    before = contents(finished[1])
    with pytest.raises(ValueError, match=message):
        play(out=finished[1], **change)
    assert contents(finished[1]) == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("result.npz", "", "another run's result.npz"),
        ("settings.json", '{"editor": "vi"}', "not a run's file"),
        ("settings.json", '{"format": 2}', "upgrade jbarons"),
    ],
)
def test_foreign_files_are_left_alone(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        store.claim(tmp_path, {}, ["result.npz"])
    assert contents(tmp_path) == {name: content.encode()}


def test_a_failed_write_keeps_the_old_file_and_links_are_optional(tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError("no such luck")

    monkeypatch.setattr(os, "link", fail)
    for content in (b"first", b"second"):
        store.write(tmp_path / "file", content, replace=False)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="no such luck"):
        store.write(tmp_path / "file", b"third")
    assert contents(tmp_path) == {"file": b"first"}


def test_damaged_and_pickled_results_are_refused(tmp_path):
    path = tmp_path / "result.npz"
    path.write_bytes((STORED / "result.npz").read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path)
    np.savez(path, header=np.array({"format": 1}, dtype=object))
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path)


def test_format_1_still_opens(tmp_path):
    """The stored files are never regenerated: users have files like them."""
    shutil.copytree(STORED, tmp_path / "barons")
    with pytest.raises(FileNotFoundError, match="one algorithm's folder"):
        load(tmp_path)
    result = load(tmp_path / "barons")
    assert result.settings["grid"] == [{"learning_rate": 0.1}, {"learning_rate": 1.0}]
    assert result.regret.shape == result.diagnostics["refreshes"].shape == (2, 3, 4)
    assert result.summary()["regret"] == pytest.approx(5.3342254)
    assert store.claim(tmp_path / "barons", result.settings, [])["format"] == 1


def test_a_finished_folder_of_format_1_is_returned_with_a_checked_gap(tmp_path):
    shutil.copytree(STORED, tmp_path / "run")
    options = {"rounds": 100, "seeds": 3, "checkpoints": 4, "out": tmp_path / "run"}
    options |= {"grid": {"learning_rate": [0.1, 1.0]}, "name": "barons"}
    problem = stochastic_linear(dim=2)

    def optimizer(domain, learning_rate):
        report = jbarons.Diagnostics(*jnp.zeros(6))
        return optax.GradientTransformation(lambda x: report, lambda g, state, x: (0 * g, state))

    with pytest.warns(UserWarning, match="earlier release's result"):
        result = run(problem, optimizer, **options)
    np.testing.assert_array_equal(result.loss, load(STORED).loss)
    np.testing.assert_allclose(result.regret, load(STORED).regret, atol=1e-4)
    with pytest.raises(ValueError, match="other losses"):
        run(problem._replace(loss=lambda x, g: 2 * x @ g), optimizer, **options)


def test_names_in_a_plot_stay_text():
    stored = load(STORED)
    names = {"optimizer": "$\\oops$\x1b[2J", "problem": "$^$\x07"}
    figure = plot(stored._replace(settings=stored.settings | names))
    figure.draw_without_rendering()
    texts = [text.get_text() for text in (*figure.texts, *figure.legends[0].get_texts())]
    assert all(text.isprintable() and text.startswith("$") for text in texts)


def test_the_plot_shows_the_results(finished):
    stored, diverged = load(STORED), finished[0]._replace(loss=finished[0].loss + np.inf)
    figure = plot([stored, diverged], title="$ as text $^")
    regret, timed, refreshes = figure.axes
    final = stored.regret[1, :, -1]
    np.testing.assert_allclose(regret.lines[0].get_xydata()[-1], [100, final.mean()])
    band = regret.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 100, 1].max() == pytest.approx(
        final.mean() + 4.302653 * final.std(ddof=1) / 3**0.5
    )
    np.testing.assert_allclose(timed.lines[0].get_xdata(), stored.seconds / 6)
    assert len(refreshes.lines) == 1
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["barons (learning_rate 1)", "optimizer (infinite regret)"]
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert len(plot(finished[0]).axes) == 2
    with pytest.raises(ValueError, match="values"):
        plot({"barons": stored})


def test_ctrl_c_inside_a_call_to_the_host_saves_the_run(tmp_path):
    calls = itertools.count()

    def on_host(gradient):
        if next(calls) == 30:
            signal.raise_signal(signal.SIGINT)
        return -np.asarray(gradient) / 100

    def update(gradient, params):
        return jax.pure_callback(on_host, gradient, gradient, vmap_method="sequential")

    with pytest.raises(KeyboardInterrupt):
        run(cube_problem(), optax.stateless(update), rounds=1000, out=tmp_path)
    with np.load(tmp_path / "state.npz") as state:
        assert state["played"] > 1


def test_an_earlier_releases_unfinished_run_is_kept_and_begun_again(tmp_path):
    shutil.copy(STORED / "settings.json", tmp_path)
    (tmp_path / "state.npz").write_bytes(b"a snapshot")
    options = {"rounds": 100, "seeds": 3, "checkpoints": 4, "name": "barons"}

    def optimizer(domain, learning_rate):
        report = jbarons.Diagnostics(*jnp.zeros(6))
        return optax.GradientTransformation(lambda x: report, lambda g, state, x: (0 * g, state))

    with pytest.warns(UserWarning, match="starts again"):
        grid = {"learning_rate": [0.1, 1.0]}
        result = run(stochastic_linear(dim=2), optimizer, grid=grid, out=tmp_path, **options)
    assert_same(load(tmp_path), result, 0)
    assert (tmp_path / "earlier" / "state.npz").read_bytes() == b"a snapshot"


@pytest.mark.parametrize("change", [0, 1])
def test_an_earlier_releases_unfinished_run_starts_again_however_it_began(tmp_path, change):
    options = {"rounds": 300, "seeds": 2, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        run(cube_problem(), jbarons.barons, progress=stop_after(50, KeyboardInterrupt), **options)
    stored = json.loads((tmp_path / "settings.json").read_text())
    stored |= {"steps": 4, "probe": [figure + change for figure in stored["probe"]]}
    (tmp_path / "settings.json").write_text(json.dumps(stored))
    with pytest.warns(UserWarning, match="starts again"):
        result = run(cube_problem(), jbarons.barons, **options)
    assert result.rounds[-1] == 300 and (tmp_path / "earlier").exists()
