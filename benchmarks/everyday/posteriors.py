"""The 30 posteriors by their names in posteriordb, which are data-model."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.everyday import classes, hierarchies, regressions
from benchmarks.everyday.hierarchies import Data
from benchmarks.posteriors import data_path

_INTERCEPTS = partial(hierarchies.radon_intercepts, is_centred=True)
MODELS: dict[str, Callable[[Data], None]] = {
    "eight_schools-eight_schools_centered": hierarchies.schools_centred,
    "radon_mn-radon_variable_intercept_centered": _INTERCEPTS,
    "radon_mn-radon_variable_intercept_slope_centered": partial(
        hierarchies.radon_slopes, is_centred=True
    ),
    "radon_mn-radon_hierarchical_intercept_centered": hierarchies.radon_uranium,
    "radon_all-radon_variable_intercept_centered": _INTERCEPTS,
    "surgical_data-surgical_model": hierarchies.surgical,
    "GLMM_Poisson_data-GLMM_Poisson_model": hierarchies.poisson_trend,
    "election88-election88_full": hierarchies.election,
    "eight_schools-eight_schools_noncentered": hierarchies.schools_noncentred,
    "radon_mn-radon_variable_intercept_noncentered": partial(_INTERCEPTS, is_centred=False),
    "radon_all-radon_variable_intercept_slope_noncentered": partial(
        hierarchies.radon_slopes, is_centred=False
    ),
    "dogs-dogs_nonhierarchical": hierarchies.dogs,
    "lsat_data-lsat_model": hierarchies.lsat,
    "loss_curves-losscurve_sislob": hierarchies.loss_curves,
    "Mh_data-Mh_model": hierarchies.varied_captures,
    "nes1992-nes": regressions.party,
    "earnings-logearn_interaction": regressions.earnings,
    "sblri-blr": regressions.linear,
    "wells_data-wells_interaction_model": regressions.wells,
    "dugongs_data-dugongs_model": regressions.dugongs,
    "bones_data-bones_model": regressions.bones,
    "M0_data-M0_model": regressions.captures,
    "mcycle_splines-accel_splines": regressions.splines,
    "gp_pois_regr-gp_regr": regressions.gaussian_process,
    "one_comp_mm_elim_abs-one_comp_mm_elim_abs": regressions.one_compartment,
    "sir-sir": regressions.cholera,
    "bball_drive_event_0-hmm_drive_0": classes.basketball,
    "hmm_gaussian_simulated-hmm_gaussian": classes.gaussian_states,
    "normal_2-normal_mixture": classes.two_normals,
    "three_docs1200-ldaK2": classes.topics,
}


def data_of(name: str) -> Data:
    path = data_path(f"posteriordb/data/{name.split('-')[0]}.json")
    entries = json.loads(path.read_text()).items()
    return {key: np.array(value) if isinstance(value, list) else value for key, value in entries}


def columns(sites: dict[str, Any]) -> dict[str, np.ndarray]:
    """Each entry's draws, (chain, draw), under the name that Stan would give it."""
    return {
        name + (f"[{','.join(str(i + 1) for i in index)}]" if index else ""): leaf[:, :, *index]
        for name, leaf in ((name, np.asarray(leaf)) for name, leaf in sites.items())
        for index in np.ndindex(leaf.shape[2:])
    }
