"""GDAL's own programs, which are of another version than the library in rasterio's wheel."""

import json
import shutil
import subprocess

import pytest


def run(program, *words):
    if not shutil.which(program):
        pytest.skip(f"needs {program}, from Debian's gdal-bin")
    command = [program, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not done.stderr
    return done.stdout


def gdalinfo(path, *options):
    return json.loads(run("gdalinfo", "-json", "-mdd", "all", *options, path))
