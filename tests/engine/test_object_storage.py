"""Input and output by URL, against an S3 server on loopback."""

import json
import re
import signal
import threading
import uuid
from collections import Counter
from pathlib import Path

import pytest
import xarray as xr

import chirpflow
from chirpflow.store import folder
from tests.engine.running import (
    FIT,
    assert_same_bits,
    cli,
    examples,
    held,
    run,
    save,
    signals,
    workflow,
    written,
)

KEY, SECRET = "dummy-key-id", "dummy-s3cr3t-value"


@pytest.fixture(scope="module")
def server():
    """It answers 409 to each request of which its function `conflicts` says so."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug import Request, Response
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)

    @Request.application
    def answer(request):
        if not server.conflicts(request):
            return Response.from_app(moto, request.environ)
        request.get_data()
        return Response("<Error><Code>ConditionalRequestConflict</Code><Message>Busy</Message></Error>", 409)

    server = make_server("127.0.0.1", 0, answer, threaded=True)
    server.conflicts = lambda request: False
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def endpoint(server):
    return f"http://127.0.0.1:{server.server_port}"


@pytest.fixture
def options(endpoint, tmp_path, monkeypatch):
    environment = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    return {"endpoint_url": endpoint, "key": KEY, "secret": SECRET}


@pytest.fixture
def s3(options):
    import s3fs

    return s3fs.S3FileSystem(use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3):
    name = f"s3://b{uuid.uuid4().hex}"
    s3.mkdir(name)
    s3.put(save(signals(12), "in.zarr"), f"{name}/in.zarr", recursive=True)
    return name


def remote(source, output, options, **execution):
    document = workflow(source, output, **execution)
    for section in ("input", "output"):
        document[section]["storage_options"] = options
    return document


def test_a_killed_run_resumes_and_no_secret_is_stored_or_shown(bucket, options, s3):
    output = f"{bucket}/out.zarr"
    path = written(remote(f"{bucket}/in.zarr", output, options), "w.yaml")
    command = held("run", path, start=4)
    command.process.kill()
    ended = [command.wait(), cli("run", path, "--dry-run"), cli("status", output, "--json"), cli("run", path)]
    assert ended[0].status == -signal.SIGKILL
    assert json.loads(ended[2].out)["missing"] == "1-2"
    assert "1 of 3 partitions done" in ended[3].err
    ended += [cli("verify", path, "--refit", 1), cli("workflow", output)]
    assert_same_bits(xr.open_zarr(output, storage_options=options).load(), chirpflow.fit(signals(12), **FIT))

    everything = repr(ended).encode() + b"".join(s3.cat(s3.find(output)).values())
    assert KEY.encode() not in everything
    assert SECRET.encode() not in everything

    s3.rm(f"{output}/chirp_alpha/c/1/0")
    assert "partition 1" in cli("verify", output, status=1).err


def test_results_are_added_in_place_and_overwritten(bucket, options, s3):
    store = f"{bucket}/in.zarr"
    before = s3.cat(s3.find(f"{store}/signal"))
    run(remote(store, f"{store}/", options, partition_size=12))
    document = remote(store, store, options, partition_size=6)
    result = run(document, overwrite=True, overrides=["fit.max_chirps=1"])
    assert_same_bits(result, chirpflow.fit(signals(12), **{**FIT, "max_chirps": 1}))
    assert s3.cat(s3.find(f"{store}/signal")) == before


def test_the_manuals_example_runs(endpoint, s3):
    (text,) = examples("clusters.md", "yaml")
    for name in ("archive", "results"):
        s3.mkdir(name)
    s3.put(save(signals(2), "in.zarr"), "archive/line.zarr", recursive=True)
    text, replaced = re.subn(r"https?://[^\"]*", endpoint, text)
    assert replaced == 1
    Path("w.yaml").write_text(text)
    assert_same_bits(run("w.yaml"), chirpflow.fit(signals(2)))


def test_a_changed_object_is_noticed(bucket, options, s3):
    document = remote(f"{bucket}/in.zarr", "out.zarr", options)
    run(document)
    s3.copy(f"{bucket}/in.zarr/signal/0.0", f"{bucket}/in.zarr/signal/1.0")
    with pytest.raises(chirpflow.WorkflowError, match="changed in partition 1"):
        run(document)


@pytest.mark.parametrize(
    ("source", "output", "cause"),
    [
        ("{}/in.zarr", "{}", "holds the input"),
        ("in.zarr", "{}/in.zarr", "not a chirpflow result"),
        ("in.zarr", "{}/out.nc", "netCDF cannot be written by URL"),
        ("in.zarr", "{}-missing/out.zarr", "cannot be written"),
    ],
)
def test_a_wrong_place_is_refused(source, output, cause, bucket, options, s3):
    before = s3.find(bucket)
    with pytest.raises(chirpflow.ChirpflowError, match=cause):
        run(remote(source.format(bucket), output.format(bucket), options), overwrite=True)
    assert s3.find(bucket) == before


def test_an_output_is_never_taken_for_a_pattern(bucket, options, s3):
    run(remote("in.zarr", f"{bucket}/run1.zarr", options, partition_size=12))
    before = s3.cat(s3.find(f"{bucket}/run1.zarr"))
    # zarr removes the key of a chunk that holds only NaN, as those of empty traces do.
    empty = save(0 * signals(12), "empty.zarr")
    for source, overwrite in ((empty, False), ("in.zarr", True)):
        result = run(remote(source, f"{bucket}/r*n[1].zarr", options, partition_size=12), overwrite=overwrite)
        assert result.chirp_alpha.isnull().all() == (source == empty)
        assert s3.cat(s3.find(f"{bucket}/run1.zarr")) == before


def test_the_listings_cache_is_an_option_like_any_other(bucket, options):
    assert run(
        remote("in.zarr", f"{bucket}/out.zarr", {**options, "use_listings_cache": False})
    ).n_chirps.all()


def test_a_write_that_conflicts_is_tried_again_but_not_for_ever(bucket, options, server, monkeypatch):
    tries = Counter()

    def first_two(request):
        tries[request.path] += request.method == "PUT"
        return request.method == "PUT" and tries[request.path] <= 2

    monkeypatch.setattr(folder, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(server, "conflicts", first_two)
    result = run(remote("in.zarr", f"{bucket}/out.zarr", options, partition_size=12))
    assert_same_bits(result, chirpflow.fit(signals(12), **FIT))
    assert {
        tries[f"/{bucket[5:]}/out.zarr/{key}"] for key in ("_chirpflow/run/manifest.json", "n_chirps/c/0")
    } == {3}

    monkeypatch.setattr(server, "conflicts", lambda request: request.method == "PUT")
    with pytest.raises(chirpflow.RunError, match=r"cannot be written: .*Busy"):
        run(remote("in.zarr", f"{bucket}/other.zarr", options))
