"""Features in seeded combinations. benchmarks/random_cases.py runs hundreds more."""

import pytest
import relations
from combinations import FEATURES, Case

SEEDS = {
    5: "units",
    25: "tolerance",
    63: "steady",
    132: "fixed_step",
    157: "datum",
    247: "fixed_step",
    441: "fixed_step",
    597: "datum",
    350: "fixed_step",
    392: "units",
    389: "units",
}


@pytest.mark.parametrize(("seed", "comparison"), SEEDS.items())
def test_a_combination_obeys_the_relations_that_need_no_known_answer(seed, comparison):
    trial = relations.Trial(seed)
    verdicts = [
        trial.judge(each) for each in (relations.bounds, relations.mass, getattr(relations, comparison))
    ]
    assert verdicts[-1]
    assert all(each.kind == "right" for each in verdicts if each), (trial.case, verdicts)


def test_the_seeds_cover_every_feature():
    assert {feature for seed in SEEDS for feature in Case(seed).features} == set(FEATURES)


@pytest.mark.parametrize("seed", [542, 582])
def test_an_overshoot_beside_a_switch_is_reported(seed):
    assert relations.Trial(seed).judge(relations.bounds).kind == "warned"
