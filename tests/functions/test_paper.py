import numpy as np
import pytest

import paper_experiments as experiments
from paper_experiments import PARTITIONS, measure, trapezoid_error, wave_error
from plfe import Parameters, paper


@pytest.mark.parametrize(("curve", "cells"), PARTITIONS)
def test_whole_domains_beat_the_paper_with_its_own_kinds(curve, cells):
    patches, largest, _ = PARTITIONS[curve, cells]
    run = measure(paper.gentle, curve, cells)
    assert run.errors.max() <= np.nanmax(largest) / 10
    assert run.samples <= 2 * 625 * patches
    assert set(run.kinds) == set(experiments.KINDS)
    assert len(run.kinds) == pytest.approx(patches, rel=0.35)


@pytest.mark.parametrize("name", experiments.HARD_ERRORS)
def test_hard_functions_beat_the_paper_tenfold(name):
    run = measure(getattr(paper, name), "rough", 20)
    assert run.errors.max() <= experiments.HARD_ERRORS[name] / 10


def test_a_rough_boundary_needs_the_cover_and_a_smooth_one_does_not():
    without = measure(paper.gentle, "rough", 20, "direct").errors.max()
    assert experiments.WITHOUT_COVER / 10 < without < experiments.WITHOUT_COVER * 10
    assert measure(paper.gentle, "rough", 20, "cover").errors.max() < experiments.WITH_COVER / 10
    assert measure(paper.gentle, "smooth", 20, "direct").errors.max() < 1e-13


@pytest.mark.parametrize(("f", "label"), [(experiments.u1, "u2"), (experiments.u2, "u1")])
def test_the_single_patch_gives_the_papers_figures_with_their_labels_swapped(f, label):
    one, two = experiments.SPLIT_ERRORS[label]
    assert trapezoid_error(f, experiments.smooth_side, 1, "direct") == pytest.approx(one, rel=0.1)
    assert trapezoid_error(f, experiments.smooth_side, 2, "direct") < 3 * two


def test_covers_rescue_a_rough_patch():
    none, one, two = (
        trapezoid_error(experiments.u2, experiments.rough_side, *way)
        for way in ((1, "direct"), (1, "cover"), (2, "cover"))
    )
    assert none > 1e-3 and one < experiments.COVER_ERRORS[1] and two < 1e-11


@pytest.mark.parametrize(("extension", "order"), experiments.LEAST_N.items())
def test_the_papers_orders_suffice_and_half_of_them_do_not(extension, order):
    assert wave_error(Parameters(extension, 4, order), 1) < 1e-12
    assert wave_error(Parameters(extension, 4, order // 2), 1) > 1e-12
