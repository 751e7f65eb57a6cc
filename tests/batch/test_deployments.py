import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from distdeim.cli.jobfile import read_job

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
KUBERNETES = ROOT / "cluster" / "kubernetes"


def closed(schema):
    """Refuse the unknown fields that Kubernetes would silently drop."""
    if isinstance(schema, dict):
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
        for value in list(schema.values()):
            closed(value)
    return schema


def test_the_dask_job_follows_the_operators_schema(tmp_path):
    import jsonschema
    import yaml

    # Only its schema is needed; installing it would add a plugin to the dask command.
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--dest", tmp_path]
    subprocess.run([*download, "dask-kubernetes==2026.3.0"], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        (name,) = [name for name in wheel.namelist() if name.endswith("crds/daskjob.yaml")]
        (version,) = yaml.safe_load(wheel.read(name))["spec"]["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    job = yaml.safe_load((KUBERNETES / "dask-job.yaml").read_text())
    assert job["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    jsonschema.Draft4Validator(schema).validate(job["spec"])
    job["spec"]["job"]["spec"]["containers"][0]["imag"] = "typo"
    assert not jsonschema.Draft4Validator(schema).is_valid(job["spec"])


def test_the_kubernetes_configuration_is_valid_and_holds_a_valid_job(tmp_path, monkeypatch):
    import kubernetes_validate
    import yaml

    resources = list(yaml.safe_load_all((KUBERNETES / "config.yaml").read_text()))
    for resource in resources:
        kubernetes_validate.validate(resource, "1.33", strict=True)
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:8786")
    (tmp_path / "job.toml").write_text(resources[0]["data"]["job.toml"])
    assert read_job(tmp_path / "job.toml").cluster["address"] == "tcp://127.0.0.1:8786"


def test_the_files_that_the_dockerfile_copies_are_enough_to_install(tmp_path):
    lines = (KUBERNETES / "Dockerfile").read_text().splitlines()
    for name in [name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]]:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", tmp_path]
    subprocess.run(command, cwd=tmp_path, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        (name,) = [name for name in wheel.namelist() if name.endswith("METADATA")]
        metadata = wheel.read(name).decode()
    (install,) = [line for line in lines if "pip install" in line]
    for extra in install.partition("[")[2].partition("]")[0].split(","):
        assert f"Provides-Extra: {extra}\n" in metadata


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_the_scripts_pass_shellcheck():
    scripts = [*ROOT.glob("cluster/*/*.sh"), *ROOT.glob("cluster/*/*.sbatch"), ROOT / ".ci/run"]
    checked = subprocess.run(["shellcheck", *scripts], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
