import functools
import http.server
import pickle
import threading
import traceback

import fsspec
import numpy as np
import pytest
import segyio
import xarray as xr

from chirpflow import InputError, open_signals
from chirpflow.io.location import Location, absolute
from chirpflow.io.opening import open_source
from tests.io.files import SAMPLES, TRACE_COUNT, documented_input, segy, write

TRACES = np.arange(60, dtype="f4").reshape(3, 20)


@pytest.fixture
def line(tmp_path):
    (tmp_path / "survey [2] a").mkdir()
    segyio.tools.from_array(str(path := tmp_path / "survey [2] a/LINE.zarr"), TRACES)
    return path


@pytest.mark.parametrize(
    "spell",
    [
        str,
        lambda p: [p],
        lambda p: (p, str(p)),
        lambda p: p.parent / "L*",
        lambda p: p.as_uri(),
        lambda p: p.name,
    ],
    ids=["text", "list", "twice", "glob", "file URL", "relative"],
)
def test_any_way_to_name_one_file_works_whatever_its_extension(line, spell, monkeypatch):
    monkeypatch.chdir(line.parent)
    ds = open_source(spell(line))
    monkeypatch.chdir("/")
    np.testing.assert_array_equal(ds.signal, TRACES)
    assert ds.signal.encoding["source"] == str(line)


def test_dot_dot_after_a_link_goes_where_the_system_takes_it(tmp_path):
    (tmp_path / "real/deep").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real/deep")
    assert absolute("../a.sgy", tmp_path / "link") == str(tmp_path.resolve() / "real/a.sgy")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("none.sgy", r"none\.sgy: no such file"),
        ("*.segy", r"\*\.segy: no file matches"),
        ("*.sgy", r"empty\.sgy: the file is empty"),
        ("junk.dat", r"junk\.dat: .*none of the formats .*zarr, .*netCDF, .*SEG-Y"),
        ([], "empty"),
        ("empty.sgy", r"empty\.sgy: the file is empty"),
        ("text.sgy", r"text\.sgy: .*text with no table of numbers"),
        ("bare", "bare: it holds no recording"),
        (3, "must be a path"),
        ("nosuch://a/b", "nosuch://a/b: cannot be opened"),
    ],
)
def test_what_is_not_readable_is_refused(tmp_path, monkeypatch, source, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.sgy").touch()
    (tmp_path / "bare").mkdir()
    (tmp_path / "junk.dat").write_bytes(bytes(range(256)) * 20)
    (tmp_path / "text.sgy").write_text("time,value\n" * 1000)
    with pytest.raises(InputError, match=cause):
        open_signals(source)


@pytest.fixture
def denied():
    """What the S3 server denies: "listing", and "everything"."""
    return set()


@pytest.fixture
def s3(monkeypatch, tmp_path, denied):
    """The storage options of a local S3 server with a bucket, `data`."""
    pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    from werkzeug import Request, Response
    from werkzeug.serving import make_server

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    service = moto.DomainDispatcherApplication(moto.create_backend_app)

    @Request.application
    def answer(request):
        response = Response.from_app(service, request.environ)
        # Without the right to list, S3 also denies a key that is not there.
        is_listing = response.status_code == 404 or "/" not in request.path.strip("/")
        if "everything" in denied or ("listing" in denied and is_listing):
            return Response("<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>", 403)
        return response

    server = make_server("127.0.0.1", 0, answer, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    options = {"key": "dummy-key", "secret": "dummy-secret", "endpoint_url": endpoint}
    fsspec.filesystem("s3", **options).mkdirs("data", exist_ok=True)
    yield options
    server.shutdown()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_recordings_are_read_from_object_storage(s3, survey, line, tmp_path):
    bucket = fsspec.filesystem("s3", **s3)
    for version in (2, 3):
        url = f"s3://data/{version}.zarr"
        survey.to_zarr(url, zarr_format=version, consolidated=False, storage_options=s3)
        ds = pickle.loads(pickle.dumps(open_signals(url, storage_options=s3)))
        np.testing.assert_array_equal(ds.signal, survey.amplitude)
        assert "dummy" not in f"{ds!r} {ds.signal.encoding}"
    bucket.pipe("data/line.sgy", line.read_bytes())
    np.testing.assert_array_equal(open_signals("s3://data/*.sgy", storage_options=s3).signal, TRACES)
    for kind in ("miniSEED", "DT1", "WAV", "CSV", "HDF5"):
        (folder := tmp_path / kind).mkdir()
        options, expected = write(kind, folder / "a.dat")
        for file in folder.iterdir():
            bucket.pipe(f"data/{kind}/{file.name}", file.read_bytes())
        ds = open_signals(f"s3://data/{kind}", storage_options=s3, **options)
        np.testing.assert_array_equal(ds.signal.values.reshape(expected.shape), expected)
    url, options = documented_input("URLs")
    assert options["storage_options"].keys() <= s3.keys()
    bucket.mkdirs(url.rpartition("/")[0], exist_ok=True)
    bucket.pipe(url, line.read_bytes())
    np.testing.assert_array_equal(open_signals(url, storage_options=s3).signal, TRACES)
    bucket.pipe("data/a.nc", b"CDF\x01" + bytes(28))
    with pytest.raises(InputError, match="netCDF cannot be read by URL"):
        open_signals("s3://data/a.nc", storage_options=s3)
    with pytest.raises(InputError, match=r"s3://data/none\.zarr: no such file"):
        open_signals("s3://data/none.zarr", storage_options=s3)


@pytest.fixture
def web(tmp_path, monkeypatch):
    pytest.importorskip("aiohttp")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_read_over_http(web, survey, tmp_path, version):
    survey.to_zarr(tmp_path / "a.zarr", zarr_format=version, consolidated=True)
    np.testing.assert_array_equal(open_signals(f"http://{web}/a.zarr").signal, survey.amplitude)


def test_a_server_that_ignores_ranges_is_refused_and_not_misread(web, line, tmp_path):
    line.rename(tmp_path / "line.sgy")
    with pytest.raises(InputError, match="cannot send part of a file"):
        open_signals(f"http://{web}/line.sgy")


def test_a_failure_shows_no_credential_even_in_its_traceback(web):
    url = f"http://me:hunter2@{web}/none.sgy?token=hunter2"
    with pytest.raises(InputError, match=rf"http://{web}/none\.sgy: ") as caught:
        open_signals(url)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_every_format_is_read_from_a_bucket_that_may_not_be_listed(s3, denied, tmp_path):
    bucket = fsspec.filesystem("s3", **s3)
    for kind in ("SEG-Y", "miniSEED", "SAC", "DZT", "DT1", "RD3", "HDF5", "WAV", "FLAC", "CSV"):
        (folder := tmp_path / kind).mkdir()
        options, expected = write(kind, folder / "a.dat")
        denied.clear()
        bucket.pipe({f"data/closed/{kind}/{file.name}": file.read_bytes() for file in folder.iterdir()})
        denied.add("listing")
        ds, local = (
            open_signals(f"{root}/a.dat", storage_options=s3, **options)
            for root in (f"s3://data/closed/{kind}", folder)
        )
        xr.testing.assert_identical(ds.compute(), local.compute())
        assert ds.signal.size == expected.size
    with pytest.raises(InputError, match="name each file"):
        open_signals("s3://data/closed/CSV", storage_options=s3)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning", "ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_that_may_not_be_listed_has_its_empty_chunks_until_all_is_denied(
    s3, denied, survey, version, caplog
):
    survey["amplitude"][:2] = np.nan
    url, options = f"s3://data/closed{version}", {"zarr_format": version, "storage_options": s3}
    survey.to_zarr(
        f"{url}/a.zarr",
        encoding={"amplitude": {"chunks": (2, 8)}},
        consolidated=True,
        write_empty_chunks=False,
        **options,
    )
    survey.to_zarr(f"{url}/b.zarr", consolidated=False, **options)
    denied.add("listing")
    for path in ("a.zarr", "a.zarr/amplitude"):
        signal = pickle.loads(pickle.dumps(open_source(f"{url}/{path}", storage_options=s3))).signal
        np.testing.assert_array_equal(signal.compute(), survey.amplitude)
    assert "taken as never written" in caplog.text
    with pytest.raises(InputError, match="Consolidate its metadata"):
        open_signals(f"{url}/b.zarr", storage_options=s3)
    denied.add("everything")
    with pytest.raises(InputError, match=r"part of it cannot be read.*(Denied|Forbidden)"):
        signal.compute()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_read_past_the_end_of_a_remote_file_is_short_as_on_disk(s3):
    data = segy(header=lambda n: {TRACE_COUNT: 9} if n == 5 else {})
    fsspec.filesystem("s3", **s3).pipe("data/count.sgy", data)
    file = Location("s3://data/count.sgy", s3)
    for start, length in ((len(data) - 2, 8), (len(data), 8), (10**9, 1), (5, 0)):
        assert file.read(start, length) == data[start : start + length]
    np.testing.assert_array_equal(open_signals(file.path, storage_options=s3).signal, SAMPLES)
