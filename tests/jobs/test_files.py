import inspect
import json
import re

import jsonschema
import pytest
import yaml

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.cli import build_parser, main
from bandmorph.jobs import keys
from bandmorph.jobs.schema import schema
from tests.jobs.support import DEPLOY, JOB, ROOT, job_file

EXPECTED = {
    "version": 1,
    "input": ["scenes/*.tif"],
    "output": "clean/{stem}.tif",
    "order": "bitmix",
    "steps": [{"median": {"footprint": 3}}, {"asf": {"sizes": [3, 5]}}],
}
TOML = """\
input = "scenes/*.tif"
output = "clean/{stem}.tif"
order = "bitmix"
[[steps]]
median = {footprint = 3}
[[steps]]
asf = {sizes = [3, 5]}
"""
TEXTS = {"yaml": JOB, "toml": TOML, "json": json.dumps(EXPECTED, indent=2)}
HEAD = JOB.partition("steps:")[0]


def load(folder, content, name="job.yaml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return bm.Job.load(folder / name).to_dict()


@pytest.mark.parametrize("form", TEXTS)
def test_every_encoding_and_line_end_gives_the_same_job(tmp_path, form):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        for end in ("\n", "\r\n", "\r", "\r\r\n", "  \n"):
            content = TEXTS[form].replace("\n", end).encode(encoding)
            assert load(tmp_path, content, f"job.{form}") == EXPECTED
    assert load(tmp_path, f"```{form}\n{TEXTS[form]}\n```\n", f"job.{form}") == EXPECTED
    for name in (f"JOB.{form.upper()}", f"job.{form}.txt", "job"):
        assert load(tmp_path, TEXTS[form], name) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("input:", "INPUT:"),
        ("order: bitmix", "ｏｒｄｅｒ: ｂｉｔＭｉｘ."),
        ("median: {footprint", "Median: {Footprint"),
        ("{stem}", "{ STEM }"),
        ("[3, 5]", '"3,5"'),
        ("[3, 5]", "3,5"),
        ("[3, 5]", "3; 5"),
        ("[3, 5]", "(3, 5)"),
        ("[3, 5]", '["3", 5.0]'),
        ("[3, 5]", "[03, +5]"),
        ("{sizes: [3, 5]}", "3, 5"),
        ("{footprint: 3}", "3"),
        ("{footprint: 3}", "{footprint:3}"),
        (": {footprint: 3}", ":3"),
        ("{footprint: 3}", "\n    footprint: 3"),
        ("{footprint: 3}", "\n\t\t\tfootprint: '3'"),
        ("  - ", "\t- "),
        ("  - ", "\u00a0\u00a0- "),
        ("  - ", "  "),
        ("order: bitmix", "order:\u00a0“bitmix”\nmask:"),
        ("scenes/*", "scenes\\*"),
        ("input", "---\n$schema: job.schema.json\nversion: '1'\ninput"),
        ("{footprint: 3}\n  - asf: {sizes: [3", "{<<: {footprint: &n 3}}\n  - asf: {sizes: [*n"),
    ],
)
def test_yaml_as_people_type_it(tmp_path, old, new):
    assert load(tmp_path, JOB.replace(old, new)) == EXPECTED


def test_comments_and_last_commas_do_no_harm(tmp_path):
    relaxed = TEXTS["json"].replace('"bitmix",', '"bitmix", // or /* another\n /* "x", */')
    assert load(tmp_path, relaxed.replace("\n}", ",\n}"), "job.json") == EXPECTED
    assert load(tmp_path, f"# für Köln\n{JOB}".encode("cp1252")) == EXPECTED


def test_values_get_their_type_from_the_key_and_not_from_yaml(tmp_path):
    more = """\
bands: [NO, on, 010]
nodata: 9007199254740993
resolution: 0,5
harmonize: Yes
cluster:
  interface: lo
  slurm: {cores: 2, memory: "1,5 GiB", walltime: 1:30:00}
steps:
  - Opening-By-Reconstruction: {footprint: line:9,45}
  - erosion: [[1, 1, 0]]
"""
    job = load(tmp_path, HEAD + more)
    assert job["bands"] == ["NO", "on", 10]
    assert (job["nodata"], job["resolution"], job["harmonize"]) == (2**53 + 1, 0.5, True)
    assert job["cluster"]["slurm"] == {"cores": 2, "memory": "1.5GiB", "walltime": "1:30:00"}
    assert job["steps"] == [
        {"opening_by_reconstruction": {"footprint": "line:9,45"}},
        {"erosion": {"footprint": [[1, 1, 0]]}},
    ]
    assert load(tmp_path, JOB + "nodata: none")["nodata"] is None
    assert "nodata" not in load(tmp_path, JOB + "nodata:")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("output", "ouptut", "line 2, ouptut: There is no such key here. Did you mean output?"),
        ("sizes", "size", "line 6, step 2 > asf > size: There is no such key here. Did you mean"),
        ("median", "medain", "line 5, step 1: There is no operator 'medain'. Did you mean median?"),
        ("order: bitmix", "order: bitmx", "line 3, order: There is no order 'bitmx'."),
        ("order: bitmix", "workers: 2", "It belongs under cluster."),
        ("order: bitmix", "order: a\norder: b", "line 4: 'order' is given twice"),
        ("order: bitmix", "order: bitmix\nORDER: norm", "line 4, ORDER: order is given twice"),
        ("order: bitmix", "chunks: 1,024", "may mark thousands or decimals"),
        ("order: bitmix", "band_files: a,b\nmask_bits: 3", "Name the mask too"),
        ("order: bitmix", "date_files: a*", "the first step is median_composite"),
        ("order: bitmix", "chunks: 0", "above 0"),
        ("order: bitmix", "compress: lz4", "For this output, choose from deflate"),
        ("order: bitmix", "cluster: {memory_limit: 2}", "Give a unit"),
        ("order: bitmix", "cluster: {workers: 2, scheduler: here}", "Leave out --workers"),
        ("order: bitmix", "cluster: {slurm: {cores: 1, memory: 1GB}}", "needs an interface"),
        ("order: bitmix", "cluster: {slurm: {queue: 'a; reboot'}}", "queue: Expected a value"),
        ("order: bitmix", "version: 2\nnovelty: 1", "version 2, and this bandmorph reads up to 1"),
        ("footprint: 3", "footprint: disc:3", "did you mean disk?"),
        ("footprint: 3", "footprint: [3, 5]", 'For a rectangle, write "3x5"'),
        ("[3, 5]", "[line:9,45]", "may be the angle of line:9, or the next size"),
        ("median: {footprint: 3}", "area_opening", "step 1 > area_opening: area is missing"),
        ("  - asf", "    asf", "A step has one operator"),
        ("{stem}", "{stem.__class__}", "There is no placeholder {stem.__class__}"),
        ("{stem}.tif", "{stem}.png", "End it in .tif or .zarr"),
        ("scenes/*.tif", "*.tif", "Put quotes around a value that starts with *"),
        ("clean/{stem}", "{stem}", "Put quotes around a value that starts with * or {"),
        ("order: bitmix", "---", "several documents"),
        (JOB, "# nothing", "Expected keys such as input, output, steps"),
        (JOB, "", "it is empty"),
    ],
)
def test_an_error_names_its_place_and_cause(tmp_path, old, new, message):
    with pytest.raises(bm.InputError, match=re.escape(message)) as caught:
        load(tmp_path, JOB.replace(old, new))
    assert str(tmp_path / "job.yaml") in str(caught.value)


def test_all_faults_are_told_at_once(tmp_path, capsys):
    text = TOML.replace("order =", "ordre =").replace("[3, 5]", "[3, -5]")
    assert main(["run", job_file(tmp_path, text, "job.toml")]) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert "job.toml, ordre" in first
    assert "job.toml, step 2 > asf > sizes: Bad footprint" in second


def test_a_name_in_an_unknown_encoding_is_not_guessed(tmp_path):
    with pytest.raises(bm.InputError, match=r"line 2, output: .* Save the file as UTF-8"):
        load(tmp_path, JOB.replace("clean", "Köln").encode("cp1252"))


def test_a_tag_runs_no_code(tmp_path):
    with pytest.raises(bm.InputError, match="is data, and takes no tag"):
        load(tmp_path, JOB + f"mask: !!python/object/apply:os.mkdir ['{tmp_path}/made']")
    assert not (tmp_path / "made").exists()


ALIASES = "a0: &a0 [x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 50)}]\n" for n in range(1, 9)
)
MERGES = f"a: &a {{{', '.join(f'k{n}: 1' for n in range(2000))}}}\n" + "".join(
    f"b{n}: {{<<: *a}}\n" for n in range(2000)
)


@pytest.mark.parametrize(
    ("form", "text", "message"),
    [
        ("yaml", JOB + "#" * 2**20, "over 1,048,576 bytes"),
        ("yaml", ALIASES, "more than 100,000 values"),
        ("yaml", MERGES, "more than 100,000 values"),
        ("yaml", "a: &a [*a]", "starts with *"),
        ("yaml", "[" * 10**6, "nested more than"),
        ("json", "[" * 10**6, "nested more than"),
        ("json", "[" * 50 + "]" * 50, "nested more than"),
        ("toml", "a = " + "[" * 10**6, "nested more than"),
        ("toml", "a." * 400_000 + "a = 1", "nested more than"),
        ("yaml", "II*\0\x08\0\0\0\x01", "not text"),
    ],
    ids=lambda value: value[:12].encode("unicode_escape").decode(),
)
def test_monstrous_files_are_refused(tmp_path, form, text, message):
    with pytest.raises(bm.InputError, match=re.escape(message)):
        load(tmp_path, text, f"job.{form}")


def test_the_first_version_of_the_format_stays_readable():
    assert bm.Job.load(ROOT / "tests/samples/jobs/v1.yaml").to_dict() == EXPECTED | {
        "order": "lexicographic",
        "bands": ["nir", "red", 2, 1],
        "nodata": 0,
        "compress": "zstd",
        "steps": [EXPECTED["steps"][0], {"asf": {"sizes": [3, "disk:2"], "connectivity": 4}}],
        "cluster": {"workers": 2, "memory_limit": "2GiB"},
    }


def test_python_takes_the_keys_of_a_file():
    assert set(inspect.signature(bm.Job).parameters) == set(keys.JOB) - {"version", "log_format"}
    assert bm.Job(**{k: v for k, v in EXPECTED.items() if k != "version"}).to_dict() == EXPECTED
    with pytest.raises(bm.InputError, match=r"Job, step 1 > median > footprnt: .* footprint\?"):
        bm.Job(input="a.tif", output="b.tif", steps=[{"median": {"footprnt": 3}}])


def test_a_job_takes_every_option_of_every_operator_command():
    commands = build_parser()._subparsers._group_actions[0].choices
    of_the_run = {"help", "inputs", "dry_run", "verbose", "masks"}  # mask has placeholders
    for name in OPERATORS:
        options = {action.dest for action in commands[name.replace("_", "-")]._actions}
        assert options - of_the_run <= {*keys.JOB, *keys.CLUSTER, *keys.of_step(name)}


def test_the_published_schema_is_current(capsys):
    assert main(["run", "--schema"]) == 0
    published = json.loads((ROOT / "docs/job.schema.json").read_text())
    assert published == json.loads(capsys.readouterr().out), (
        "Run: bandmorph run --schema > docs/job.schema.json"
    )


def test_the_schema_accepts_jobs_and_finds_mistakes():
    jsonschema.Draft7Validator.check_schema(schema())
    is_valid = jsonschema.Draft7Validator(schema()).is_valid
    for path in (
        DEPLOY / "job.yaml",
        DEPLOY / "slurm/workers.yaml",
        ROOT / "tests/samples/jobs/v1.yaml",
    ):
        assert is_valid(yaml.safe_load(path.read_text()))
        assert is_valid(bm.Job.load(path).to_dict())
    assert is_valid(EXPECTED | {"steps": ["median", {"opening": 5}, {"asf": None}]})
    for wrong in (
        {"ouptut": "a.tif"},
        {"steps": []},
        {"steps": ["area_opening"]},
        {"steps": [{"asf": {"size": 3}}]},
        {"steps": [{"asf": {"connectivity": 6}}]},
        {"cluster": {"workers": 0}},
    ):
        assert not is_valid(EXPECTED | wrong)
