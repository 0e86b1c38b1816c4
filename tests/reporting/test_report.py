"""The page on which a run is checked."""

import ast
import base64
import io
import os
import shlex
import shutil
import subprocess
from html.parser import HTMLParser
from importlib import import_module

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread
from typer.testing import CliRunner

import chirpflow
from chirpflow.cli import app
from chirpflow.errors import WorkflowError
from chirpflow.plotting import canvas
from chirpflow.reporting import census, charts
from chirpflow.reporting.report import plot_command
from chirpflow.results.opening import open_fit
from tests.results.made import line_samples, record, run

MARKUP = "</pre></title>\"'><script>document.title='ran'</script><img src=x> $\\frac{$ {{7*7}} \u9707"


class Page(HTMLParser):
    """The tags of a page, and its text: whole, by section, and that of each `pre`."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.blocks, self._parts, self._id = html, [], [], {}, None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self._id = dict(attrs).get("id", self._id)
        self._parts.setdefault(self._id, []).append(" " * (tag in ("td", "dd")))

    def handle_data(self, data):
        self._parts.setdefault(self._id, []).append(data)
        if self.tags and self.tags[-1][0] == "pre" and data.strip():
            self.blocks.append(data)

    def __getitem__(self, section):
        return " ".join("".join(self._parts.get(section, [])).split())

    def all(self, name):
        return [attrs for tag, attrs in self.tags if tag == name]


@pytest.fixture
def reported(tmp_path, monkeypatch):
    """Drawing takes most of the time, so only with `drawn` are the pictures real."""

    def report(result, drawn=False, charted=False, **options):
        with monkeypatch.context() as patch:
            if not (drawn or charted):
                patch.setattr(charts, "distributions", lambda *_: [charts.Chart(canvas.Picture(), "")])
            if not drawn:
                patch.setattr(
                    import_module("chirpflow.reporting.report"), "trace_figure", lambda *_: canvas.Picture()
                )
                patch.setattr(Figure, "savefig", lambda *_, **__: None)
            chirpflow.report(result, tmp_path / "page.html", **options)
        return Page((tmp_path / "page.html").read_text(encoding="utf-8"))

    return report


def test_the_page_tells_what_the_store_holds(results, reported):
    page, ds = reported(results("line")), xr.open_zarr(results("line")).load()
    snr = ds.fit_snr.values
    assert (
        page["state"]
        == f"Complete. 12 traces, {int(ds.n_chirps.sum())} chirps, median SNR {np.median(snr):.1f} dB."
    )
    for code, name in enumerate(ds.fit_status.flag_meanings.split()):
        assert f"{name} {int((ds.fit_status == code).sum())} " in page["status"]
    assert " ".join(f"{v:.1f}" for v in np.quantile(snr, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])) in page["snr"]
    for role, trace in zip(("worst", "median", "best"), np.argsort(snr)[[0, 5, 11]], strict=True):
        assert f"{role.capitalize()}: {snr[trace]:.1f} dB" in page["examples"]
        assert f"chirpflow plot {results('line')} {role}.png --select trace={trace}" in page.blocks
    assert "line.sgy" in page["input"]
    assert "250 samples, 4 ms apart" in page["input"]
    assert ds.attrs["chirpflow_workflow"] in page.blocks
    assert f"numpy {np.__version__}" in page["workflow"]
    assert not page["gone"]


@pytest.mark.parametrize("kind", ["kept", "windows", "ragged", "ragged_windows", "in_place_windows"])
def test_in_every_kind_of_result_the_command_names_the_worst(results, reported, monkeypatch, kind):
    page, asked = reported(results(kind), charted=True), []
    assert page["state"].startswith("Complete.")
    assert not page["gone"]
    monkeypatch.setitem(vars(chirpflow), "plot", lambda *_, select, **__: asked.append(select))
    command = [block for block in page.blocks if block.startswith("chirpflow plot")][-1]
    assert CliRunner().invoke(app, shlex.split(command)[1:]).exit_code == 0
    with open_fit(results(kind)) as whole:
        assert whole.select(asked[0]).ds.fit_snr.values.ravel().tolist() == [whole.ds.fit_snr.values.min()]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"trace": [0.1, 0.1 + 0.2, 0.3]}, {"trace": "0.30000000000000004"}),
        ({"trace": ["a", "a,b", "b"]}, {"trace": "a,b"}),
        ({"trace": np.array([0, 1500, 3000], "m8[ms]")}, {"trace": "1.5"}),
        ({"trace": [7, 7, 8], "side": ("trace", ["l", "r", "r"])}, {"trace": "7", "side": "r"}),
        ({"trace": [7, 7, 8]}, None),
    ],
)
def test_a_command_is_given_only_if_it_names_one_trace(results, labels, expected):
    ds = (
        xr.open_zarr(results("line")).isel(trace=[0, 1, 2]).reset_coords(drop=False).set_coords("time_origin")
    )
    with open_fit(ds.assign_coords(labels)) as fitted:
        command = plot_command(fitted, 1, "x.png")
    assert (command and ast.literal_eval(ast.parse(command).body[0].value.keywords[0].value)) == expected


def test_an_unfinished_run_says_how_far_it_is(results, reported, tmp_path, caplog):
    store = shutil.copytree(results("windows"), tmp_path / "copy.zarr")
    source = results("windows").with_name("record.zarr")
    next(store.glob("_chirpflow/run/*/summary.json")).unlink()
    assert reported(store, input=source)["state"].startswith("Not finalized.")
    shutil.rmtree(store / "fit_status/c/1")
    page = reported(store, input=source)
    assert page["state"].startswith("Incomplete. Not fitted yet: 4 of 8 windows.")
    assert "is incomplete: 4 of 8 windows" in caplog.text
    assert "channel N" not in page["examples"]
    assert f"--input {source}" in page["examples"]
    shutil.rmtree(store / "fit_status/c")
    assert reported(store)["state"].endswith("0 windows, 0 chirps, no SNR.")


def test_no_chirps_no_snr_and_one_trace(reported):
    noise = np.random.default_rng(0).standard_normal(64)
    ds = xr.Dataset({"signal": (("trace", "time"), [np.ones(64), noise * np.nan, noise])})
    result = chirpflow.fit(ds, false_alarm=1e-6)
    page = reported(result.isel(trace=[0, 1]))
    assert page["state"] == "Complete. 2 traces, 0 chirps, no SNR."
    assert "empty_trace 1 50.0%" in page["status"]
    assert "There are no chirps." in page["chirps"]
    assert not page.all("img")
    page = reported(result.isel(trace=2))
    assert "The only trace: 0.0 dB" in page["examples"]
    assert "chirpflow.plot(result, 'best.png')" in page.blocks
    assert "None is recorded" in page["workflow"]


def test_a_masked_dataset_and_a_sample_are_counted_as_such(results, reported, monkeypatch):
    monkeypatch.setattr(census, "_BATCH_SLOTS", 6)
    monkeypatch.setattr(census, "_BATCHES", 2)
    ds = xr.open_zarr(results("windows")).load()
    page = reported(ds.where(ds.window > 0))
    assert f"of the {int(ds.chirp_owned[:, 1:].sum())} chirps, from evenly spread batches" in page["chirps"]


def test_a_signal_that_is_gone_is_told_once_and_the_chirps_are_drawn(tmp_path, reported, caplog):
    np.save(tmp_path / "trace.npy", line_samples()[0])
    store = run(tmp_path / "trace.npy", tmp_path / "trace.zarr")
    (tmp_path / "trace.npy").unlink()
    page = reported(store, drawn=True)
    assert "is gone" in page["gone"]
    assert caplog.text.count("is gone") == 1
    assert sum("its fit," in image["alt"] for image in page.all("img")) == 1


def test_secrets_stay_off_the_page_and_huge_attributes_are_cut(results, reported):
    url = "https://me:hunter2@example.org/a.zarr?token=sesame"
    ds = xr.open_zarr(results("line")).isel(trace=[0, 1]).load().assign_coords(trace=[url, url + "2"])
    ds.attrs = {"source": url, url: [url], "input_notes": url, "cut": "x " * 1990 + url, "huge": "y" * 10**6}
    ds.attrs |= {f"extra{n}": n for n in range(300)}
    page = reported(ds)
    assert "hunt" not in page.html
    assert "sesame" not in page.html
    assert "source https://example.org/a.zarr" in page["input"]
    assert "(996,000 more characters)" in page["input"]
    assert "Not shown: 104 more." in page["input"]
    assert len(page.html) < 50_000


def test_only_a_report_is_replaced_unasked(tmp_path, reported):
    result = chirpflow.fit(xr.Dataset({"signal": ("time", np.ones(8))}))
    with pytest.raises(WorkflowError, match=r"must end in one of \.html"):
        chirpflow.report("absent.zarr", tmp_path / "page.pdf")
    (tmp_path / "page.html").write_text("mine")
    with pytest.raises(WorkflowError, match="--overwrite"):
        reported(result)
    assert reported(result, overwrite=True).html == reported(result).html


def test_the_command_takes_a_workflow(in_tmp, tmp_path):
    (record() * 0).to_zarr("in.zarr", consolidated=False)
    (tmp_path / "w.yaml").write_text("input: {path: in.zarr}\nsteps: [fit]\noutput: {path: out.zarr}")
    chirpflow.run("w.yaml", progress=False).close()
    assert CliRunner().invoke(app, ["report", "w.yaml", "page.html"]).output == "Wrote page.html.\n"
    assert "empty_trace 2 100.0%" in Page((tmp_path / "page.html").read_text(encoding="utf-8"))["status"]


@pytest.fixture
def marked_up():
    """A result with markup wherever a file could put it."""
    signal = ((MARKUP, "time"), line_samples()[:2], {"units": MARKUP})
    coords = {MARKUP: [MARKUP, "b" + MARKUP], "station": (MARKUP, [MARKUP] * 2)}
    attrs = {MARKUP: MARKUP, "input_notes": MARKUP, "chirpflow_workflow": MARKUP, "odd": "a\0\udcff"}
    return chirpflow.fit(xr.Dataset({"signal": signal}, coords, attrs), max_chirps=2)


def check_inert(page):
    assert not page.all("script")
    assert not [name for _, attrs in page.tags for name in attrs if name.startswith("on")]
    links = [attrs[name] for _, attrs in page.tags for name in ("src", "href") if name in attrs]
    assert all(link.startswith("data:") for link in links)
    assert page.all("meta")[1]["content"].startswith("default-src 'none';")
    assert all(MARKUP in page[section] for section in ("examples", "input", "workflow"))
    assert f"{MARKUP} {MARKUP} odd a\\x00\\udcff" in page["input"]


def test_markup_stays_text(marked_up, reported):
    check_inert(reported(marked_up))


@pytest.mark.browser
def test_a_browser_shows_markup_as_text_and_the_pictures(marked_up, reported, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    reported(marked_up, drawn=True)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --hide-scrollbars --window-size=800,5000 --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    (profile := tmp_path / "profile").mkdir()
    own = [f"--user-data-dir={profile}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [chromium, *flags.split(), *own, (tmp_path / "page.html").as_uri()]
    page = Page(
        subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    )
    check_inert(page)
    assert "<title>the Dataset: chirpflow report</title>" in page.html
    assert len(page.all("img")) == 2 + 2 + 9
    for image in page.all("img"):
        assert image["alt"]
        assert imread(io.BytesIO(base64.b64decode(image["src"].partition(",")[2]))).std() > 0.05
    # Only the pictures have the colour of the bars.
    shown = imread(tmp_path / "shot.png")[..., :3] * 255
    assert (np.abs(shown - list(bytes.fromhex(canvas.FIT[1:]))) < 2).all(axis=-1).sum() > 5000


@pytest.mark.parametrize("kind", ["line", "windows", "in_place"])
def test_the_page_on_events_has_their_dip_and_extent(found, reported, kind):
    page, ds = reported(found(kind), charted=True), xr.open_zarr(found(kind), consolidated=False)
    assert f"{int(ds.event_amplitude.count())} events in 2 repeats" in page["state"]
    assert f"Median {float(ds.event_extent.load().median()):.4g} m." in page["chirps"]
    assert "ms per m" in page["chirps"]
    alts = " ".join(image["alt"] for image in page.all("img"))
    assert all(words in alts for words in ("The SNR along", "events' frequency", "events' dip"))
    assert "chirps" not in page["state"] + page["status"] + page["chirps"]
    assert not page["gone"]


def test_an_unfinished_run_of_events_says_how_far_it_is(half_found, reported):
    page = reported(half_found, drawn=True)
    assert page["state"].startswith("Incomplete. Not fitted yet: 288 of 800 traces.")
    assert not page["gone"]
