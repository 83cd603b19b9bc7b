"""Keeps the fuzz targets working without atheris: every seed, and a few blind mutations of them."""

import importlib
from random import Random

import pytest

from fuzz.targets import TARGETS

MUTATIONS = 40


@pytest.mark.parametrize("name", TARGETS)
def test_target_finds_no_fault_in_its_seeds_or_near_them(name):
    target, random = importlib.import_module(f"fuzz.{name}"), Random(name)
    seeds = list(target.seeds())
    assert seeds
    for seed in seeds:
        target.check(seed)
    for seed in random.choices(seeds, k=MUTATIONS):
        data = bytearray(seed)
        at = random.randrange(len(data))
        data[at : at + random.choice([0, 1, 1, 1, 8])] = random.randbytes(1)
        target.check(bytes(data))
