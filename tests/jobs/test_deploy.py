import contextlib
import json
import os
import random
import re
import shlex
import shutil
import subprocess
import sys
from http.client import HTTPConnection
from pathlib import Path

import jsonschema
import pytest
import yaml

from bandmorph.cli import build_parser
from tests.jobs.support import (
    DEPLOY,
    ENVIRONMENT,
    ROOT,
    assert_filtered,
    certificates,
    family,
    job_file,
    listening,
    running,
)

MANIFESTS = ["once.yaml", "nightly.yaml"]
DOCKERFILE = DEPLOY / "container/Dockerfile"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")


def program(name, variable=""):
    found = os.environ.get(variable) or shutil.which(name, path=ENVIRONMENT["PATH"])
    return found or pytest.skip(f"needs {name}; see .ci/services and the deploy-test extra")


def output_of(*command, **environment):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def resources(name):
    text = (DEPLOY / "kubernetes" / name).read_text()
    return json.loads(json.dumps(list(yaml.safe_load_all(text))))  # with aliases copied out


def parts(name):
    """A manifest's cluster with its name, and the pod that runs the job."""
    first, *others = resources(name)
    if first["kind"] == "DaskJob":
        cluster, job = first["spec"]["cluster"]["spec"], first["spec"]["job"]["spec"]
    else:
        cluster, job = first["spec"], others[0]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    return first["metadata"]["name"], cluster, job


def strict(schema):
    """As `kubectl apply --validate=strict` reads it: no field beyond those that are listed."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: strict(schema[key]) for key in ("items", "additionalProperties") if key in schema}
    if "properties" in schema:
        inner["properties"] = {key: strict(value) for key, value in schema["properties"].items()}
        inner["additionalProperties"] = False
    return schema | inner


def validate(resource):
    if not resource["apiVersion"].startswith("kubernetes.dask.org/"):
        pytest.importorskip("kubernetes_validate").validate(resource, "1.31", strict=True)
        return
    folder = os.environ.get("BANDMORPH_TEST_CRDS") or pytest.skip(
        "set BANDMORPH_TEST_CRDS to the crds folder of the dask-kubernetes package"
    )
    text = Path(folder, f"{resource['kind'].lower()}.yaml").read_text()
    (version,) = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]["versions"]
    assert resource["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    body = {key: resource[key] for key in resource.keys() - {"apiVersion", "kind", "metadata"}}
    jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"])).validate(body)


@pytest.mark.parametrize("name", MANIFESTS)
def test_manifests_follow_the_real_schemas_strictly(name):
    for resource in resources(name):
        validate(resource)
        misspelt = json.dumps(resource).replace("readOnlyRootFilesystem", "readonlyRootFilesystem")
        with pytest.raises(jsonschema.ValidationError, match="readonlyRootFilesystem"):
            validate(json.loads(misspelt))
    cluster_name, cluster, job = parts(name)
    assert cluster["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == cluster_name
    for pod in (cluster["scheduler"]["spec"], cluster["worker"]["spec"], job):
        validate({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, "spec": pod})
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert {m["name"] for m in container["volumeMounts"]} == {v["name"] for v in pod["volumes"]}


@contextlib.contextmanager
def run_locally(site, scheduler, workers, job, names, environment):
    """Run the containers' commands, with `names` in place of mounts, hosts and variables."""
    shutil.copy(DEPLOY / "job.yaml", site)
    known = re.compile("|".join(map(re.escape, names)))

    def local(words):
        return [known.sub(lambda match: names[match[0]], word) for word in words]

    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(running(local(command), site / "servers.log", **environment))
            for command in (scheduler, *workers)
        ]
        runner = stack.enter_context(running(local(job), site / "job.log"))
        assert runner.wait(240) == 0, (site / "job.log").read_text()
        opened = listening(member for server in servers for member in family(server.pid))
        assert all(each.ip.startswith("127.") for each in opened)
        assert_filtered(site)
        (report,) = site.glob("reports/*.json")
        yield json.loads(report.read_text())


def status_of(address, port, method, path):
    with contextlib.closing(HTTPConnection(address, port, timeout=60)) as connection:
        connection.request(method, path)
        return connection.getresponse().status


def dashboard_port(scheduler):
    """Where the operator's requests arrive. It looks for the service's port by this name."""
    (port,) = [each for each in scheduler["service"]["ports"] if each["name"] == "http-dashboard"]
    (container,) = scheduler["spec"]["containers"]
    return {each["name"]: each["containerPort"] for each in container["ports"]}[port["targetPort"]]


def loopback_address():
    """One of its own, since the commands name their port."""
    return "127." + ".".join(str(random.SystemRandom().randint(1, 254)) for _ in range(3))


def command_of(pod):
    (container,) = pod["containers"]
    return container["command"] + container["args"]


def test_both_manifests_run_the_same_commands():
    def commands(name):
        cluster_name, cluster, job = parts(name)
        pods = (cluster["scheduler"]["spec"], cluster["worker"]["spec"], job)
        words = [(command_of(pod), pod["containers"][0].get("env")) for pod in pods]
        text = json.dumps([words, dashboard_port(cluster["scheduler"])])
        return text.replace(f"//{cluster_name}-scheduler:", "//:")

    assert commands("once.yaml") == commands("nightly.yaml")


@pytest.mark.slow
@on_linux
def test_the_commands_of_the_pods_run(site):
    (name, cluster, job), address = parts("once.yaml"), loopback_address()
    certificates(site / "tls")
    worker = command_of(cluster["worker"]["spec"])
    workers = [
        [word.replace("$(DASK_WORKER_NAME)", f"pod-{number}") for word in worker]
        for number in range(cluster["worker"]["replicas"])
    ]
    names = {"$(POD_IP)": address, f"{name}-scheduler": address}
    names |= {"=/tls/": f"={site}/tls/", "/data/": f"{site}/"}
    scheduler, port = cluster["scheduler"]["spec"], dashboard_port(cluster["scheduler"])
    stated = {e["name"]: e["value"] for e in scheduler["containers"][0]["env"] if "value" in e}
    commands = command_of(scheduler), workers, command_of(job)
    with run_locally(site, *commands, names, stated) as report:
        # To scale down, the operator needs an answer to this. After a refusal it removes pods.
        assert status_of(address, port, "POST", "/api/v1/retire_workers") == 404
        pages = ("/health", "/info/main/workers.html", "/json/identity.json", "/metrics")
        assert [status_of(address, port, "GET", page) for page in pages] == [200, 404, 404, 404]
    assert all(scene["worker"].startswith("tls://") for scene in report["scenes"])
    assert all(json.loads(line)["message"] for line in (site / "job.log").read_text().splitlines())


def test_the_compose_file(tmp_path):
    from distributed.cli import dask_scheduler, dask_worker

    compose = program("docker-compose", "BANDMORPH_TEST_COMPOSE")
    file = DEPLOY / "container/compose.yaml"
    config = json.loads(
        output_of(compose, "-f", file, "config", "--format=json", DATA=str(tmp_path))
    )
    services = config["services"]
    assert all(each["read_only"] and "ports" not in each for each in services.values())
    assert config["networks"]["default"]["internal"]
    build = services["scheduler"]["build"]
    assert Path(build["context"], build["dockerfile"]).samefile(DOCKERFILE)
    for name, module in (("scheduler", dask_scheduler), ("worker", dask_worker)):
        parsed = module.main.make_context(name, list(services[name]["command"])).params
        assert (parsed["dashboard_address"], parsed["preload_argv"]) == ("127.0.0.1:0", ())
    job = build_parser().parse_args(services["job"]["command"])
    assert job.min_workers == services["worker"]["deploy"]["replicas"]


def test_the_dockerfile_and_the_scripts_pass_their_linters():
    assert output_of(program("hadolint"), DOCKERFILE) == ""
    scripts = (DEPLOY / "slurm/allocation.sbatch", ROOT / ".ci/services")
    assert output_of(program("shellcheck"), *scripts) == ""


@pytest.mark.slow
def test_kernels_compiled_as_in_the_image_serve_a_job(site):
    """The build's own settings and command, for one kind of image and one operator."""
    text = DOCKERFILE.read_text()
    cpu = re.search(r"ARG CPU=(\S+)", text)[1] if os.uname().machine == "x86_64" else "generic"
    image = {name: value.strip('"') for name, value in re.findall(r"(NUMBA_\w+)=(\S+)", text)}
    assert image["NUMBA_CPU_NAME"] == "$CPU"
    image |= {"NUMBA_CPU_NAME": cpu, "NUMBA_CACHE_DIR": str(site / "kernels")}
    command = [sys.executable, "-m", "bandmorph"]
    kinds = ["--bands=4", "--dtype=uint16", "--operators=opening"]
    assert "compiling" in output_of(*command, "compile", *kinds, **image)
    built = set(site.glob("kernels/*/*"))
    job = job_file(site, "input: scenes/*.tif\noutput: clean/{stem}.tif\nsteps: [opening: 7]")
    assert "compiling" not in output_of(*command, "run", job, **image)
    assert set(site.glob("kernels/*/*")) == built


def test_the_systemd_units(tmp_path):
    analyze, installed = program("systemd-analyze"), "/opt/bandmorph/bin/bandmorph"
    for unit in (DEPLOY / "systemd").iterdir():  # it checks that the program is there
        (tmp_path / unit.name).write_text(unit.read_text().replace(installed, sys.executable))
    assert output_of(analyze, "verify", *tmp_path.iterdir()) == ""
    start = re.search(r"ExecStart=(.*)", (DEPLOY / "systemd/bandmorph.service").read_text())[1]
    assert build_parser().parse_args(shlex.split(start)[1:]).command == "run"
