import copy
import json
import pickle
import traceback
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import chirpflow
from chirpflow import WorkflowError
from chirpflow.config.plan import load_plan
from chirpflow.config.yamlfile import dump_yaml

pytestmark = pytest.mark.usefixtures("in_tmp")

WORKFLOW = """\
input:
  path: line.sgy
steps:
  - detrend
  - spectrum: {pad: 2}
  - fit:
      max_chirps: 40
  - attributes
output:
  path: out.zarr
execution:
  partition_size: 100
"""


@pytest.fixture
def load():
    """Loads the workflow above from flows/w.yaml, with one piece of its text replaced."""
    Path("flows").mkdir()

    def load(old="", new="", *overrides, **options):
        assert old in WORKFLOW
        Path("flows/w.yaml").write_text(WORKFLOW.replace(old, new) if old else WORKFLOW + new)
        return load_plan("flows/w.yaml", overrides=overrides, **options)

    return load


def options(plan, name):
    return next(step.options for step in plan.steps if step.name == name)


def test_defaults_are_filled_in_and_paths_count_from_the_file(load):
    plan = load()
    assert [step.name for step in plan.steps] == ["detrend", "spectrum", "fit", "attributes"]
    assert options(plan, "fit").items() >= {"method": "refined", "max_chirps": 40, "target_snr": 60}.items()
    assert (plan.input.path, plan.output.path) == (
        str(Path.cwd() / "flows/line.sgy"),
        str(Path.cwd() / "flows/out.zarr"),
    )


def test_a_plan_survives_pickle_json_and_yaml(load):
    plan = load("", "sweep: {spectrum.band: [[1, 2.5], null], fit.false_alarm: [1e-6]}")
    assert pickle.loads(pickle.dumps(plan)) == plan
    assert load_plan(json.loads(json.dumps(plan.to_dict()))) == plan
    Path("again.yaml").write_text(dump_yaml(plan.to_dict()))
    assert load_plan("again.yaml") == plan


def test_exponents_are_numbers_and_may_be_whole(load):
    fit = options(load("max_chirps: 40", "{max_chirps: 1e2, false_alarm: 1e-3, target_snr: null}"), "fit")
    assert (fit["max_chirps"], fit["false_alarm"], fit["target_snr"]) == (100, 0.001, None)
    assert isinstance(fit["max_chirps"], int)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_chirps", "max_chirp", "line 7: unknown key 'max_chirp' in fit. Did you mean 'max_chirps'?"),
        ("output:", "outptu:", "line 9: unknown section 'outptu'. Did you mean 'output'?"),
        ("path: out", "pth: out", "line 10: unknown key 'pth' in output. Did you mean 'path'?"),
        ("- detrend", "- Detrnd", "line 4: unknown step 'Detrnd'. Did you mean 'detrend'?"),
        ("{pad: 2}", "{pad:2}", "line 5: unknown key 'pad:' in spectrum. Put a space after the colon."),
        (
            "partition_size: 100",
            "jobqueue: {core: 1}",
            "line 12: unknown key 'core' in execution.jobqueue. Did you mean 'cores'?",
        ),
        ("40", "many", "line 7: fit.max_chirps: should be an integer, not 'many'."),
        ("40", "4.5", "line 7: fit.max_chirps: should be an integer, not 4.5."),
        ("40", "true", "should be an integer, not true."),
        ("40", "'40'", "not '40'. Write a number without quotes"),
        ("40", "0", "line 7: fit.max_chirps: should be greater than or equal to 1, not 0."),
        ("max_chirps: 40", "target_snr: .nan", "fit.target_snr: should be a finite number"),
        ("max_chirps: 40", "target_snr: None", "For no value, write null."),
        ("max_chirps: 40", "method: Refine", "not 'Refine'. Did you mean 'refined'?"),
        ("max_chirps: 40", "levels: 3", "line 7: fit.levels: levels applies to method"),
        ("{pad: 2}", "{band: [1, x]}", "line 5: spectrum.band: should be a number, not 'x'."),
        ("{pad: 2}", "{band: [1]}", "spectrum.band: should have at least 2 items, not a list of 1."),
        ("{pad: 2}", "2", "line 5: spectrum: should be a mapping of keys to values, not 2."),
        ("      max", "    max", "line 7: max_chirps: stands beside the step 'fit'. Indent it further"),
        ("- detrend", "- 3", "line 4: steps: a step is a name"),
        ("- detrend", "- fit", "line 5: spectrum: cannot come after fit."),
        ("- attributes", "- fit", "line 8: fit: is given twice."),
        ("- detrend", "- attributes", "line 4: attributes: needs the result of fit. Move it after"),
        ("spectrum: {pad: 2}", "extrema", "line 5: extrema: needs the result of spectrum. Add `- spectrum`"),
        (
            "out.zarr",
            "o.zarr\n  keep: [signl]",
            "line 11: output.keep: no step of this workflow makes 'signl'. Did you mean 'signal'?",
        ),
        ("out.zarr", "o.zarr\n  keep: [extrema_value]", "Add the step extrema."),
        ("out.zarr", "o.zarr\n  keep: signal", "line 11: output.keep: should be a list, not 'signal'."),
        ("path: out.zarr", "keep: []", "line 9: output: 'path' is missing."),
        ("output:\n  path: out.zarr\n", "", "w.yaml: output: is missing or empty."),
        ("\n  path: line.sgy", " line.sgy", "line 1: input: should be a mapping, such as"),
        ("line.sgy", "2024", "line 2: input.path: should be text or be a list, not 2024. Put it in quotes."),
        ("line.sgy", "[a, 3]", "line 2: input.path: should be text"),
        ("line.sgy", "a\n  example: earthquake", "line 1: input: give either `path` or `example`."),
        ("path: line.sgy", "example: earthquak", "Did you mean 'earthquake'?"),
        (
            "path: line.sgy",
            "example: earthquake\n  sample_interval: 1",
            "line 3: input.sample_interval: goes with `path`",
        ),
        ("partition_size: 100", "scheduler: slrm", "line 12: execution.scheduler: should be threads"),
        (
            WORKFLOW,
            "",
            "w.yaml: a workflow is a mapping with `input`, `steps` and `output`, and it is empty.",
        ),
        ("", "sweep: [1]", "line 13: sweep: should be a mapping"),
        (
            "",
            "sweep: {fit.max_chirp: [1]}",
            "line 13: unknown key 'max_chirp' in fit. Did you mean 'max_chirps'?",
        ),
        ("", "sweep: {max_chirps: [1]}", "Did you mean 'fit.max_chirps'?"),
        ("", "sweep: {fit: {max_chirps: [1]}}", "as `fit.max_chirps: [...]`"),
        ("", "sweep: {extrema.count: [1]}", "line 13: the workflow has no step 'extrema'."),
        ("", "sweep: {fit.max_chirps: 3}", "should be a list of values to try, not 3."),
        (
            "",
            "sweep:\n  fit.max_chirps:\n  - 1\n  - x",
            "line 16: fit.max_chirps: should be an integer, not 'x'.",
        ),
        ("", "sweep: {fit.target_snr: [20, 20.0]}", "lists 20.0 twice."),
        (
            "",
            "sweep: {fit.max_chirps: [1], steps.fit.max_chirps: [2]}",
            "is the same option as fit.max_chirps.",
        ),
        ("", "sweep: {fit.dim: [a, b]}", "cannot be swept"),
        (
            "",
            "sweep: {fit.method: [l2, refined], fit.levels: [null, 2]}",
            "not to refined. This is combination 4",
        ),
        ("", f"sweep: {{fit.max_chirps: {[1] * 40}, spectrum.pad: {[1] * 40}}}", "1,600 combinations"),
    ],
    ids=lambda value: value[:24],
)
def test_a_fault_is_told_with_its_file_line_and_remedy(load, old, new, message):
    with pytest.raises(WorkflowError, match=r"^flows/w\.yaml") as caught:
        load(old, new)
    assert message in str(caught.value)


def test_a_missing_workflow_is_named():
    with pytest.raises(WorkflowError, match=r"none\.yaml: cannot be read: No such file"):
        load_plan("none.yaml")


def test_a_steps_variable_and_dim_choose_the_inputs(load):
    plan = load("max_chirps: 40", "{variable: amp, dim: depth}")
    assert (plan.input.variable, plan.input.dim) == ("amp", "depth")
    assert (options(plan, "fit")["variable"], options(plan, "fit")["dim"]) == ("signal", "time")
    with pytest.raises(WorkflowError, match=r"line 7: fit\.dim: is 'trace', but the input's is 'twt'"):
        load("max_chirps: 40", "dim: trace", "input.dim=twt")


@pytest.mark.parametrize("key", ["fit.max_chirps", "steps.fit.max_chirps", "steps.2.max_chirps"])
def test_set_reaches_a_step_option_and_the_last_one_wins(load, key):
    assert options(load("", "", "fit.max_chirps=x", f"{key}=10"), "fit")["max_chirps"] == 10


def test_set_takes_lists_null_and_options_of_bare_steps(load):
    plan = load(
        "",
        "",
        "detrend.degree=3",
        "spectrum.band=[1, 2e1]",
        "fit.target_snr=null",
        "output.keep=signal,spectrum",
    )
    assert options(plan, "detrend")["degree"] == 3
    assert options(plan, "spectrum")["band"] == [1, 20]
    assert options(plan, "fit")["target_snr"] is None
    assert plan.output.keep == ["signal", "spectrum"]
    assert [step.name for step in load("", "", "steps=[fit]", "fit.max_chirps=2").steps] == ["fit"]


@pytest.mark.parametrize("name", ["x.zarr", "2024", "a=b #1: c.zarr", "*.none"])
def test_a_path_given_by_set_is_literal_and_counts_from_the_current_folder(load, name):
    plan = load("", "", f"output.path={name}")
    assert plan.output.path == str(Path.cwd() / name)
    assert plan.input.path == str(Path.cwd() / "flows/line.sgy")


def test_a_path_may_name_an_example_unless_a_file_has_that_name(load):
    assert load("", "", "input.path=example:line").input == load("", "", "input.example=line").input
    with pytest.raises(WorkflowError, match=r"no example 'lien'\. Choose from: earthquake, line"):
        load("", "", "input.path=example:lien")
    Path("example:line").touch()
    assert load("", "", "input.path=example:line").input.path == str(Path.cwd() / "example:line")


def test_a_path_and_an_example_replace_each_other(load):
    plan = load("path: line.sgy", "example: earthquake", "input.path=mine.sgy")
    assert (plan.input.example, plan.input.path) == (None, str(Path.cwd() / "mine.sgy"))
    assert load("", "", "input.example=paper_cubic").input.open().sizes == {"time": 512}


def test_a_glob_a_list_and_a_file_url_become_the_one_plain_path(load):
    (only := Path.cwd() / "flows/only one.sgy").touch()
    for path in ("'*.sgy'", "[only one.sgy]", only.as_uri()):
        assert load("line.sgy", path).input.path == str(only)
    assert load("out.zarr", "file:///data/a.zarr").output.path == "/data/a.zarr"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fit.max_chirps=lots", "--set fit.max_chirps: should be an integer, not 'lots'."),
        (
            "fit.max_chirp=1",
            "--set fit.max_chirp: unknown key 'max_chirp' in fit. Did you mean 'max_chirps'?",
        ),
        ("max_chirps=1", "Did you mean 'fit.max_chirps'?"),
        ("fti.max_chirps=1", "Did you mean 'fit'?"),
        ("extrema.count=1", "the workflow has no step 'extrema'."),
        ("fit=3", "name an option"),
        (
            "execution.worker=1",
            "--set execution.worker: unknown key 'worker' in execution. Did you mean 'workers'?",
        ),
        ("output.path.x=1", "output.path has no keys to set."),
        ("fit.max_chirps", "write KEY=VALUE"),
        ("output.path=", "the value is empty"),
        ("spectrum.band=[!!float 1]", "tags"),
        ("sweep.fit.max_chirps=[1, x]", "--set sweep.fit.max_chirps: fit.max_chirps: should be an integer"),
    ],
)
def test_a_bad_override_is_blamed_on_set(load, override, message):
    with pytest.raises(WorkflowError, match=r"^--set") as caught:
        load("", "", override)
    assert message in str(caught.value)


def test_a_repeated_step_is_named_by_its_position(load):
    with pytest.raises(WorkflowError, match=r"steps\.0\.degree or steps\.1\.degree"):
        load("spectrum: {pad: 2}", "detrend", "detrend.degree=2")
    plan = load("spectrum: {pad: 2}", "detrend", "sweep.steps.1.degree=[2, 3]")
    assert [[step.options["degree"] for step in p.steps[:2]] for _, p in plan.combinations()] == [
        [1, 2],
        [1, 3],
    ]
    assert load_plan(plan.to_dict()) == plan


def test_config_lies_over_the_workflow_and_under_set(load):
    Path("big.yaml").write_text("scheduler: processes\nworkers: 8\njobqueue: {cores: 4}\n")
    found = load("", "  jobqueue: {queue: long}", "execution.workers=1", config="big.yaml").execution
    assert (found.scheduler, found.workers, found.partition_size) == ("processes", 1, 100)
    assert (found.jobqueue.cores, found.jobqueue.queue) == (4, "long")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# big\nworker: 8", r"big\.yaml, line 2: unknown key 'worker'.*Did you mean 'workers'"),
        (
            "jobqueue:\n  queue: a\n  cores: many",
            r"big\.yaml, line 3: execution\.jobqueue\.cores: should be an integer",
        ),
        ("- workers", r"big\.yaml: should hold the keys of `execution`"),
    ],
)
def test_a_bad_config_is_blamed_on_its_own_file(load, text, message):
    Path("big.yaml").write_text(text)
    with pytest.raises(WorkflowError, match=message):
        load(config=Path("big.yaml"))


def test_a_dict_takes_paths_tuples_and_numpy_numbers_and_is_left_as_it_was():
    workflow = {
        "input": {"path": Path("a.sgy")},
        "steps": ("detrend", {"spectrum": {"band": (1, np.float32(2))}}, {"fit": None}),
        "output": {"path": Path("b.zarr")},
        "sweep": {"fit.max_chirps": range(1, 3)},
    }
    before = copy.deepcopy(workflow)
    plan = load_plan(workflow, overrides=["detrend.degree=2"])
    assert workflow == before
    assert plan.input.path == str(Path.cwd() / "a.sgy")
    assert (options(plan, "spectrum")["band"], plan.sweep) == ([1, 2], {"fit.max_chirps": [1, 2]})
    with pytest.raises(WorkflowError, match=r"^workflow: unknown key 'degre' in detrend"):
        load_plan({**workflow, "steps": [{"detrend": {"degre": 1}}], "sweep": None})


@pytest.mark.parametrize(
    "start", [datetime(2020, 1, 2, 3), *(np.datetime64("2020-01-02T03", unit) for unit in ("s", "ns"))]
)
def test_a_dict_takes_dates(start):
    plan = load_plan(
        {"input": {"path": "a.nc", "start": start}, "steps": ["fit"], "output": {"path": "b.nc"}}
    )
    assert np.datetime64(plan.input.start) == np.datetime64("2020-01-02T03")


def test_a_sweep_gives_every_combination_in_order(load):
    plan = load(
        "max_chirps: 40", "levels: 2", "sweep={fit.method: [l2, pointwise], steps.spectrum.pad: [1, 8]}"
    )
    expected = [(method, pad) for method in ("l2", "pointwise") for pad in (1, 8)]
    for (swept, one), (method, pad) in zip(plan.combinations(), expected, strict=True):
        assert swept == {"fit.method": method, "spectrum.pad": pad}
        assert one == load("max_chirps: 40", "levels: 2", f"fit.method={method}", f"spectrum.pad={pad}")
    assert load().combinations() == [({}, load())]


def test_setting_a_swept_option_fixes_it(load):
    plan = load("", "sweep: {fit.max_chirps: [1, 2], spectrum.pad: [1, 2]}", "fit.max_chirps=7")
    assert [options(one, "fit")["max_chirps"] for _, one in plan.combinations()] == [7, 7]


def test_apply_is_the_python_calls(load):
    plan = load("path: line.sgy", "example: paper_cubic", "fit.method=pointwise")
    ds = plan.input.open()
    fitted = chirpflow.fit(
        chirpflow.spectrum(chirpflow.detrend(ds), pad=2), method="pointwise", max_chirps=40
    )
    xr.testing.assert_identical(plan.apply(ds), chirpflow.attributes(fitted))


SECRET = "hunter2"


def test_secrets_are_kept_for_use_and_never_shown(load):
    url = f"https://me:{SECRET}@example.org/a.zarr?token={SECRET}"
    plan = load(
        "line.sgy",
        f"{url}\n  storage_options: {{secret: {SECRET}}}",
        f"output.path={url}",
        f"output.storage_options.key={SECRET}",
    )
    assert (plan.input.path, plan.input.storage_options) == (url, {"secret": SECRET})
    assert plan.output.storage_options == {"key": SECRET}
    assert SECRET not in f"{plan!r} {plan.input} {plan.output} {plan.to_dict()} {plan.combinations()}"
    assert plan.to_dict()["output"]["path"] == "https://example.org/a.zarr"


@pytest.mark.parametrize(
    "fault",
    [
        f"storage_options: {SECRET}",
        f"storage_options: [{SECRET}]",
        f"storage_option: {{secret: {SECRET}}}",
        f"storage_options: {{secret: {SECRET}",
        f"storage_options: {{secret: *{SECRET}}}",
        f"storage_options: {{secret: !{SECRET} }}",
        f"storage_options: {{secret: !{SECRET}!x }}",
        f"storage_options: {{secret:{SECRET}}}",
        f"storage_options: {{secret: {SECRET}, secret: {SECRET}}}",
        f"secret: {SECRET}",
        f"dim: {{secret: {SECRET}}}",
        f"sample_interval: s3://me:{SECRET}@bucket/a",
    ],
)
def test_no_error_shows_a_secret(load, fault):
    with pytest.raises(WorkflowError) as caught:
        load("line.sgy", f"line.sgy\n  {fault}")
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    "form", ["input.storage_option.key={}", "input.storage_options={}", "input.storage_options.key:{}"]
)
def test_no_error_in_an_override_shows_a_secret(load, form):
    with pytest.raises(WorkflowError) as caught:
        load("", "", form.format(SECRET + "=="))
    assert SECRET not in str(caught.value)
