import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chirpflow import WorkflowError
from chirpflow.config.yamlfile import MAX_BYTES, dump_yaml, parse_yaml, read_yaml

pytestmark = pytest.mark.usefixtures("in_tmp")

TEXT = "# Notes\ninput:\n  path: données.sgy\nsteps:\n  - fit: {max_chirps: 3}\n"
DATA = {"input": {"path": "données.sgy"}, "steps": [{"fit": {"max_chirps": 3}}]}
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "w.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_yaml(tmp_path / "w.yaml", "w.yaml")

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", " \t\n")),
        TEXT.replace(": ", ":\t").replace("- ", "-\t"),
        TEXT.replace(" ", "\N{NO-BREAK SPACE}"),
        TEXT.replace("# Notes", "\t# Notes"),
        TEXT.encode().replace(b"Notes", "café".encode("cp1252")),
        TEXT.replace("# Notes", "---") + "---\n",
        TEXT + "\x1a",
    ],
    ids=range(15),
)
def test_any_editors_way_of_saving_reads_alike(read, content):
    data, lines = read(content)
    assert data == DATA
    assert lines["steps", 0, "fit", "max_chirps"] == 5


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("-.5E+1", -5.0),
        (".5e3", 500.0),
        ("010", 10),
        ("0x10", "0x10"),
        ("10_000", 10000),
        ("'1e-3'", "1e-3"),
        ("'a\tb'", "a\tb"),
        ("no", "no"),
        ("True", True),
        ("~", None),
        ("04:00:00", "04:00:00"),
        ("2020-02-30", "2020-02-30"),
        ("${HOME}", "${HOME}"),
    ],
)
def test_a_word_means_what_it_looks_like(read, text, value):
    found = read(f"a: {text}")[0]["a"]
    assert (found, type(found)) == (value, type(value))


def test_aliases_are_copies_and_merged_keys_give_way(read):
    data = read("a: &x {p: 1, q: 2}\nb: *x\nc: {q: 3, <<: *x}")[0]
    assert data == {"a": {"p": 1, "q": 2}, "b": {"p": 1, "q": 2}, "c": {"p": 1, "q": 3}}
    assert data["a"] is not data["b"]


def test_an_aliased_value_has_the_line_where_it_is_written_and_an_anchor_may_be_reused(read):
    data, lines = read("a: &x 1\nb: &x\n  p: 2\nc: *x")
    assert (data["c"], lines["c",], lines["c", "p"]) == ({"p": 2}, 4, 3)


def test_empty_quotes_are_text_and_not_an_empty_document(read):
    assert [read(text)[0] for text in ('""', "", "---")] == ["", None, None]


def aliases(levels, copies):
    return "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * copies}]\n" for n in range(levels))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: duplicate key 'a', first given on line 1"),
        ("a:\n\tb: 1", "line 2: indented with a tab"),
        ("a: [1\nb: 2", r"line 2: not valid YAML.*from line 1"),
        ("a: 1\n---\nb: 2", "line 3: a second YAML document"),
        ("```yaml\na: 1\n```", "line 1: a Markdown code fence"),
        ("a: 1\nb: é".encode("cp1252"), "line 2: .*not UTF-8"),
        (b"CDF\x01 binary", "line 1: a control character"),
        ("a: !!str 1", "line 1: YAML tags"),
        ("a: !include {b: 1}", "line 1: YAML tags"),
        ("a: *.sgy", "line 1: .*Quote text that starts with"),
        ("a: &x [*x]", "line 1: nested more than 20 deep"),
        ("a: &x {p: 1}\nb: {<<: *x, q: 1, q: 2}", "line 2: duplicate key 'q'"),
        ("a: ! 1", "line 1: YAML tags"),
        ("[" + "a," * 100_000, "more than 10,000 values"),
        ("[a]: 1", "line 1: a key must be a plain name"),
        ("a: {<<: 1}", "line 1: << merges mappings"),
        ("%YAML 9.9\n---\na: 1", "not valid YAML"),
        ("#" * (MAX_BYTES + 1), "larger than 256 KiB"),
        ("[" * 100_000, "nested more than 20 deep"),
        (aliases(30, 1), "nested more than 20 deep"),
        (aliases(9, 9), "more than 10,000 values"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_yaml_is_refused_with_its_line_and_cause(read, content, cause):
    with pytest.raises(WorkflowError, match=rf"^w\.yaml\b.*{cause}"):
        read(content)


def test_nothing_is_executed(read, tmp_path):
    with pytest.raises(WorkflowError, match="tags"):
        read(f"a: !!python/object/apply:os.mkdir ['{tmp_path}/made']")
    assert not (tmp_path / "made").exists()


@seeded
@given(st.text(" \n\t:-[]{},&*!#'\"|>?%\\<a1.", max_size=30))
def test_any_text_gives_data_or_a_refusal(text):
    try:
        outcome = parse_yaml(text, "w.yaml")[0]
    except WorkflowError as error:
        outcome = str(error).removeprefix("w.yaml")[0] in ",:"
    assert outcome is not False
    assert isinstance(outcome, dict | list | str | int | float | None)


WORDS = st.sampled_from(["1e3", "nULL", "tRUE", "010", "1_0", "a\N{NO-BREAK SPACE}b", "it's \t#", "", ".5e3"])


@seeded
@given(
    st.lists(
        WORDS | st.text("a1é :#'\"\t*.-/[", max_size=8) | st.floats(allow_nan=False) | st.none(), max_size=5
    )
)
def test_what_is_dumped_reads_back_the_same(values):
    data = {"z": values, "a": {"b": values}}
    found = parse_yaml(dump_yaml(data), "w.yaml")[0]
    assert found == data
    assert list(found) == ["z", "a"]
